//! The handle that callers hold.

use std::fmt;
use std::hint::black_box;
use std::io::{PipeWriter, Write};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use crate::sampler::{self, Shared, Spawn};
use crate::{Config, Error, Reading, Reference, Source, Status, sys};

/// A source of time with an error bound. Clones, and clocks opened with equal settings, share
/// one background sampler, which ends with the last of them. It does not survive `fork`.
#[derive(Clone)]
pub struct Clock {
    shared: Arc<Shared>,
    /// The kernel clock that the published line is a function of.
    base: libc::clockid_t,
    owner: Arc<Owner>,
}

struct Owner {
    config: Config,
    shared: Arc<Shared>,
    keep_alive: PipeWriter,
    process: u32,
}

/// The samplers that are running. Some drivers ration reads, so a process with many clients must
/// not sample once for each. A forked child has none of their threads, and needs a set of its own.
#[derive(Default)]
pub struct Samplers(Mutex<Vec<Weak<Owner>>>);

static SAMPLERS: Samplers = Samplers(Mutex::new(Vec::new()));

fn spawn_plainly(name: &str, work: Box<dyn FnOnce() + Send>) -> std::io::Result<()> {
    let builder = std::thread::Builder::new().name(name.into());
    builder.spawn(work).map(drop)
}

impl Samplers {
    fn find_or_start(&self, config: &Config, spawn: Spawn) -> Result<Arc<Owner>, Error> {
        let mut open = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|owner| owner.strong_count() > 0);
        let mut owners = open.iter().filter_map(Weak::upgrade);
        if let Some(owner) = owners.find(|owner| owner.config == *config) {
            return Ok(owner);
        }
        let (shared, keep_alive) = sampler::start(config, spawn)?;
        let owner = Arc::new(Owner {
            config: config.clone(),
            shared,
            keep_alive,
            process: std::process::id(),
        });
        open.push(Arc::downgrade(&owner));
        Ok(owner)
    }
}

impl Drop for Owner {
    /// Closing the pipe would not end the threads while a forked child has a copy of it.
    fn drop(&mut self) {
        if self.process == std::process::id() {
            let _ = self.keep_alive.write(&[0]);
        }
    }
}

/// The cost of a call, in nanoseconds.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct ReadCost {
    /// [`Clock::now`].
    pub now_ns: f64,
    /// `clock_gettime(CLOCK_MONOTONIC)`.
    pub monotonic_ns: f64,
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Clock")
            .field(&self.owner.config.source)
            .finish()
    }
}

impl Clock {
    /// Opens the source, without waiting for ptp4l. It tells the time at once, but a PHC is
    /// untrusted until it is [settled](Self::wait_settled).
    pub fn open(config: &Config) -> Result<Self, Error> {
        Self::open_in(&SAMPLERS, spawn_plainly, config)
    }

    /// Like [`Self::open`], but shares a sampler only with the clocks of `samplers`, and starts
    /// its threads by `spawn`.
    pub fn open_in(samplers: &Samplers, spawn: Spawn, config: &Config) -> Result<Self, Error> {
        let owner = samplers.find_or_start(config, spawn)?;
        let base = match config.source {
            Source::System => libc::CLOCK_MONOTONIC,
            _ => libc::CLOCK_MONOTONIC_RAW,
        };
        Ok(Self {
            shared: owner.shared.clone(),
            base,
            owner,
        })
    }

    /// The time, with no system call and no lock.
    #[inline]
    pub fn now(&self) -> Reading {
        let monotonic_ns = sys::clock_ns(self.base);
        self.shared.line.load().at(monotonic_ns)
    }

    /// What the bound is relative to, with no lock and no allocation.
    ///
    /// It changes only with [`Reading::generation`], and is never older than a reading taken before
    /// this call. So a caller may keep it until a reading has another generation.
    pub fn reference(&self) -> Reference {
        self.shared.line.reference()
    }

    /// The clock's state and the reason for it. This locks and allocates.
    pub fn status(&self) -> Status {
        let report = self.shared.report().clone();
        let now = report.verdict.line.at(sys::clock_ns(self.base));
        Status {
            source: self.owner.config.source.clone(),
            device: report.device,
            now_ns: now.time_ns,
            error_ns: now.error_ns,
            synchronized: now.trusted && now.error_ns.is_some(),
            trusted: now.trusted,
            generation: now.generation,
            reference: report.verdict.reference,
            reason: report.verdict.reason,
            timescale: report.verdict.timescale,
            ioctl: report.ioctl,
            device_reads: report.device_reads,
            ptp4l: report.ptp4l,
        }
    }

    /// Waits for the first verdict, good or bad. False if `timeout` passed first.
    ///
    /// The system clock takes some 10 ms and a PHC 50 ms; each silent ptp4l socket adds a second.
    pub fn wait_settled(&self, timeout: Duration) -> bool {
        let (report, _) = (self.shared.settled)
            .wait_timeout_while(self.shared.report(), timeout, |report| {
                !report.verdict.settled
            })
            .unwrap_or_else(PoisonError::into_inner);
        report.verdict.settled
    }

    /// Measures [`now`](Self::now) against `clock_gettime`, for a few milliseconds.
    pub fn read_cost(&self) -> ReadCost {
        const CALLS: u32 = 500;
        fn batch_ns<T>(call: impl Fn() -> T) -> f64 {
            let start = Instant::now();
            for _ in 0..CALLS {
                black_box(&call());
            }
            start.elapsed().as_nanos() as f64 / f64::from(CALLS)
        }
        // The best of many short, alternating batches is one that nothing interrupted.
        let (mut now_ns, mut monotonic_ns) = (f64::INFINITY, f64::INFINITY);
        for _ in 0..100 {
            now_ns = now_ns.min(batch_ns(|| self.now()));
            monotonic_ns = monotonic_ns.min(batch_ns(|| sys::clock_ns(libc::CLOCK_MONOTONIC)));
        }
        ReadCost {
            now_ns,
            monotonic_ns,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_clocks_with_equal_settings_share_a_sampler() {
        let [a, b, c] = [1, 1, 2].map(|ns| {
            let config = Config {
                stated_error: Some(Duration::from_nanos(ns)),
                ..Config::default()
            };
            Clock::open(&config).unwrap()
        });
        assert!(Arc::ptr_eq(&a.shared, &b.shared));
        assert_eq!((b.now().error_ns, c.now().error_ns), (Some(1), Some(2)));
    }

    #[test]
    fn the_sampler_ends_with_the_last_clone() {
        let config = Config {
            stated_error: Some(Duration::ZERO),
            ..Config::default()
        };
        let first = Clock::open(&config).unwrap();
        let (second, shared) = (first.clone(), Arc::downgrade(&first.shared));
        let deadline = Instant::now() + Duration::from_secs(60);
        let wait_for = |condition: &dyn Fn() -> bool| {
            while !condition() {
                assert!(Instant::now() < deadline);
                std::thread::sleep(Duration::from_millis(5));
            }
        };
        drop(first);
        let line = second.shared.line.load();
        wait_for(&|| second.shared.line.load() != line);
        drop(second);
        wait_for(&|| shared.strong_count() == 0);
    }
}
