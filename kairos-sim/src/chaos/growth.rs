//! What servers keep for transactions must stay within bounds, and go once the work has stopped.

use std::collections::VecDeque;

use kairos_core::limits::PIN_LEASE_NS;
use kairos_core::server::ShardStatus;
use kairos_core::types::{Epoch, MILLISECOND, SECOND};

use super::shape::Shape;
use crate::world::World;

/// How often the servers are looked at.
pub(super) const SAMPLE_EVERY_NS: u64 = 100 * MILLISECOND;
/// A dead client's pin lasts longest, from when its last straggler has arrived.
const DRAIN_NS: u64 = PIN_LEASE_NS + 10 * SECOND;
/// How long a healthy home may keep a decision, apart from the time that its disks take.
const DECISION_LIFE_NS: u64 = 4 * SECOND;

/// The most that one replica or site may keep of each thing.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    history_bytes: usize,
    unclaimed: usize,
    decisions: usize,
    pins: usize,
    staged: usize,
    /// For each validator.
    reservations: usize,
}

impl Bounds {
    /// The budgets, which hold whatever the faults.
    pub fn budgets(shape: &Shape) -> Self {
        let server = &shape.setup.server;
        Self {
            history_bytes: (server.history_bytes).unwrap_or(shape.setup.region_bytes / 2),
            unclaimed: server.unclaimed_max as usize,
            decisions: usize::MAX,
            pins: usize::MAX,
            staged: usize::MAX,
            reservations: usize::MAX,
        }
    }

    pub fn check(&self, world: &World) -> Result<(), String> {
        for server in world.layout().sites().filter_map(|site| world.server(site)) {
            let status = server.status();
            let reservations = (self.reservations).saturating_mul(status.validators.len().max(1));
            let of_replica = |replica: &ShardStatus| {
                [
                    (
                        "bytes of history",
                        replica.history_bytes,
                        self.history_bytes,
                    ),
                    (
                        "unclaimed commits",
                        replica.unclaimed_commits,
                        self.unclaimed,
                    ),
                    ("decisions", replica.decisions, self.decisions),
                    ("pins", replica.snapshots, self.pins),
                    ("staged attempts", replica.staged, self.staged),
                ]
            };
            let mut all = (status.shards.iter().flat_map(of_replica)).chain([(
                "reservations",
                status.reservations,
                reservations,
            )]);
            if let Some((what, count, bound)) = all.find(|(_, count, bound)| count > bound) {
                let (site, at_ms) = (status.site, world.now_ns() / MILLISECOND);
                return Err(format!(
                    "growth: at {at_ms} ms site {site} keeps {count} {what}, and may keep {bound}"
                ));
            }
        }
        Ok(())
    }
}

/// Waits until the servers keep nothing for any transaction, apart from unclaimed commits.
pub(super) fn drain(world: &mut World, shape: &Shape) -> Result<(), String> {
    let empty = Bounds {
        history_bytes: 0,
        decisions: 0,
        pins: 0,
        staged: 0,
        reservations: 0,
        ..Bounds::budgets(shape)
    };
    let until_ns = world.now_ns() + DRAIN_NS;
    while let Err(what) = empty.check(world) {
        if world.now_ns() >= until_ns {
            return Err(format!("{what} at rest"));
        }
        world.run_for(SAMPLE_EVERY_NS);
    }
    Ok(())
}

/// The bounds on a cluster that has drained, while it has no fault and its links keep order.
pub(super) struct Steady {
    bounds: Bounds,
    decision_life_ns: u64,
    unclaimed_max: usize,
    epochs: Vec<Option<Epoch>>,
    /// How many attempts had ended by each time.
    attempts: VecDeque<(u64, usize)>,
}

impl Steady {
    /// For work by so many `lanes`. Each has one transaction, and ends it before its next.
    pub fn new(world: &World, shape: &Shape, lanes: usize) -> Self {
        let replicas = (world.layout().shards()).flat_map(|shard| world.replicas(shard));
        let unclaimed = replicas.flatten().map(|replica| replica.unclaimed_commits);
        Self {
            bounds: Bounds {
                // Live clients acknowledge every commit.
                unclaimed: unclaimed.max().unwrap_or(0),
                pins: lanes,
                staged: lanes,
                reservations: lanes,
                ..Bounds::budgets(shape)
            },
            decision_life_ns: DECISION_LIFE_NS + 8 * shape.replication_ns(),
            unclaimed_max: Bounds::budgets(shape).unclaimed,
            epochs: epochs(world),
            attempts: VecDeque::from([(world.now_ns(), attempts(world))]),
        }
    }

    pub fn check(&mut self, world: &World) -> Result<(), String> {
        let (now_ns, ended) = (world.now_ns(), attempts(world));
        self.attempts.push_back((now_ns, ended));
        while self.attempts[1].0 + self.decision_life_ns <= now_ns {
            self.attempts.pop_front();
        }
        // Any that is still open may have been decided too.
        self.bounds.decisions = ended - self.attempts[0].1 + self.bounds.staged;
        // A primary with a slow disk may still resign. What it has heard from clients is then lost,
        // and only the budget bounds the commits that this leaves unclaimed.
        if epochs(world) != self.epochs {
            self.bounds.unclaimed = self.unclaimed_max;
        }
        self.bounds.check(world)
    }
}

fn epochs(world: &World) -> Vec<Option<Epoch>> {
    let replicas = world.layout().shards().map(|shard| world.replicas(shard));
    let newest = replicas.map(|replicas| replicas.into_iter().flatten().map(|r| r.epoch).max());
    newest.collect()
}

fn attempts(world: &World) -> usize {
    let stats = world.clients().map(|client| client.stats());
    (stats.map(|stats| (stats.commits + stats.retries) as usize)).sum()
}
