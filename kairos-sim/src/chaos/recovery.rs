//! What follows the faults: every client commits again, and the cluster comes to rest.

use kairos_core::types::{MILLISECOND, SECOND};

use super::report::Report;
use super::shape::Shape;
use super::workload::{Goal, Workload};
use super::{contention, growth, verdict};
use crate::world::{Clock, Host, ORIGIN, World};

/// How long each stage of the recovery may take. Stragglers from a storm take up to 4 s of it.
const RECOVERY_NS: u64 = 15 * SECOND;
/// With slow disks or links, it may take this many replications. Up to ten lanes commit in turn.
const RECOVERY_REPLICATIONS: u64 = 100;
/// After so long, the last straggler has arrived, and what it began has been given up.
const STRAGGLERS_NS: u64 = 5 * SECOND;

fn deadline_ns(world: &World, shape: &Shape) -> u64 {
    world.now_ns() + RECOVERY_NS.max(RECOVERY_REPLICATIONS * shape.replication_ns())
}

/// Works until every client has reached the goal.
fn pursue(world: &mut World, workload: &mut Workload, report: &mut Report) -> Result<(), String> {
    let until_ns = deadline_ns(world, &workload.shape);
    loop {
        let Some(client) = workload.laggards().next() else {
            return Ok(());
        };
        let Some(happening) = world.next(until_ns) else {
            let unrest = verdict::unrest(world).unwrap_or("the shards look well".into());
            return Err(format!("client {client} cannot commit; {unrest}"));
        };
        workload.handle(world, happening, report);
    }
}

/// A clock by which a commit is strict. After most clocks have stepped, the cluster's time is ahead
/// for twice the size of the step. All the nodes' clocks then go forward to meet it instead.
fn align_clocks(world: &mut World) -> Clock {
    let servers = world.layout().sites().filter_map(|site| world.server(site));
    let time = servers.map(|server| server.time()).max().unwrap_or(ORIGIN);
    let clock = Clock {
        offset_ns: time.since(ORIGIN + world.now_ns()) as i64,
        reference: world.clock(Host::Node(0)).reference,
        ..Clock::default()
    };
    for node in 0..world.layout().node_count() {
        world.clock(Host::Node(node)).offset_ns = clock.offset_ns;
    }
    clock
}

/// A new client asks about every unknown outcome and reads every key. Then the shards settle.
fn audit(world: &mut World, workload: &mut Workload, report: &mut Report) -> Result<(), String> {
    let clock = align_clocks(world);
    workload.add_auditor(world, clock);
    pursue(world, workload, report)?;
    let until_ns = deadline_ns(world, &workload.shape);
    while let Some(unrest) = verdict::unrest(world) {
        if world.now_ns() >= until_ns {
            return Err(unrest);
        }
        world.run_for(50 * MILLISECOND);
    }
    Ok(())
}

pub(super) fn recover(
    world: &mut World,
    workload: &mut Workload,
    report: &mut Report,
) -> Result<(), String> {
    workload.goal = Goal::Append(world.now_ns());
    pursue(world, workload, report)?;
    audit(world, workload, report)
}

/// Checks that a recovered cluster, whose faults ended at `calm_ns`, drains and starves nobody.
pub(super) fn linger(
    world: &mut World,
    workload: &mut Workload,
    shape: &Shape,
    calm_ns: u64,
    report: &mut Report,
) -> Result<(), String> {
    world.run_for((calm_ns + STRAGGLERS_NS).saturating_sub(world.now_ns()));
    growth::drain(world, shape)?;
    if !shape.is_crowded() {
        let offset_ns = match workload.clocks_are_sound {
            true => 0,
            false => align_clocks(world).offset_ns,
        };
        contention::contend(world, workload, shape, offset_ns, report)?;
        growth::drain(world, shape)?;
    }
    audit(world, workload, report).map_err(|why| format!("no progress at rest: {why}"))
}
