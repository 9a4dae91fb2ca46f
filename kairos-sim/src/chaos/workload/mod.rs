//! The clients' applications, and the notes that they keep for the checks.

mod inquiry;
mod outcome;
mod snapshot;
mod transaction;

use kairos_core::client::{Commit, Config, Failure, Handle, Reach};
use rand::Rng;

use super::observation::Observation;
use super::report::Report;
use super::roles::{self, Role};
use super::shape::{Shape, span};
use crate::world::{Clock, Happening, Host, World};
use inquiry::{Doubt, Inquiry};
use snapshot::Snapshot;
use transaction::{Open, Stage};

/// After about this many appends to each list in use, the oldest gives way to an empty one.
const APPENDS_PER_TURN: u64 = 12;

/// What a lane is doing.
enum Task {
    Transaction(Box<Open>),
    Snapshot(Box<Snapshot>),
    Inquiry(Inquiry),
}

impl Task {
    fn handle(&self) -> Handle {
        match self {
            Self::Transaction(open) => open.handle,
            Self::Snapshot(open) => open.handle,
            Self::Inquiry(inquiry) => inquiry.handle,
        }
    }
}

/// How a lane of the contended phase fares.
pub(super) struct Contender {
    pub role: Role,
    pub commits: u64,
    /// When the first run of its open transaction began.
    pub since_ns: Option<u64>,
}

/// One thread of an application.
struct Lane {
    client: usize,
    /// The first of the clients that see each other's writes as their own.
    application: usize,
    /// Its client's limit on one step.
    timeout_ns: u64,
    task: Option<Task>,
    contender: Option<Contender>,
    /// How many transactions it has ended. An alarm that was set before the last is void.
    ended: u64,
    alive: bool,
    /// Whether it has done what the current goal asks.
    done: bool,
}

impl Lane {
    fn is_slow(&self) -> bool {
        (self.contender.as_ref()).is_some_and(|contender| contender.role.is_slow())
    }
}

/// The token of an alarm.
#[derive(Clone, Copy)]
struct Alarm {
    lane: usize,
    ended: u64,
    cancels: bool,
}

impl Alarm {
    fn encode(self) -> u64 {
        self.ended << 21 | (self.lane as u64) << 1 | u64::from(self.cancels)
    }

    fn decode(token: u64) -> Self {
        Self {
            lane: (token >> 1) as usize % (1 << 20),
            ended: token >> 21,
            cancels: token & 1 == 1,
        }
    }
}

/// What the lanes work toward.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// Random transactions, without end.
    Churn,
    /// Each commits an append that it began at this time or later.
    Append(u64),
    /// A new client asks about each unknown outcome, and commits a strict read of every key.
    Audit,
    /// New lanes each play a [`Role`], without end.
    Contend,
    /// Each of those commits once more.
    Finish,
}

pub(super) struct Workload {
    pub shape: Shape,
    lanes: Vec<Lane>,
    pub goal: Goal,
    /// The last number that was appended or put.
    numbers: u64,
    appends: u64,
    /// How often each client's clock has been tampered with.
    pub clock_changes: Vec<u64>,
    /// Whether every clock has kept to its bound.
    pub clocks_are_sound: bool,
    /// Of the transactions that have ended.
    pub observations: Vec<Observation>,
    doubts: Vec<Doubt>,
}

