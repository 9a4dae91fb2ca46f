//! The clients' applications: list-append transactions, recorded as they go.

use kairos_core::client::{Commit, Failure, Handle};
use kairos_core::types::SECOND;
use rand::Rng;

use super::Report;
use super::shape::{Shape, span};
use crate::history::{History, Op, Outcome, Transaction, lists};
use crate::world::{Clock, Happening, Host, World};

/// After about this many appends to each list in use, the oldest gives way to an empty one.
const APPENDS_PER_TURN: u64 = 12;

#[derive(Clone, Copy)]
struct Access {
    list: u64,
    append: bool,
    mirror: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Fetching,
    Thinking,
    Committing,
}

struct Open {
    handle: Handle,
    stage: Stage,
    accesses: Vec<Access>,
    /// How many of them have been fetched, or are being.
    fetched: usize,
    staleness_ns: Option<u64>,
    /// The client's clock and its count of changes, when the commit was asked for.
    clock: (Clock, u64),
    commit_ns: u64,
    misplaced: bool,
    record: Transaction,
}

/// One thread of an application.
struct Lane {
    client: usize,
    open: Option<Open>,
    alive: bool,
    /// Whether it has done what the current goal asks.
    done: bool,
}

/// What the lanes work toward.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// Random transactions, without end.
    Churn,
    /// Each commits an append that it began at this time or later.
    Append(u64),
    /// One of them reads every list.
    Audit,
}

/// A commit that allowed staleness, by a client whose clock held.
pub(super) struct Stale {
    /// Its place in the history.
    pub at: usize,
    /// It must have seen what was committed by this time.
    pub bound_ns: u64,
}

pub(super) struct Workload {
    shape: Shape,
    lanes: Vec<Lane>,
    goal: Goal,
    elements: u64,
    appends: u64,
    /// How often each client's clock has been tampered with.
    pub clock_changes: Vec<u64>,
    pub history: History,
    pub stale: Vec<Stale>,
}

