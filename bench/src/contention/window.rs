//! How long a pattern runs, and the log of its operations.
//!
//! An operation that starves would win as soon as its rivals stopped, and so look quicker than it
//! is. Therefore nobody stops until every operation that began within the duration has ended.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use super::Party;
use crate::stopwatch::{SECOND_NS, Stopwatch, nanos};
use crate::{Error, Latencies, Result, Stop, host};

pub(super) struct Window<'a> {
    pub watch: Stopwatch,
    pub stop: &'a Stop,
    end_ns: u64,
    holds: AtomicUsize,
}

/// Keeps a window open until it is dropped.
pub(super) struct Hold<'a>(&'a AtomicUsize);

/// An operation that has begun.
pub(super) struct Operation<'a> {
    watch: Stopwatch,
    began_ns: u64,
    _hold: Option<Hold<'a>>,
}

/// The operations that have ended.
#[derive(Default)]
pub(super) struct Log {
    times: Latencies,
    failed: u64,
    /// The failures that may have committed.
    pub unknown: u64,
    /// When it came, and what it was.
    first_error: Option<(u64, String)>,
    last_end_ns: u64,
}

impl<'a> Window<'a> {
    pub fn open(duration: Duration, stop: &'a Stop) -> Self {
        Self {
            watch: Stopwatch::start(),
            stop,
            end_ns: nanos(duration),
            holds: 0.into(),
        }
    }

    pub fn hold(&self) -> Hold<'_> {
        self.holds.fetch_add(1, Ordering::Relaxed);
        Hold(&self.holds)
    }

    pub fn is_closed(&self) -> bool {
        let is_held = || self.holds.load(Ordering::Relaxed) > 0;
        self.stop.check().is_err() || (self.watch.elapsed_ns() >= self.end_ns && !is_held())
    }

    pub fn begin(&self) -> Operation<'_> {
        let began_ns = self.watch.elapsed_ns();
        Operation {
            watch: self.watch,
            began_ns,
            _hold: (began_ns < self.end_ns).then(|| self.hold()),
        }
    }

    /// Runs `operation` at least once, and until the window closes.
    pub fn repeat(&self, mut operation: impl FnMut() -> Result<()>) -> Log {
        let mut log = Log::default();
        loop {
            let began = self.begin();
            log.record(began, operation());
            if self.is_closed() {
                return log;
            }
        }
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Log {
    /// Ends an operation, and says whether it succeeded.
    pub fn record(&mut self, operation: Operation, result: Result<()>) -> bool {
        self.last_end_ns = operation.watch.elapsed_ns();
        self.times.record_ns(self.last_end_ns - operation.began_ns);
        let Err(error) = result else { return true };
        self.failed += 1;
        let is_unknown = matches!(error, Error::Client(kairos_client::Error::Unknown(_)));
        self.unknown += u64::from(is_unknown);
        (self.first_error).get_or_insert_with(|| (self.last_end_ns, error.to_string()));
        false
    }

    pub fn merged(logs: impl IntoIterator<Item = Self>) -> Self {
        let mut all = Self::default();
        for log in logs {
            all.times.merge(&log.times);
            all.failed += log.failed;
            all.unknown += log.unknown;
            all.first_error = all.first_error.into_iter().chain(log.first_error).min();
            all.last_end_ns = all.last_end_ns.max(log.last_end_ns);
        }
        all
    }

    pub fn successes(&self) -> u64 {
        self.times.count() - self.failed
    }

    pub fn party(&self) -> Party {
        let times = self.times.summary();
        Party {
            operations: times.count,
            failed: self.failed,
            first_error: self.first_error.clone().map(|(_, error)| error),
            per_s: per_second(self.successes(), self.last_end_ns),
            p50_us: times.p50_us,
            p99_us: times.p99_us,
            max_us: times.max_us,
        }
    }
}

pub(super) fn per_second(count: u64, elapsed_ns: u64) -> f64 {
    count as f64 * SECOND_NS as f64 / elapsed_ns.max(1) as f64
}

/// Runs `background` on a thread of its own while this one runs `foreground`.
pub(super) fn beside<B: Send, F>(
    background: impl FnOnce() -> B + Send,
    foreground: impl FnOnce() -> F,
) -> (B, F) {
    thread::scope(|scope| {
        let (background, foreground) = (scope.spawn(background), foreground());
        (host::join(background), foreground)
    })
}

/// Runs `work` for each of `count` indexes, each on a thread of its own.
pub(super) fn on_threads(count: usize, work: impl Fn(usize) -> Log + Sync) -> Vec<Log> {
    thread::scope(|scope| {
        let work = &work;
        let threads = Vec::from_iter((0..count).map(|index| scope.spawn(move || work(index))));
        threads.into_iter().map(host::join).collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_operation_that_outlasts_the_duration_keeps_its_rivals_going_and_is_counted() {
        let (stop, mut log) = (Stop::default(), Log::default());
        let mut window = Window::open(Duration::MAX, &stop);
        window.end_ns = window.watch.elapsed_ns();
        assert!(window.is_closed());

        let mut starving = window.begin();
        assert!(window.is_closed(), "one that begins late holds nothing");
        starving._hold = Some(window.hold());
        assert!(!window.is_closed());
        assert!(!log.record(starving, Err(Error::Failed("starved".into()))));
        assert!(window.is_closed());

        let party = Log::merged([window.repeat(|| Ok(())), log]).party();
        assert_eq!((party.operations, party.failed), (2, 1));
        assert_eq!(party.first_error.as_deref(), Some("starved"));

        let window = Window::open(Duration::MAX, &stop);
        assert!(window.begin()._hold.is_some());
    }
}
