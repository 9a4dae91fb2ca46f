//! Each step of a transaction, one at a time, beside what the fabric takes by itself.

mod floor;

use std::time::{Duration, Instant};

use kairos_client::{Client, Transaction};
use serde::Serialize;

use crate::control::progress;
use crate::workload::{Generator, Mix, Txn, Workload};
use crate::{Error, Latencies, Result, Setting, Stop, Summary, Testbed, host};

/// A key's second GET comes after this many others at most, so its address is still remembered.
const GET_BATCH: usize = 512;
/// The bounded-staleness transactions draw from this many keys, so that all are cached.
const CACHED_KEYS: u64 = 64;

/// One measurement.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The keys, which must have been [loaded](Testbed::load). Its mix is not used.
    pub workload: Workload,
    /// How often each step is timed.
    pub samples: u64,
    /// How long one step may take, if that ends it sooner.
    pub duration: Duration,
    /// The bound of the bounded-staleness transactions.
    pub staleness: Duration,
    /// Decides the keys.
    pub seed: u64,
}

/// The timings of one step.
#[derive(Clone, Debug, Serialize)]
pub struct Step {
    /// The percentiles.
    #[serde(flatten)]
    pub summary: Summary,
    /// Upper bounds in microseconds, which double, each with the count since the one before.
    pub histogram: Vec<(f64, u64)>,
    /// What a client did for it.
    #[serde(flatten)]
    pub work: Option<Work>,
}

/// A client's fabric operations for one step.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Work {
    /// One-sided reads, on average.
    pub reads: f64,
    /// The number of them that 99% of the samples kept to.
    pub reads_p99: u64,
    /// Messages sent, on average.
    pub sends: f64,
    /// The share of samples that committed with no message.
    pub local_commit_rate: f64,
}

/// The result.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What it ran on.
    #[serde(flatten)]
    pub setting: Setting,
    /// What it ran.
    pub workload: Workload,
    /// The client's core, if it was pinned.
    pub client_core: Option<usize>,
    /// Timing nothing. Every other step includes this.
    pub timer: Step,
    /// A message to a thread that only answers, if the cluster is on loopback.
    pub round_trip: Option<Step>,
    /// A ping of a node's worker, on a bare link.
    pub ping: Step,
    /// A one-sided read of a record's length from that node, if the fabric has them.
    pub read: Option<Step>,
    /// A GET of a key that the client has not read before.
    pub get_first: Step,
    /// A GET of a key whose address it remembers.
    pub get_remembered: Step,
    /// The commit of a read-only transaction.
    pub validate: Step,
    /// The commit of one blind write: its validation, and its shard's replication.
    pub replicate: Step,
    /// The commit of a read-write transaction.
    pub commit: Step,
    /// A whole read-only transaction, by a client with the default cache.
    pub read_only: Step,
    /// The same with no cache.
    pub read_only_uncached: Step,
    /// A whole bounded-staleness transaction on cached keys.
    pub bounded_staleness: Step,
}

#[derive(Default)]
struct Samples {
    latencies: Latencies,
    /// The one-sided reads of each sample that a client took.
    reads: Vec<u64>,
    sends: u64,
    local_commits: u64,
}

impl Samples {
    /// Times one call of a client's. One that meets a conflict is left out.
    fn take<T>(
        &mut self,
        client: &Client,
        call: impl FnOnce() -> kairos_client::Result<T>,
    ) -> Result<()> {
        let (before, start) = (client.stats(), Instant::now());
        let (outcome, latency) = (call(), start.elapsed());
        if !matches!(outcome, Err(kairos_client::Error::Conflict)) {
            outcome?;
            let after = client.stats();
            self.latencies.record(latency);
            self.reads.push(after.fabric_reads - before.fabric_reads);
            self.sends += after.fabric_sends - before.fabric_sends;
            self.local_commits += after.local_commits - before.local_commits;
        }
        Ok(())
    }

    fn into_step(mut self) -> Step {
        self.reads.sort_unstable();
        let mean = |sum: u64| sum as f64 / self.reads.len() as f64;
        let p99 = self.reads.get(self.reads.len() * 99 / 100);
        Step {
            summary: self.latencies.summary(),
            histogram: self.latencies.doubling_buckets(),
            work: p99.map(|&reads_p99| Work {
                reads: mean(self.reads.iter().sum()),
                reads_p99,
                sends: mean(self.sends),
                local_commit_rate: mean(self.local_commits),
            }),
        }
    }
}

struct Sampler<'a> {
    plan: &'a Plan,
    stop: &'a Stop,
    bar: indicatif::ProgressBar,
}

