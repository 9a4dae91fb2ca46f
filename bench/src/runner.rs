//! Client threads that run a workload, and what they count.

use std::cell::RefCell;
use std::thread;
use std::time::{Duration, Instant};

use kairos_client::{Builder, Client, Stats};
use kairos_rdma::Counters;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;

use crate::lanes::{self, Alarm};
use crate::workload::{Generator, Kind, Mix, Txn, Workload};
use crate::{Error, Latencies, Result, Stop, Testbed, host};

/// How many transactions one lane may run while the others wait.
const PASS_EVERY: u64 = 16;

/// The clients of a run.
#[derive(Clone, Debug)]
pub struct Clients {
    /// Threads, each with a client of its own.
    pub count: usize,
    /// The settings of each, such as its cache.
    pub builder: Builder,
    /// How old the reads of a read-only transaction may be.
    pub staleness: Option<Duration>,
    /// Decides the transactions.
    pub seed: u64,
}

/// How hard, and for how long, the clients work.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// No transaction starts after this long.
    pub duration: Duration,
    /// The most transactions that a client has open.
    pub in_flight: usize,
    /// Poisson arrivals a second over all clients. Without it, each end starts another.
    pub rate: Option<u64>,
}

/// What was counted in one run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    /// Until the last transaction ended, and no less than the run's duration.
    pub elapsed: Duration,
    pub read_only: Latencies,
    pub read_write: Latencies,
    pub commits_each_second: Vec<u64>,
    /// Runs of a transaction, whatever became of them.
    pub attempts: u64,
    /// Commit attempts that the clients repeated by themselves.
    pub retries: u64,
    pub failed: u64,
    pub failure: Option<kairos_client::Error>,
    /// Arrivals that were still queued at the end.
    pub unstarted: u64,
    pub absent_reads: u64,
    pub inserted: u64,
    pub reads: u64,
    pub hits: u64,
    pub stale_hits: u64,
    pub local_commits: u64,
    pub ops: Counters,
}

impl Tally {
    pub fn committed(&self) -> u64 {
        self.read_only.count() + self.read_write.count()
    }

    pub fn committed_per_s(&self) -> f64 {
        self.committed() as f64 / self.elapsed.as_secs_f64()
    }

    fn count_commit(&mut self, txn: &Txn, latency: Duration, second: u64) {
        match txn.kind.writes() {
            true => self.read_write.record(latency),
            false => self.read_only.record(latency),
        }
        if txn.kind == Kind::Insert {
            self.inserted += txn.keys.len() as u64;
        }
        self.count_in_second(second as usize, 1);
    }

    fn count_in_second(&mut self, second: usize, commits: u64) {
        if second >= self.commits_each_second.len() {
            self.commits_each_second.resize(second + 1, 0);
        }
        self.commits_each_second[second] += commits;
    }

    fn count_client(&mut self, before: Stats, after: Stats) {
        let ops = |stats: Stats| Counters {
            reads: stats.fabric_reads,
            writes: 0,
            sends: stats.fabric_sends,
            doorbells: stats.doorbells,
            completions: stats.completions,
            bytes_sent: stats.bytes_sent,
            bytes_read: stats.bytes_read,
        };
        self.ops = ops(after) - ops(before);
        self.retries = after.retries - before.retries;
        self.reads = after.reads - before.reads;
        self.hits = after.hits - before.hits;
        self.stale_hits = after.stale_hits - before.stale_hits;
        self.local_commits = after.local_commits - before.local_commits;
    }

    fn merge(&mut self, other: Self) {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.read_only.merge(&other.read_only);
        self.read_write.merge(&other.read_write);
        for (second, &commits) in other.commits_each_second.iter().enumerate() {
            self.count_in_second(second, commits);
        }
        self.attempts += other.attempts;
        self.retries += other.retries;
        self.failed += other.failed;
        self.failure = other.failure.or(self.failure.take());
        self.unstarted += other.unstarted;
        self.absent_reads += other.absent_reads;
        self.inserted += other.inserted;
        self.reads += other.reads;
        self.hits += other.hits;
        self.stale_hits += other.stale_hits;
        self.local_commits += other.local_commits;
        self.ops += other.ops;
    }
}

/// Connected clients, whose caches stay warm from one run to the next.
pub(crate) struct Runner {
    threads: Vec<ClientThread>,
    stop: Stop,
}

struct ClientThread {
    client: Client,
    core: Option<usize>,
    generator: RefCell<Generator>,
    arrivals_seed: u64,
}

/// The instants at which an open loop means to start its transactions.
struct Arrivals {
    rng: SmallRng,
    mean_gap_s: f64,
    last_s: f64,
}

impl Arrivals {
    fn next(&mut self) -> Duration {
        self.last_s += self.mean_gap_s * self.rng.sample::<f64, _>(Exp1);
        Duration::from_secs_f64(self.last_s)
    }
}