impl Workload {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            lanes: Vec::new(),
            goal: Goal::Churn,
            numbers: 0,
            appends: 0,
            clock_changes: Vec::new(),
            clocks_are_sound: true,
            observations: Vec::new(),
            doubts: Vec::new(),
        }
    }

    pub fn add_client(&mut self, world: &mut World) {
        let (config, reach, clock) = self.shape.client(&mut world.rng);
        self.add_lanes(world, (config, reach, clock), self.shape.lanes);
    }

    /// Starts the client that makes the last read.
    pub fn add_auditor(&mut self, world: &mut World, clock: Clock) {
        let config = Config {
            policy: None,
            addresses: 1,
            ..Config::new(world.rng.random())
        };
        self.goal = Goal::Audit;
        self.doubts.iter_mut().for_each(|doubt| doubt.asks = 1);
        self.add_lanes(world, (config, Reach::Messages, clock), 1);
    }

    /// Moves on to empty lists, the first of which is kept in one key, and stays with those.
    pub fn begin_contention(&mut self) {
        let hot = (self.first_list() + self.shape.lists).next_multiple_of(4);
        (self.goal, self.appends) = (Goal::Contend, hot * APPENDS_PER_TURN);
    }

    /// Starts a client with a lane for each of `roles`.
    pub fn add_contenders(
        &mut self,
        world: &mut World,
        client: (Config, Reach, Clock),
        roles: &[Role],
    ) {
        self.add_lanes(world, client, roles.len());
        for (lane, &role) in self.lanes.iter_mut().rev().zip(roles) {
            lane.contender = Some(Contender {
                role,
                commits: 0,
                since_ns: None,
            });
        }
    }

    pub fn contenders(&self) -> impl Iterator<Item = &Contender> {
        self.lanes.iter().filter_map(|lane| lane.contender.as_ref())
    }

    fn add_lanes(&mut self, world: &mut World, client: (Config, Reach, Clock), lanes: usize) {
        let timeout_ns = client.0.timeout_ns;
        let client = world.add_client(client.0, client.1, client.2);
        self.clock_changes.push(0);
        if world.rng.random_bool(0.3) {
            world.map_memory(client);
        }
        let is_second = self.shape.paired && client % 2 == 1 && self.goal == Goal::Churn;
        let first = self.lanes.last().filter(|_| is_second);
        let application = first.map_or(client, |lane| lane.application);
        let own_writes = world.client(application).own_writes().clone();
        if application != client {
            world.client_mut(client).join(own_writes);
        }
        for _ in 0..lanes {
            self.lanes.push(Lane {
                client,
                application,
                timeout_ns,
                task: None,
                contender: None,
                ended: 0,
                alive: true,
                done: false,
            });
            self.set_alarm(world, self.lanes.len() - 1, 0, false);
        }
    }

    fn set_alarm(&self, world: &mut World, lane: usize, delay_ns: u64, cancels: bool) {
        let Lane { client, ended, .. } = self.lanes[lane];
        let alarm = Alarm {
            lane,
            ended,
            cancels,
        };
        world.set_alarm(Some(Host::Client(client)), delay_ns, alarm.encode());
    }

    pub fn live_clients(&self) -> Vec<usize> {
        let firsts = self.lanes.iter().step_by(self.shape.lanes);
        firsts.filter(|l| l.alive).map(|l| l.client).collect()
    }

    pub fn kill_client(&mut self, world: &mut World, client: usize, report: &mut Report) {
        world.kill_client(client);
        for at in 0..self.lanes.len() {
            if self.lanes[at].client != client {
                continue;
            }
            self.lanes[at].alive = false;
            match self.lanes[at].task.take() {
                Some(Task::Transaction(mut open)) => {
                    open.observation.txn.end_ns = world.now_ns();
                    self.record(world, open.observation, None);
                }
                Some(Task::Snapshot(open)) => self.note_snapshot(world, *open, None, report),
                Some(Task::Inquiry(_)) | None => {}
            }
        }
    }

    /// Every transaction so far. The writes of those that are still open may have been seen.
    pub fn all_observations(&self) -> Vec<Observation> {
        let open = self.lanes.iter().filter_map(|lane| match &lane.task {
            Some(Task::Transaction(open)) => Some(&open.observation),
            _ => None,
        });
        self.observations.iter().chain(open).cloned().collect()
    }

    /// The cluster has been put back to a copy from `copied_ns`.
    pub fn undo_since(&mut self, copied_ns: u64) {
        (self.observations.iter_mut()).for_each(|observation| observation.undo_since(copied_ns));
        for task in self.lanes.iter_mut().filter_map(|lane| lane.task.as_mut()) {
            match task {
                Task::Transaction(open) => open.spans_restore |= open.stage == Stage::Committing,
                Task::Snapshot(open) => open.spans_restore = true,
                Task::Inquiry(inquiry) => inquiry.spans_restore = true,
            }
        }
    }

    /// The clients that have yet to reach the goal.
    pub fn laggards(&self) -> impl Iterator<Item = usize> {
        let lagging = self.lanes.iter().filter(|lane| lane.alive && !lane.done);
        lagging.map(|lane| lane.client)
    }

    pub fn handle(&mut self, world: &mut World, happening: Happening, report: &mut Report) {
        match happening {
            Happening::Alarm(token) => self.ring(world, Alarm::decode(token), report),
            Happening::Finished(client, handle) => {
                let is_its = |lane: &Lane| {
                    lane.client == client && lane.task.as_ref().map(Task::handle) == Some(handle)
                };
                let Some(at) = self.lanes.iter().position(is_its) else {
                    return;
                };
                match self.lanes[at].task.take().expect("it has the handle") {
                    Task::Transaction(open) => self.poll(world, at, open, report),
                    Task::Snapshot(open) => self.poll_snapshot(world, at, open, report),
                    Task::Inquiry(inquiry) => self.poll_inquiry(world, at, inquiry, report),
                }
            }
        }
    }

    fn ring(&mut self, world: &mut World, alarm: Alarm, report: &mut Report) {
        let (at, lane) = (alarm.lane, &mut self.lanes[alarm.lane]);
        if alarm.ended != lane.ended || !lane.alive {
            return;
        }
        match (lane.task.take(), alarm.cancels) {
            (None, _) => self.begin_task(world, at),
            (Some(Task::Transaction(open)), true) => self.end(world, at, *open, None, report),
            (Some(Task::Transaction(open)), false) => self.proceed(world, at, open, report),
            (Some(Task::Snapshot(open)), true) => self.end_snapshot(world, at, *open, None, report),
            (Some(Task::Snapshot(open)), false) => {
                self.proceed_in_snapshot(world, at, open, report)
            }
            (Some(Task::Inquiry(_)), _) => unreachable!("an inquiry sets no alarm"),
        }
    }

    fn begin_task(&mut self, world: &mut World, at: usize) {
        if self.begin_inquiry(world, at) {
            return;
        }
        if self.chance(world, self.shape.mix.snapshots) {
            return self.begin_snapshot(world, at);
        }
        let plan = self.plan(world, at);
        self.begin(world, at, plan, None);
    }

    /// The oldest of the lists in use.
    fn first_list(&self) -> u64 {
        self.appends / APPENDS_PER_TURN
    }

    /// Whether to do something odd, of which the run has this `share`.
    fn chance(&self, world: &mut World, share: f64) -> bool {
        self.goal == Goal::Churn && world.rng.random_bool(share)
    }

    /// How long a lane thinks after a step.
    fn think_ns(&self, world: &mut World, at: usize) -> u64 {
        if let Some(contender) = &self.lanes[at].contender {
            return contender.role.think_ns(&self.shape);
        }
        let is_slow = self.chance(world, self.shape.mix.slow);
        match world.rng.random_range(0..4) {
            _ if is_slow => span(&mut world.rng, self.shape.mix.think_max_ns),
            0 => span(&mut world.rng, 16 * self.shape.calm.latency_ns),
            _ => 0,
        }
    }

    fn record(
        &mut self,
        world: &mut World,
        observation: Observation,
        result: Option<Result<Commit, Failure>>,
    ) {
        let Observation { txn, registers, .. } = &observation;
        let number = self.observations.len();
        world.trace(format_args!(
            "T{number} ends with {result:?}: {txn} {registers:?}"
        ));
        self.observations.push(observation);
    }

    /// Closes a lane's task, and has it rest before its next.
    fn close(&mut self, world: &mut World, at: usize, handle: Handle) {
        self.lanes[at].ended += 1;
        world.with_client(self.lanes[at].client, |client| client.end(handle));
        if self.lanes[at].done {
            return;
        }
        let (burst_ns, now_ns, rng) = (self.shape.burst_ns, world.now_ns(), &mut world.rng);
        let short_ns = span(rng, 16 * self.shape.calm.latency_ns);
        let rest_ns = match self.goal {
            Goal::Churn if rng.random_bool(0.2) => short_ns + burst_ns - now_ns % burst_ns,
            Goal::Churn => short_ns,
            Goal::Append(_) | Goal::Audit => short_ns + span(rng, burst_ns),
            Goal::Contend | Goal::Finish => roles::rest_ns(&self.shape, rng),
        };
        self.set_alarm(world, at, rest_ns, false);
    }
}