impl Workload {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            lanes: Vec::new(),
            goal: Goal::Churn,
            elements: 0,
            appends: 0,
            clock_changes: Vec::new(),
            history: History::default(),
            stale: Vec::new(),
        }
    }

    pub fn add_client(&mut self, world: &mut World) {
        let (config, reach, clock) = self.shape.client(&mut world.rng);
        let client = world.add_client(config, reach, clock);
        self.clock_changes.push(0);
        for _ in 0..self.shape.lanes {
            world.set_alarm(Some(Host::Client(client)), 0, self.lanes.len() as u64);
            self.lanes.push(Lane {
                client,
                open: None,
                alive: true,
                done: false,
            });
        }
    }

    pub fn live_clients(&self) -> Vec<usize> {
        let firsts = self.lanes.iter().step_by(self.shape.lanes);
        firsts.filter(|l| l.alive).map(|l| l.client).collect()
    }

    pub fn kill_client(&mut self, world: &mut World, client: usize) {
        world.kill_client(client);
        for lane in self.lanes.iter_mut().filter(|lane| lane.client == client) {
            lane.alive = false;
            (self.history.transactions).extend(lane.open.take().map(|open| open.record));
        }
    }

    /// Records the transactions that are still open, whose appends may yet have been seen.
    pub fn close(&mut self) {
        let open = self.lanes.iter_mut().filter_map(|lane| lane.open.take());
        (self.history.transactions).extend(open.map(|open| open.record));
    }

    pub fn set_goal(&mut self, world: &mut World, goal: Goal) {
        self.goal = goal;
        let auditor = self.lanes.iter().position(|lane| lane.alive);
        if let Some(at) = auditor.filter(|_| goal == Goal::Audit) {
            self.lanes[at].done = false;
            world.set_alarm(None, 0, at as u64);
        }
    }

    /// The clients that have yet to reach the goal.
    pub fn laggards(&self) -> impl Iterator<Item = usize> {
        let lagging = self.lanes.iter().filter(|lane| lane.alive && !lane.done);
        lagging.map(|lane| lane.client)
    }

    pub fn handle(&mut self, world: &mut World, happening: Happening, report: &mut Report) {
        match happening {
            Happening::Alarm(at) => match &self.lanes[at as usize].open {
                None => self.begin(world, at as usize),
                Some(_) => self.proceed(world, at as usize, report),
            },
            Happening::Finished(client, handle) => {
                let at = self.lanes.iter().position(|lane| {
                    lane.client == client && lane.open.as_ref().is_some_and(|o| o.handle == handle)
                });
                if let Some(at) = at {
                    self.poll(world, at, report);
                }
            }
        }
    }

    fn plan(&self, world: &mut World) -> Vec<Access> {
        let (rng, first) = (&mut world.rng, self.appends / APPENDS_PER_TURN);
        let end = first + self.shape.lists;
        let read = |list, mirror| Access {
            list,
            append: false,
            mirror,
        };
        if self.goal == Goal::Audit {
            let both = |list| [read(list, false), read(list, true)];
            return (0..end).flat_map(both).collect();
        }
        let writes = self.goal != Goal::Churn || !rng.random_bool(self.shape.read_only);
        let mut accesses: Vec<Access> = Vec::new();
        for nth in 0..rng.random_range(1..=3) {
            let mut access = read(rng.random_range(first..end), rng.random());
            access.append = writes && (nth == 0 || rng.random());
            access.mirror &= !access.append;
            if accesses.iter().all(|other| other.list != access.list) {
                accesses.push(access);
            }
        }
        accesses
    }

    fn begin(&mut self, world: &mut World, at: usize) {
        let (client, accesses) = (self.lanes[at].client, self.plan(world));
        let may_lag = self.goal == Goal::Churn && world.rng.random_bool(0.7);
        let staleness_ns = self.shape.staleness_ns.filter(|_| may_lag);
        self.lanes[at].open = Some(Open {
            handle: world.with_client(client, |client| client.begin(staleness_ns)),
            stage: Stage::Thinking,
            accesses,
            fetched: 0,
            staleness_ns,
            clock: Default::default(),
            commit_ns: 0,
            misplaced: false,
            record: Transaction {
                client: client as u32,
                start_ns: world.now_ns(),
                end_ns: 0,
                outcome: Outcome::Aborted,
                real_time: false,
                ops: Vec::new(),
            },
        });
        world.set_alarm(Some(Host::Client(client)), 0, at as u64);
    }

    /// Starts the next step: fetching some more lists, or else the commit.
    fn proceed(&mut self, world: &mut World, at: usize, report: &mut Report) {
        let Lane { client, open, .. } = &mut self.lanes[at];
        let (client, open) = (*client, open.as_mut().expect("the caller checked"));
        let (txn, large) = (open.handle, self.shape.large_values);
        if let rest @ [_, ..] = &open.accesses[open.fetched..] {
            let batch = &rest[..world.rng.random_range(1..=2 * rest.len()).min(rest.len())];
            (open.stage, open.fetched) = (Stage::Fetching, open.fetched + batch.len());
            return world.with_client(client, |client| {
                for key in (batch.iter()).flat_map(|a| lists::keys_to_read(a.list, a.mirror)) {
                    client.want(txn, &key).expect("within the limits");
                }
                client.fetch(txn);
            });
        }
        open.clock = (
            *world.clock(Host::Client(client)),
            self.clock_changes[client],
        );
        (open.stage, open.commit_ns) = (Stage::Committing, world.now_ns());
        open.record.outcome = Outcome::Unknown;
        let committed_at_once = world.with_client(client, |client| {
            for access in &open.accesses {
                let key = access.list;
                let value = |key: &lists::Key| client.value(txn, key).map(|v| &v[..]);
                let Some(mut seen) = lists::read(key, access.mirror, large, value) else {
                    report.violate(format!("list {key} was read torn or foreign"));
                    continue;
                };
                open.misplaced |= seen.misplaced;
                let list = seen.elements.clone();
                open.record.ops.push(Op::Read { key, list });
                if access.append {
                    self.elements += 1;
                    let element = self.elements;
                    seen.elements.push(element);
                    lists::write(key, &seen.elements, large, |key, value| {
                        client.write(txn, key, value).expect("within the limits");
                    });
                    open.record.ops.push(Op::Append { key, element });
                }
            }
            client.commit(txn);
            client.poll(txn).is_some()
        });
        if committed_at_once {
            world.count("commits_without_a_message");
            self.poll(world, at, report);
        }
    }

    fn poll(&mut self, world: &mut World, at: usize, report: &mut Report) {
        let Lane { client, open, .. } = &mut self.lanes[at];
        let (client, open) = (*client, open.as_mut().expect("the caller checked"));
        match (open.stage, world.client(client).poll(open.handle)) {
            (Stage::Thinking, _) | (_, None) => {}
            (Stage::Fetching, Some(Ok(_))) => {
                open.stage = Stage::Thinking;
                let think_ns = match world.rng.random_range(0..40) {
                    0 if self.goal == Goal::Churn => span(&mut world.rng, SECOND),
                    0..10 => span(&mut world.rng, 16 * self.shape.calm.latency_ns),
                    _ => 0,
                };
                world.set_alarm(Some(Host::Client(client)), think_ns, at as u64);
            }
            (_, Some(result)) => self.end(world, at, result, report),
        }
    }

    fn end(
        &mut self,
        world: &mut World,
        at: usize,
        result: Result<Commit, Failure>,
        report: &mut Report,
    ) {
        let lane = &mut self.lanes[at];
        let mut open = lane.open.take().expect("the caller checked");
        world.with_client(lane.client, |client| client.end(open.handle));
        let record = &mut open.record;
        record.end_ns = world.now_ns();
        record.outcome = match result {
            Ok(_) => Outcome::Committed,
            Err(Failure::Unknown(_)) => Outcome::Unknown,
            Err(_) => Outcome::Aborted,
        };
        world.count(match result {
            Ok(Commit { strict: true, .. }) => "commits_strict",
            Ok(_) => "commits_serializable_only",
            Err(Failure::Conflict) => "conflicts",
            Err(Failure::Unknown(_)) => "outcomes_unknown",
            Err(Failure::Full(_)) => "refusals_for_room",
            Err(_) => "refusals",
        });
        if let Ok(commit) = result {
            let (clock, changes) = open.clock;
            let held = clock.holds() && changes == self.clock_changes[lane.client];
            record.real_time = commit.strict && held;
            let local = record.end_ns == open.commit_ns;
            if let Some(staleness_ns) = open.staleness_ns.filter(|_| held && local) {
                self.stale.push(Stale {
                    at: self.history.transactions.len(),
                    bound_ns: open.commit_ns.saturating_sub(staleness_ns),
                });
            }
            if open.misplaced {
                report.violate(format!("a commit saw a deleted value: {record}"));
            }
            report.commits += 1;
            self.appends += open.accesses.iter().filter(|a| a.append).count() as u64;
            lane.done = match self.goal {
                Goal::Churn => false,
                Goal::Append(since_ns) => record.start_ns > since_ns,
                Goal::Audit => true,
            };
        }
        world.trace(format_args!(
            "T{} ends with {result:?}: {record}",
            self.history.transactions.len()
        ));
        self.history.transactions.push(open.record);
        if !lane.done {
            let (burst_ns, latency_ns) = (self.shape.burst_ns, self.shape.calm.latency_ns);
            let mut rest_ns = span(&mut world.rng, 16 * latency_ns);
            if self.goal != Goal::Churn {
                rest_ns += span(&mut world.rng, burst_ns);
            } else if world.rng.random_bool(0.2) {
                rest_ns += burst_ns - world.now_ns() % burst_ns;
            }
            world.set_alarm(Some(Host::Client(lane.client)), rest_ns, at as u64);
        }
    }
}
