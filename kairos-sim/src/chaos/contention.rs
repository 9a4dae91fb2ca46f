//! A phase without faults in which lanes fight over a few keys, and none may starve.
//!
//! The quick lanes go on until the slow ones have committed too. So a run is short if the protocol
//! is fair, and lasts until the bound if it is not.

use kairos_core::types::MILLISECOND;

use super::growth::{SAMPLE_EVERY_NS, Steady};
use super::report::Report;
use super::roles::{Role, round_ns};
use super::shape::{Shape, pick};
use super::workload::{Goal, Workload};
use crate::world::World;

/// How many transactions each lane commits at least.
const QUOTA: u64 = 2;
/// What the protocol's own pauses may add. After a storm, a shard closes up to 200 ms late.
const PAUSES_NS: u64 = 250 * MILLISECOND;
/// For how many rounds a transaction may wait for each lane.
const ROUNDS_PER_LANE: u64 = 12;

const ROLES: [Role; 8] = [
    Role::Appender,
    Role::SlowReader,
    Role::Appender,
    Role::BlindWriter,
    Role::LoneReader,
    Role::BlindWriter,
    Role::Appender,
    Role::SlowWriter,
];

/// The longest that a transaction may take, with all its runs.
fn bound_ns(shape: &Shape) -> u64 {
    PAUSES_NS + ROLES.len() as u64 * ROUNDS_PER_LANE * round_ns(shape)
}

/// The cluster must have drained. New clients take part, whose clocks are ahead by `offset_ns`.
pub(super) fn contend(
    world: &mut World,
    workload: &mut Workload,
    shape: &Shape,
    offset_ns: i64,
    report: &mut Report,
) -> Result<(), String> {
    // Real links keep order. A message that is overtaken can hold keys until its lease ends.
    world.network.weather.jitter_ns = 0;
    world.count("contended_phases");
    let (bound_ns, mut steady) = (bound_ns(shape), Steady::new(world, shape, ROLES.len()));
    workload.begin_contention();
    for roles in ROLES.chunks(pick(&mut world.rng, &[1, 2, 4])) {
        let (mut config, reach, mut clock) = shape.client(&mut world.rng);
        (config.timeout_ns, clock.offset_ns) = (2 * bound_ns, clock.offset_ns + offset_ns);
        workload.add_contenders(world, (config, reach, clock), roles);
    }
    let mut sample_ns = world.now_ns();
    while workload.laggards().next().is_some() {
        if workload.contenders().all(|lane| lane.commits >= QUOTA) {
            workload.goal = Goal::Finish;
        }
        let waiting = (workload.contenders()).filter_map(|lane| Some((lane.since_ns?, lane.role)));
        let oldest = waiting.min_by_key(|&(since_ns, _)| since_ns);
        if let Some((since_ns, role)) = oldest.filter(|(ns, _)| world.now_ns() > ns + bound_ns) {
            return Err(format!(
                "starvation: what a {role:?} began at {since_ns} ns has not committed \
                 within {bound_ns} ns"
            ));
        }
        if world.now_ns() >= sample_ns {
            sample_ns = world.now_ns() + round_ns(shape).min(SAMPLE_EVERY_NS);
            steady.check(world)?;
        }
        if let Some(happening) = world.next(sample_ns) {
            workload.handle(world, happening, report);
        }
    }
    Ok(())
}
