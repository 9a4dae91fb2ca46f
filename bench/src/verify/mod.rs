//! Checks a real cluster: list-append transactions, faults, and the history checker.

mod abandon;
mod ballast;
mod doubts;
mod faults;
mod keys;
mod lists;
mod plan;
mod report;
mod styles;
mod workload;

use std::thread;
use std::time::{Duration, Instant};

use kairos_client::Client;
use kairos_host::Overview;
use kairos_node::Fleet;
use kairos_sim::history::History;

pub use abandon::write_until_killed;
use faults::Nemesis;
use keys::Keys;
use plan::STALL_TIMEOUT;
pub use plan::{Fault, Plan};
pub use report::{Gaps, Observations, Verdict};
use workload::Load;

use crate::control::progress;
use crate::{Result, Testbed};

/// What a run found.
pub struct Findings {
    /// What the clients did and saw.
    pub history: History,
    /// The checker's view of it, and anything else that went wrong.
    pub verdict: Verdict,
    /// What was measured on the way.
    pub observations: Observations,
}

/// Runs `plan`, reads everything back, and checks it. A run that passes deletes its keys.
///
/// Faults need the `fleet` that runs the cluster. A request to stop only ends the load early.
/// What goes wrong once the load has begun is a violation, and not an error.
pub fn run(testbed: &Testbed, fleet: Option<&mut Fleet>, plan: &Plan<'_>) -> Result<Findings> {
    faults::check(&plan.faults, &testbed.cluster, fleet.is_some())?;
    let clients = (0..plan.clients).map(|number| testbed.connect(workload::settings(number)));
    let clients = clients.collect::<Result<Vec<_>>>()?;
    let auditor = testbed.connect(Client::builder().cache_bytes(0).timeout(STALL_TIMEOUT))?;
    let survey = || Overview::ask(&testbed.contact, &testbed.cluster);
    let (before, keys) = (survey()?, Keys::new(kairos_host::random_id(), testbed)?);
    let mut seen = Observations::new(testbed.setting(&auditor));
    let going = || testbed.stop.check().is_ok();

    let load = Load::new(&keys, plan);
    let mut history = load.during(&clients, || match fleet {
        Some(fleet) if !plan.faults.is_empty() => {
            Nemesis::new(fleet, &load, &keys, &auditor, &mut seen).run(plan, before, going)
        }
        _ => {
            wait(plan.duration, going);
            let after = survey().map_err(|error| error.to_string())?;
            seen.count_failovers(&before, &after, &[]);
            Ok(())
        }
    });
    seen.count_reads(clients.iter().map(Client::stats));
    load.conclude(&auditor, &mut history, &mut seen);
    load.attempt(|| load.read_everything(&auditor, &mut history));
    for _ in (0..plan.client_kills).take_while(|_| going()) {
        load.attempt(|| {
            let writer = (plan.writer)(keys.run);
            (seen.dead_client).extend(abandon::kill_writer(writer, &keys, &auditor)?);
            Ok(())
        });
    }

    let mut verdict = Verdict::of(&history, load.lists.troubles());
    if verdict.violations.is_empty() {
        let deleted = keys.delete_all(&auditor, load.lists.count());
        (verdict.violations).extend(deleted.err().map(|e| format!("cannot clean up: {e}")));
    }
    Ok(Findings {
        history,
        verdict,
        observations: seen,
    })
}

fn wait(duration: Duration, going: impl Fn() -> bool) {
    let (start, bar) = (Instant::now(), progress("running", duration.as_secs()));
    while start.elapsed() < duration && going() {
        thread::sleep(Duration::from_millis(10));
        bar.set_position(start.elapsed().as_secs());
    }
}