impl Runner {
    pub fn connect(testbed: &Testbed, workload: &Workload, clients: &Clients) -> Result<Self> {
        let connect = |(stream, core)| {
            let generator = Generator::new(workload, clients.seed, stream, clients.count)?;
            // The client's background thread inherits the core.
            let client = host::on_core(core, || testbed.connect(clients.builder.clone()))?;
            let relaxed = clients.staleness.map(|bound| client.with_staleness(bound));
            Ok(ClientThread {
                client: relaxed.unwrap_or(client),
                core,
                generator: generator.into(),
                arrivals_seed: !clients.seed ^ (stream as u64).rotate_right(20),
            })
        };
        let cores = testbed.spare_cores(clients.count).into_iter().enumerate();
        Ok(Self {
            threads: cores.map(connect).collect::<Result<_>>()?,
            stop: testbed.stop.clone(),
        })
    }

    pub fn first_client(&self) -> &Client {
        &self.threads[0].client
    }

    pub fn cores(&self) -> Vec<Option<usize>> {
        self.threads.iter().map(|thread| thread.core).collect()
    }

    pub fn set_mix(&mut self, mix: Mix) {
        for thread in &mut self.threads {
            thread.generator.get_mut().set_mix(mix);
        }
    }

    /// Runs until the time is up and every transaction has ended.
    pub fn run(&mut self, pace: Pace) -> Result<Tally> {
        let (start, stop, count) = (Instant::now(), &self.stop, self.threads.len());
        thread::scope(|scope| {
            let running: Vec<_> = (self.threads.iter_mut())
                .map(|thread| scope.spawn(move || thread.run(start, pace, count, stop)))
                .collect();
            let mut total = Tally::default();
            for thread in running {
                total.merge(host::join(thread)?);
            }
            Ok(total)
        })
    }
}

impl ClientThread {
    fn run(&mut self, start: Instant, pace: Pace, threads: usize, stop: &Stop) -> Result<Tally> {
        host::pin(self.core);
        self.arrivals_seed = self.arrivals_seed.wrapping_add(1);
        let arrivals = pace.rate.map(|rate| {
            RefCell::new(Arrivals {
                rng: SmallRng::seed_from_u64(self.arrivals_seed),
                mean_gap_s: threads as f64 / rate as f64,
                last_s: 0.0,
            })
        });
        let (before, tally) = (self.client.stats(), RefCell::new(Tally::default()));
        let value = self.generator.borrow().workload().value();
        let end = start + pace.duration;
        let last_second = (pace.duration.saturating_sub(Duration::from_nanos(1))).as_secs();
        lanes::run(pace.in_flight, stop, async |alarm: &Alarm| {
            let mut txn = self.generator.borrow().blank();
            let mut ended = None;
            for turn in 1u64.. {
                // A transaction that needs no message never yields by itself.
                if turn.is_multiple_of(PASS_EVERY) {
                    alarm.pass().await;
                    ended = None;
                }
                self.generator.borrow_mut().fill(&mut txn);
                let due = arrivals.as_ref().map(|all| start + all.borrow_mut().next());
                if let Some(due) = due {
                    alarm.until(due.min(end)).await;
                }
                // Beside the wait for other lanes, the time since the last one's end is nothing.
                let is_prompt = due.is_none() && pace.in_flight > 1;
                let now = ended.take().filter(|_| is_prompt);
                let now = now.unwrap_or_else(Instant::now);
                let is_owed = due.is_some_and(|due| due < end);
                // However late its thread is, a lane runs its first transaction.
                if now >= end && (turn > 1 || (due.is_some() && !is_owed)) {
                    tally.borrow_mut().unstarted += u64::from(is_owed);
                    break;
                }
                if self.transact(&txn, &value, &tally).await? {
                    let (began, now) = (due.unwrap_or(now), Instant::now());
                    ended = Some(now);
                    let second = (now - start).as_secs().min(last_second);
                    tally.borrow_mut().count_commit(&txn, now - began, second);
                }
            }
            Ok(())
        })?;
        let mut tally = tally.into_inner();
        tally.elapsed = start.elapsed();
        tally.count_in_second(last_second as usize, 0);
        tally.count_client(before, self.client.stats());
        if let Some(Arrivals {
            mean_gap_s, last_s, ..
        }) = arrivals.map(RefCell::into_inner)
        {
            tally.unstarted += ((pace.duration.as_secs_f64() - last_s) / mean_gap_s) as u64;
        }
        Ok(tally)
    }

    /// Returns whether it committed. A failure that may pass, as in a failover, is only counted.
    async fn transact(&self, txn: &Txn, value: &[u8], tally: &RefCell<Tally>) -> Result<bool> {
        use kairos_client::Error::{Conflict, Unavailable, Unknown};
        let outcome = self.client.transact_async(async |tx| {
            tally.borrow_mut().attempts += 1;
            let mut absent = 0;
            if txn.kind.reads() {
                let values = tx.get_all(&txn.keys).await?;
                absent = values.iter().filter(|value| value.is_none()).count();
            }
            if txn.kind.writes() {
                txn.keys.iter().try_for_each(|key| tx.put(key, value))?;
            }
            Ok(absent as u64)
        });
        let (outcome, mut tally) = (outcome.await, tally.borrow_mut());
        match outcome {
            Ok(absent) => {
                tally.absent_reads += absent;
                Ok(true)
            }
            Err(failure @ (Conflict | Unavailable(_) | Unknown(_))) => {
                tally.failed += 1;
                tally.failure = Some(failure);
                Ok(false)
            }
            Err(error) => Err(Error::Client(error)),
        }
    }
}