impl Sampler<'_> {
    /// Calls `sample` for a warm-up of a tenth, and then for the plan's count or time.
    fn repeat(&self, mut sample: impl FnMut(&mut Samples) -> Result<()>) -> Result<Step> {
        let mut samples = Samples::default();
        for divisor in [10, 1] {
            let end = Instant::now() + self.plan.duration / divisor;
            samples = Samples::default();
            for _ in 0..self.plan.samples.div_ceil(divisor.into()) {
                self.stop.check()?;
                sample(&mut samples)?;
                if Instant::now() >= end {
                    break;
                }
            }
        }
        self.bar.inc(1);
        Ok(samples.into_step())
    }

    /// Times a call that needs no client.
    fn time(&self, mut call: impl FnMut() -> Result<()>) -> Result<Step> {
        self.repeat(|samples| {
            let start = Instant::now();
            call().map(|()| samples.latencies.record(start.elapsed()))
        })
    }

    /// Draws a transaction for each sample.
    fn draw(
        &self,
        workload: &Workload,
        mut sample: impl FnMut(&mut Samples, &Txn) -> Result<()>,
    ) -> Result<Step> {
        // A step that replayed an earlier one's keys would find them in the processor's cache.
        let seed = self.plan.seed.wrapping_add(self.bar.position());
        let mut generator = Generator::new(workload, seed, 0, 1)?;
        let mut txn = generator.blank();
        self.repeat(|samples| {
            generator.fill(&mut txn);
            sample(samples, &txn)
        })
    }

    /// Times the first and the second GET of each key. The client must have read none.
    fn gets(&self, client: &Client) -> Result<[Step; 2]> {
        let keys = self.plan.workload.scattered_keys();
        let mut keys = keys.take(self.plan.samples as usize);
        let (mut passes, start) = (<[Samples; 2]>::default(), Instant::now());
        loop {
            let batch: Vec<_> = keys.by_ref().take(GET_BATCH).collect();
            for samples in &mut passes {
                for key in &batch {
                    self.stop.check()?;
                    let mut tx = client.begin();
                    samples.take(client, || tx.get(key))?;
                }
            }
            if batch.is_empty() || start.elapsed() >= 2 * self.plan.duration {
                self.bar.inc(2);
                return Ok(passes.map(Samples::into_step));
            }
        }
    }

    /// Times whole read-only transactions, retries included.
    fn read_only(&self, client: &Client, workload: &Workload) -> Result<Step> {
        self.draw(workload, |samples, txn| {
            samples.take(client, || {
                client.transact(|tx| tx.get_all(&txn.keys).map(drop))
            })
        })
    }

    /// The same on keys that have all been read often enough to be cached.
    fn cached(&self, client: &Client, workload: &Workload) -> Result<Step> {
        const PRIMING_READS: usize = 8;
        let keys: Vec<_> = workload.scattered_keys().collect();
        for _ in 0..PRIMING_READS {
            client.begin().get_all(&keys)?;
        }
        self.read_only(client, workload)
    }

    /// Times only the commit of what `prepare` has done.
    fn commits(
        &self,
        client: &Client,
        workload: &Workload,
        prepare: impl Fn(&mut Transaction, &Txn) -> kairos_client::Result<()>,
    ) -> Result<Step> {
        self.draw(workload, |samples, txn| {
            let mut tx = client.begin();
            prepare(&mut tx, txn)?;
            samples.take(client, || tx.commit())
        })
    }
}

/// Measures every step, from one thread.
pub fn run(testbed: &Testbed, plan: &Plan) -> Result<Report> {
    if plan.samples == 0 {
        return Err(Error::Settings("--samples must be above zero".into()));
    }
    let core = testbed.spare_cores(1)[0];
    host::on_core(core, || measure(testbed, plan, core))
}

fn measure(testbed: &Testbed, plan: &Plan, client_core: Option<usize>) -> Result<Report> {
    const STEPS: u64 = 12;
    let (stop, bar) = (&testbed.stop, progress("measuring", STEPS));
    let (sampler, value) = (Sampler { plan, stop, bar }, plan.workload.value());
    let [reading, writing] = [1.0, 0.0].map(|share| Workload {
        mix: Mix::read_only(share),
        ..plan.workload.clone()
    });
    let few = Workload {
        keys: CACHED_KEYS.max(reading.txn_keys as u64).min(reading.keys),
        read_zipf: 0.0,
        ..reading.clone()
    };
    let floor = floor::measure(testbed, &sampler, reading.record_bytes())?;
    let uncached = testbed.connect(Client::builder().cache_bytes(0))?;
    let cached = testbed.connect(Client::builder())?;
    let [get_first, get_remembered] = sampler.gets(&uncached)?;
    Ok(Report {
        setting: testbed.setting(&uncached),
        workload: plan.workload.clone(),
        client_core,
        timer: sampler.time(|| Ok(()))?,
        round_trip: floor.round_trip,
        ping: floor.ping,
        read: floor.read,
        get_first,
        get_remembered,
        read_only_uncached: sampler.read_only(&uncached, &reading)?,
        read_only: sampler.read_only(&cached, &reading)?,
        bounded_staleness: sampler.cached(&cached.with_staleness(plan.staleness), &few)?,
        validate: sampler.commits(&uncached, &reading, |tx, txn| {
            tx.get_all(&txn.keys).map(drop)
        })?,
        replicate: sampler.commits(&uncached, &writing, |tx, txn| tx.put(&txn.keys[0], &value))?,
        commit: sampler.commits(&uncached, &writing, |tx, txn| {
            tx.get_all(&txn.keys)?;
            txn.keys.iter().try_for_each(|key| tx.put(key, &value))
        })?,
    })
}
