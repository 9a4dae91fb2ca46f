//! Applications that run transactions as `transact` does, while a test acts beside them.
//!
//! They move only in [`Rig::wait`], [`Rig::run_for`] and [`Rig::run_until`]. The checker is not
//! told of them, so they keep to keys of their own.

use kairos_core::client::{Coordinator, Failure, Handle, Mode};
use kairos_core::types::{SECOND, Timestamp};
use kairos_sim::world::World;

use super::*;

/// How long `transact` goes on after a conflict.
const DEADLINE_NS: u64 = 5 * SECOND;

/// A transaction that is run again and again. It writes one more than the most that it has read.
#[derive(Clone, Default)]
pub struct Job {
    pub mode: Mode,
    pub reads: Vec<u64>,
    pub writes: Vec<u64>,
    /// Whether each transaction writes only the next of `writes`.
    pub rotates: bool,
    /// What a value is padded to.
    pub value_bytes: usize,
    /// The time between its reads and its commit.
    pub think_ns: u64,
    /// The time between transactions.
    pub rest_ns: u64,
}

impl Job {
    pub fn read(mode: Mode, keys: &[u64]) -> Self {
        Self {
            mode,
            reads: keys.into(),
            ..Self::default()
        }
    }

    pub fn overwrite(keys: &[u64]) -> Self {
        Self {
            writes: keys.into(),
            ..Self::default()
        }
    }

    /// Adds one to counters that are all equal.
    pub fn raise(keys: &[u64]) -> Self {
        Self {
            reads: keys.into(),
            ..Self::overwrite(keys)
        }
    }

    pub fn thinking(self, think_ns: u64) -> Self {
        Self { think_ns, ..self }
    }

    pub fn resting(self, rest_ns: u64) -> Self {
        Self { rest_ns, ..self }
    }
}

/// A transaction that has committed.
#[derive(Clone, Debug)]
pub struct Done {
    pub began_ns: u64,
    pub ended_ns: u64,
    pub ts: Timestamp,
    pub read: Vec<u64>,
}

#[derive(Clone, Copy)]
enum Step {
    Resting,
    Readying(Handle),
    Reading(Handle),
    Thinking(Handle),
    Committing(Handle),
}

/// Names a [`Worker`].
#[derive(Clone, Copy)]
pub struct WorkerId(usize);

pub struct Worker {
    pub client: usize,
    pub done: Vec<Done>,
    job: Job,
    step: Step,
    wake_ns: u64,
    began_ns: u64,
    read: Vec<u64>,
    is_stopping: bool,
}

/// The number that a value begins with. An absent key has zero.
pub fn number(value: Option<&[u8]>) -> u64 {
    value.map_or(0, |value| u64::from_le_bytes(*value.first_chunk().unwrap()))
}

impl Worker {
    /// Takes every step that is due. No transaction may fail.
    pub fn advance(&mut self, world: &mut World) {
        let now_ns = world.now_ns();
        while now_ns >= self.wake_ns {
            let result = match self.step {
                Step::Resting if self.is_stopping => return,
                Step::Resting | Step::Thinking(_) => Some(Ok(Default::default())),
                Step::Readying(txn) | Step::Reading(txn) | Step::Committing(txn) => {
                    world.client(self.client).poll(txn)
                }
            };
            let Some(result) = result else { return };
            let result = result.map(|commit| commit.ts);
            self.step = world.with_client(self.client, |c| self.next_step(c, result, now_ns));
        }
    }

    fn next_step(
        &mut self,
        client: &mut Coordinator,
        result: Result<Timestamp, Failure>,
        now_ns: u64,
    ) -> Step {
        let job = &self.job;
        match (self.step, result) {
            (Step::Committing(txn), Err(Failure::Conflict))
                if now_ns < self.began_ns + DEADLINE_NS =>
            {
                client.rerun(txn);
                Step::Readying(txn)
            }
            (_, Err(failure)) => panic!(
                "client {} met {failure:?} after {} ns",
                self.client,
                now_ns - self.began_ns
            ),
            (Step::Resting, _) => {
                self.began_ns = now_ns;
                let txn = client.begin(job.mode);
                if job.mode == Mode::Snapshot {
                    client.pin(txn);
                }
                Step::Readying(txn)
            }
            (Step::Readying(txn), _) if job.reads.is_empty() => Step::Thinking(txn),
            (Step::Readying(txn), _) => {
                (client.read(txn, job.reads.iter().map(|key| key.to_le_bytes()))).unwrap();
                Step::Reading(txn)
            }
            (Step::Reading(txn), _) => {
                let values = client.values(txn);
                self.read = values.map(|v| number(v.map(|v| &v[..]))).collect();
                self.wake_ns = now_ns + job.think_ns;
                Step::Thinking(txn)
            }
            (Step::Thinking(txn), _) => {
                let mut value = (self.read.iter().max().unwrap_or(&0) + 1)
                    .to_le_bytes()
                    .to_vec();
                value.resize(job.value_bytes.max(8), 0);
                let keys = match job.rotates {
                    true => &job.writes[self.done.len() % job.writes.len()..][..1],
                    false => &job.writes[..],
                };
                for key in keys {
                    client.write(txn, &key.to_le_bytes(), Some(&value)).unwrap();
                }
                client.commit(txn);
                Step::Committing(txn)
            }
            (Step::Committing(txn), Ok(ts)) => {
                client.end(txn);
                self.done.push(Done {
                    began_ns: self.began_ns,
                    ended_ns: now_ns,
                    ts,
                    read: self.read.clone(),
                });
                self.wake_ns = now_ns + job.rest_ns.max(1);
                Step::Resting
            }
        }
    }

    /// When it next acts without a step having ended, if that is after `now_ns`.
    pub fn alarm_ns(&self, now_ns: u64) -> Option<u64> {
        (self.wake_ns > now_ns).then_some(self.wake_ns)
    }

    #[track_caller]
    pub fn slowest_ns(&self) -> u64 {
        let spans = self.done.iter().map(|done| done.ended_ns - done.began_ns);
        spans.max().expect("it has committed something")
    }

    /// How many of its transactions are dated up to `ts`.
    pub fn commits_up_to(&self, ts: Timestamp) -> u64 {
        self.done.iter().filter(|done| done.ts <= ts).count() as u64
    }
}

impl Rig {
    /// Starts a job on a client of its own.
    pub fn spawn(&mut self, job: Job) -> WorkerId {
        let client = self.client();
        self.spawn_on(client, job)
    }

    pub fn spawn_on(&mut self, client: usize, job: Job) -> WorkerId {
        self.crowd.push(Worker {
            client,
            done: Vec::new(),
            job,
            step: Step::Resting,
            wake_ns: 0,
            began_ns: 0,
            read: Vec::new(),
            is_stopping: false,
        });
        WorkerId(self.crowd.len() - 1)
    }

    pub fn worker(&self, WorkerId(id): WorkerId) -> &Worker {
        &self.crowd[id]
    }

    /// Runs until a worker has committed `count` more transactions.
    pub fn await_commits(&mut self, id: WorkerId, count: usize) {
        let goal = self.worker(id).done.len() + count;
        self.run_until(|rig| rig.worker(id).done.len() >= goal);
    }

    /// Lets every worker finish its transaction, and begin no other.
    pub fn stop_workers(&mut self) {
        (self.crowd.iter_mut()).for_each(|worker| worker.is_stopping = true);
        self.run_until(|rig| (rig.crowd.iter()).all(|w| matches!(w.step, Step::Resting)));
    }
}
