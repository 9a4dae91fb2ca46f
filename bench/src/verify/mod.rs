//! Checks a real cluster: list-append transactions, faults, and the history checker.

mod abandon;
mod faults;
mod keys;
mod report;
mod workload;

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use kairos_client::{Builder, Client};
use kairos_cluster::Target;
use kairos_core::layout::Layout;
use kairos_host::{Contact, Overview, Shape};
use kairos_node::Fleet;
use kairos_sim::history::History;

pub use abandon::write_until_killed;
pub use faults::Fault;
use faults::Nemesis;
use keys::Keys;
pub use report::{Gaps, Observations, Verdict};
use workload::Load;

/// A cluster that makes no progress for this long, with every fault mended, is stuck.
const PATIENCE: Duration = Duration::from_secs(60);

/// Why a run could not start. What goes wrong later is one of its violations.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The plan does not fit the cluster.
    #[error("{0}")]
    Plan(String),
    /// A client could not connect.
    #[error(transparent)]
    Client(#[from] kairos_client::Error),
    /// The nodes could not be asked for their state.
    #[error(transparent)]
    Host(#[from] kairos_host::Error),
}

/// What to run.
pub struct Plan<'a> {
    /// The clients' settings.
    pub builder: Builder,
    /// Clients, each with its own cache and two threads.
    pub clients: u32,
    /// Transactions a second, over all clients.
    pub rate: u64,
    /// How long a run without faults lasts.
    pub duration: Duration,
    /// Faults to take in turn.
    pub faults: Vec<Fault>,
    /// How many faults to inject.
    pub rounds: u32,
    /// How many client processes to kill, after the rest.
    pub client_kills: u32,
    /// Makes a process that runs [`write_until_killed`] on this cluster with this number.
    pub writer: &'a dyn Fn(&Path, u64) -> Command,
    /// Ends the load early. The history is still checked.
    pub stop: &'a AtomicBool,
}

/// The cluster to check.
pub enum Subject<'a> {
    /// One that something else runs.
    Running(Target),
    /// One whose processes can be killed.
    Own(&'a mut Fleet),
}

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
pub fn run(plan: &Plan<'_>, subject: Subject<'_>) -> Result<Findings, Error> {
    let (target, fleet) = match subject {
        Subject::Running(target) => (target, None),
        Subject::Own(fleet) => (Target::File(fleet.file.clone()), Some(fleet)),
    };
    let (contact, cluster) = Contact::open(&target)?;
    faults::check(&plan.faults, &cluster, fleet.is_some())?;
    let address = match &target {
        Target::File(path) => path.clone(),
        Target::Address(address) => address.to_string().into(),
    };
    let connect = |builder: Builder| builder.connect(&address);
    let clients = (0..plan.clients).map(|number| connect(workload::vary(&plan.builder, number)));
    let clients = clients.collect::<Result<Vec<_>, _>>()?;
    let auditor = connect(plan.builder.clone().cache_bytes(0).timeout(PATIENCE))?;
    let before = Overview::ask(&contact, &cluster)?;
    let keys = Keys::new(kairos_host::random_id(), &layout(&contact, &cluster)?);
    let mut seen = Observations::of(&auditor.info());

    let load = Load::new(&keys, plan);
    let mut history = load.during(&clients, || match fleet {
        Some(fleet) if !plan.faults.is_empty() => {
            Nemesis::new(fleet, &load, &keys, &auditor, &mut seen).run(plan, before)
        }
        _ => {
            wait(plan);
            let after = Overview::ask(&contact, &cluster).map_err(|error| error.to_string())?;
            seen.count_failovers(&before, &after, &[]);
            Ok(())
        }
    });
    seen.count_reads(clients.iter().map(Client::stats));
    load.attempt(|| load.read_everything(&auditor, &mut history));
    for _ in (0..plan.client_kills).take_while(|_| !plan.stopped()) {
        load.attempt(|| {
            let writer = (plan.writer)(&address, keys.run);
            (seen.dead_client).extend(abandon::kill_writer(writer, &keys, &auditor)?);
            Ok(())
        });
    }

    let mut verdict = Verdict::of(&history, load.troubles());
    if verdict.violations.is_empty() {
        let deleted = keys.delete_all(&auditor, load.lists());
        (verdict.violations).extend(deleted.err().map(|e| format!("cannot clean up: {e}")));
    }
    Ok(Findings {
        history,
        verdict,
        observations: seen,
    })
}

impl Plan<'_> {
    fn stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

fn layout(contact: &Contact, cluster: &kairos_cluster::Cluster) -> Result<Layout, Error> {
    let member = contact.find_member(cluster.nodes.iter().map(|node| &node.address))?;
    let incarnation = member.genesis.map_or(0, |genesis| genesis.incarnation);
    Ok(Shape::of(cluster).layout(incarnation)?)
}

fn wait(plan: &Plan<'_>) {
    let (start, bar) = (Instant::now(), ProgressBar::new(plan.duration.as_secs()));
    while start.elapsed() < plan.duration && !plan.stopped() {
        thread::sleep(Duration::from_millis(10));
        bar.set_position(start.elapsed().as_secs());
    }
    bar.finish_and_clear();
}
