//! One seed's run: a random cluster does random work under random faults, and then must recover.

mod ballast;
mod contention;
mod extra_keys;
mod faults;
mod growth;
mod observation;
mod plan;
mod promises;
mod recovery;
mod registers;
mod report;
mod roles;
mod shape;
mod tide;
mod verdict;
mod view;
mod workload;

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::world::{Halt, Host, Tracer, World};
use ballast::Ballast;
use faults::Faults;
use growth::{Bounds, SAMPLE_EVERY_NS};
pub use report::Report;
use shape::Shape;
use tide::Tide;
use workload::Workload;

/// Several times what the busiest sound run takes. A run that needs more has a storm in it.
const EVENTS_MAX: u64 = 2_000_000;

/// Runs one seed. The same seed always gives the same report.
pub fn run(seed: u64) -> Report {
    guard(seed, None)
}

/// Runs one seed as [`run`] does, and gives `line` every message, fault and outcome.
pub fn run_traced(seed: u64, line: impl FnMut(&str) + 'static) -> Report {
    guard(seed, Some(Box::new(line)))
}

fn guard(seed: u64, tracer: Option<Tracer>) -> Report {
    let mut report = Report {
        runs: 1,
        ..Report::default()
    };
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| simulate(seed, tracer, &mut report))) {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied());
        report.violate(match panic.downcast_ref::<Halt>() {
            Some(Halt(why)) => why.clone(),
            None => format!("a panic: {}", text.unwrap_or("no message")),
        });
    }
    for violation in &mut report.violations {
        *violation = format!("seed {seed}: {violation}");
    }
    report
}

fn simulate(seed: u64, tracer: Option<Tracer>, report: &mut Report) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let shape = Shape::choose(&mut rng);
    let world = &mut World::new(shape.setup.clone(), rng.random());
    world.tracer = tracer;
    world.check_invariants();
    world.halt_at_fault_or_after(EVENTS_MAX);
    world.trace(format_args!("{shape:?}"));
    world.network.weather = shape.calm;
    for node in 0..shape.setup.nodes.len() {
        *world.clock(Host::Node(node)) = shape.sound_clock(&mut rng);
    }
    let workload = &mut Workload::new(shape.clone());
    let ballast = shape.full.then(|| Ballast::load(world, workload, report));
    let mut tide = (shape.tide_keys).map(|keys| Tide::start(world, workload, keys));
    (0..shape.clients).for_each(|_| workload.add_client(world));

    let mut faults = Faults::new(shape.clone(), world);
    let calm_ns = world.now_ns() + shape.stormy_ns;
    let (budgets, mut sample_ns) = (Bounds::budgets(&shape), 0);
    while world.now_ns() < calm_ns {
        if world.now_ns() >= sample_ns {
            sample_ns = world.now_ns() + SAMPLE_EVERY_NS;
            if let Err(what) = budgets.check(world) {
                report.violate(what);
                sample_ns = u64::MAX;
            }
        }
        let turn_ns = tide.as_ref().map_or(u64::MAX, |tide| tide.due_ns);
        match world.next(faults.due_ns().min(turn_ns).min(calm_ns)) {
            Some(happening) => workload.handle(world, happening, report),
            None if world.now_ns() >= turn_ns => tide.iter_mut().for_each(|tide| tide.turn(world)),
            None => faults.act(world, workload, report),
        }
    }
    tide.into_iter().for_each(|tide| tide.stop(world));
    faults.mend(world, workload, u64::MAX);
    let unloaded = ballast.map_or(Ok(()), |ballast| ballast.unload(world, workload, report));
    let mut ending = (unloaded.and_then(|()| recovery::recover(world, workload, report)))
        .map_err(|why| format!("no progress once the faults had stopped: {why}"));
    if ending.is_ok() && shape.lingers {
        ending = recovery::linger(world, workload, &shape, calm_ns, report);
    }
    match ending.and_then(|()| budgets.check(world)) {
        Ok(()) => verdict::check_agreement(world, report),
        Err(what) => report.violate(what),
    }
    if let Some(malformed) = world.malformed.first() {
        report.violate(format!("a member sent a {malformed}"));
    }
    if world.counted("sound_journals_refused") > 0 {
        report.violate("a sound journal was refused".into());
    }
    if world.counted("replicas_overflowed") > 0 {
        report.violate("a write was admitted that did not fit a replica".into());
    }
    (report.violations).extend(promises::check(&workload.all_observations()));

    report.branches = world.branches();
    report.counts = std::mem::take(&mut world.counts);
    for stats in world.clients().map(|client| client.stats()) {
        *report.counts.entry("cache_hits").or_default() += stats.hits;
        *report.counts.entry("cache_hits_stale").or_default() += stats.stale_hits;
    }
}
