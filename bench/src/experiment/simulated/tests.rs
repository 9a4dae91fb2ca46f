//! The rare turns of a simulated transaction, which a trial meets only if it is long.

use super::*;
use crate::Caching;
use crate::workload::Workload;

/// One client, with nothing open and no arrivals.
fn idle_run(stop: &Stop) -> Run<'_> {
    let simulation = Simulation {
        costs: Costs {
            message_ns: 1_000,
            read_ns: 1_000,
            validation_ns: 1_000,
            write_ns: 1_000,
        },
        keys: 1_000,
        latency_ns: 10_000,
        skew_ns: 0,
        transactions: 1,
    };
    let trial = Trial {
        workload: Workload {
            keys: simulation.keys,
            ..Workload::default()
        },
        caching: Caching::None,
        validation: Validation::AtPrimaries,
        cache_share: 0.0,
        clients: 1,
        load: None,
        skew_ns: None,
    };
    let job = Job {
        trial: &trial,
        seed: 1,
        offered_per_s: None,
    };
    simulation.start(job, stop).unwrap()
}

/// Opens a transaction and gives it two conflicts, since only the second brings a pause.
/// Returns it if that pause takes no time, and otherwise closes it.
fn draw_pause(run: &mut Run<'_>) -> Option<Handle> {
    let handle = run.world.client_mut(0).begin(Mode::Plain);
    assert_eq!(handle.index(), 0, "no other transaction is open");
    run.world.with_client(0, |client| client.rerun(handle));
    run.rerun(0, handle);
    if let Some(Happening::Finished(..)) = run.world.next(run.world.now_ns()) {
        return Some(handle);
    }
    run.world.client_mut(0).end(handle);
    None
}

#[test]
fn a_transaction_whose_pause_takes_no_time_runs_again_once_and_commits() {
    // About one pause in 32,000 is of zero length, and the client's identity decides which.
    const DRAWS_MAX: usize = 1_000_000;
    let stop = Stop::default();
    let mut run = idle_run(&stop);
    let mut txn = run.generator.blank();
    run.generator.fill(&mut txn);
    let keys = txn.keys.len() as u64;
    run.applications[0] = Application {
        txns: vec![(txn, Step::Pausing)],
        open: 1,
        queued: 0,
    };
    let handle = (0..DRAWS_MAX).find_map(|_| draw_pause(&mut run));
    let handle = handle.expect("some pause takes no time");

    let committed = run.advance(0, handle).unwrap();
    assert!(!committed, "the end of a pause only starts the reads");
    assert_eq!(run.world.client(0).stats().reads, keys);
    assert_eq!(run.count(1).unwrap().committed, 1);
}
