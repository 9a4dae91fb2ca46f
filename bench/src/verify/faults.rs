//! Killing and pausing nodes, and timing the failovers that follow.

use std::thread;
use std::time::{Duration, Instant};

use kairos_client::Client;
use kairos_cluster::{Cluster, Durability};
use kairos_host::Overview;
use kairos_node::Fleet;
use rand::Rng;

use super::keys::Keys;
use super::plan::{Fault, Plan, STALL_TIMEOUT};
use super::report::Observations;
use super::workload::Load;
use crate::Error;
use crate::control::progress;

/// Refuses faults that the cluster does not promise to survive.
pub(super) fn check(faults: &[Fault], cluster: &Cluster, own: bool) -> crate::Result<()> {
    let refusal = if !faults.is_empty() && !own {
        "--faults needs a cluster of its own; leave out --cluster and unset $KAIROS_CLUSTER"
    } else if faults.contains(&Fault::CrashAll) && cluster.durability != Durability::Disk {
        "crash-all would empty a cluster that is only in memory; add --durability disk"
    } else if faults.iter().any(|&fault| fault != Fault::CrashAll) && cluster.replicas < 3 {
        "kill and pause would leave a shard without a majority; use --replicas 3 or more"
    } else {
        return Ok(());
    };
    Err(Error::Settings(refusal.into()))
}

pub(super) struct Nemesis<'a> {
    fleet: &'a mut Fleet,
    load: &'a Load<'a>,
    keys: &'a Keys,
    prober: &'a Client,
    seen: &'a mut Observations,
}

impl<'a> Nemesis<'a> {
    pub fn new(
        fleet: &'a mut Fleet,
        load: &'a Load<'a>,
        keys: &'a Keys,
        prober: &'a Client,
        seen: &'a mut Observations,
    ) -> Self {
        Self {
            fleet,
            load,
            keys,
            prober,
            seen,
        }
    }

    /// Injects one fault at a time, and waits until the cluster has recovered before the next.
    pub fn run(
        mut self,
        plan: &Plan<'_>,
        mut last: Overview,
        going: impl Fn() -> bool,
    ) -> Result<(), String> {
        let bar = progress("faults", plan.rounds.into());
        let faults = plan.faults.iter().cycle().zip(0..plan.rounds);
        for (&fault, round) in faults.take_while(|_| going()) {
            let turn = round / plan.faults.len() as u32;
            last = (self.round(fault, turn, &last))
                .map_err(|trouble| format!("round {} ({fault:?}): {trouble}", round + 1))?;
            self.seen.rounds += 1;
            bar.inc(1);
        }
        Ok(())
    }

    /// Three turns in four, a fault hits a primary and lasts until its shards commit again. In
    /// the fourth it hits any node and ends at any time, so that the node races its successor.
    fn round(&mut self, fault: Fault, turn: u32, last: &Overview) -> Result<Overview, String> {
        self.load.await_writes(20)?;
        let before = self.await_whole()?;
        self.seen.count_failovers(last, &before, &[]);
        let (mut rng, brief) = (rand::rng(), turn % 4 == 3);
        let nodes = &before.nodes;
        let shard = &before.shards[rng.random_range(0..before.shards.len())];
        let primary = (nodes.iter()).position(|node| shard.primary.as_ref() == Some(&node.name));
        let victims: Vec<_> = match primary {
            _ if fault == Fault::CrashAll => (0..nodes.len()).collect(),
            Some(primary) if !brief => vec![primary],
            _ => vec![rng.random_range(0..nodes.len())],
        };
        let names: Vec<_> = victims.iter().map(|&at| nodes[at].name.as_str()).collect();
        let orphans: Vec<_> = (before.shards.iter().zip(&self.keys.probes))
            .filter(|(shard, _)| (shard.primary.as_deref()).is_some_and(|p| names.contains(&p)))
            .map(|(_, probe)| probe.as_str())
            .collect();

        let struck = self.load.at_full_speed(|| {
            let struck = Instant::now();
            match fault {
                Fault::Pause => self.fleet.set_paused(victims[0], true),
                Fault::Kill | Fault::CrashAll => self.fleet.kill(victims.iter().copied()),
            }
            struck
        })?;
        if fault == Fault::CrashAll {
            self.mend(fault, &victims)?;
            let gaps = self.probe(&orphans, struck)?;
            self.seen.crash_gap.extend(gaps);
        } else if brief {
            let timeout = self.fleet.cluster.failure_timeout;
            thread::sleep(timeout.mul_f64(1.5 * rng.random::<f64>().powi(2)));
            self.mend(fault, &victims)?;
        } else {
            let gaps = self.probe(&orphans, struck);
            let moved_on = gaps.and_then(|gaps| self.load.await_writes(10).map(|()| gaps));
            self.mend(fault, &victims)?;
            match fault {
                Fault::Pause => self.seen.pause_gap.extend(moved_on?),
                _ => self.seen.kill_gap.extend(moved_on?),
            }
        }
        self.load.await_writes(10)?;
        let after = self.await_whole()?;
        self.seen.count_failovers(&before, &after, &names);
        Ok(after)
    }

    fn mend(&mut self, fault: Fault, victims: &[usize]) -> Result<(), String> {
        for &victim in victims {
            match fault {
                Fault::Pause => self.fleet.set_paused(victim, false),
                _ => (self.fleet.restart(victim)).map_err(|error| error.to_string())?,
            }
        }
        Ok(())
    }

    /// Writes each key, all at once, and returns how long after `since` each write committed.
    fn probe(&self, keys: &[&str], since: Instant) -> Result<Vec<Duration>, String> {
        let prober = self.prober;
        let write = |key| match prober.put(key, "") {
            Ok(()) => Ok(since.elapsed()),
            Err(error) => Err(format!("no commit in {STALL_TIMEOUT:?}: {error}")),
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (keys.iter())
                .map(|key| scope.spawn(move || write(key)))
                .collect();
            (threads.into_iter())
                .map(|thread| thread.join().expect("a client panicked"))
                .collect()
        })
    }

    fn await_whole(&mut self) -> Result<Overview, String> {
        let start = Instant::now();
        match self.fleet.await_whole(|| start.elapsed() > STALL_TIMEOUT) {
            Ok(Some(overview)) => Ok(overview),
            Ok(None) => Err(format!(
                "the cluster was not whole within {STALL_TIMEOUT:?}"
            )),
            Err(error) => Err(error.to_string()),
        }
    }
}
