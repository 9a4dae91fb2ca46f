//! The handle that callers hold.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::line::{Line, LineCell, fixed};
use crate::{Config, Error, Reading, Source, Status, Timescale, sys};

/// A source of time with an error bound.
#[derive(Clone)]
pub struct Clock {
    line: Arc<LineCell>,
}

/// The mean cost of a call, in nanoseconds.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct ReadCost {
    /// [`Clock::now`].
    pub now_ns: f64,
    /// `clock_gettime(CLOCK_MONOTONIC)`.
    pub monotonic_ns: f64,
}

impl Clock {
    /// Opens the source. Only the system clock is supported so far.
    pub fn open(config: &Config) -> Result<Self, Error> {
        if config.source != Source::System {
            return Err(Error::Sampler(std::io::ErrorKind::Unsupported.into()));
        }
        let line = Arc::new(LineCell::default());
        line.store(&Line {
            monotonic_ns: sys::clock_ns(libc::CLOCK_MONOTONIC_COARSE),
            time_ns: sys::clock_ns(libc::CLOCK_REALTIME_COARSE),
            error_ns: config.stated_error.map(|error| error.as_nanos() as u64),
            skew: fixed(0.0),
            trusted: true,
            ..Line::default()
        });
        Ok(Self { line })
    }

    /// The time, with no system call and no lock.
    #[inline]
    pub fn now(&self) -> Reading {
        self.line.load().at(sys::clock_ns(libc::CLOCK_MONOTONIC))
    }

    /// The clock's state and the reason for it.
    pub fn status(&self) -> Status {
        let now = self.now();
        Status {
            source: Source::System,
            device: None,
            now_ns: now.time_ns,
            error_ns: now.error_ns,
            synchronized: now.error_ns.is_some(),
            trusted: now.trusted,
            generation: now.generation,
            reason: "only a stated error bounds the system clock".into(),
            timescale: Timescale::Utc,
            ioctl: None,
            device_reads: 0,
            ptp4l: None,
        }
    }

    /// Waits for the first verdict, good or bad. False if `timeout` passed first.
    pub fn wait_settled(&self, _timeout: Duration) -> bool {
        true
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
