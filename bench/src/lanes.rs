//! Runs several futures on one thread, with alarms far finer than a general executor's timers.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread, ThreadId};
use std::time::{Duration, Instant};

use crate::{Result, Stop};

/// A sleep may overrun by about this much, so the end of a wait is spent polling.
const SLEEP_SLACK: Duration = Duration::from_micros(200);
/// How soon a request to stop is noticed.
const SLEEP_MAX: Duration = Duration::from_millis(50);

/// Lets one lane wait for an instant.
#[derive(Default)]
pub(crate) struct Alarm(Cell<Option<Instant>>);

impl Alarm {
    pub async fn until(&self, instant: Instant) {
        poll_fn(|_| {
            self.0.set((Instant::now() < instant).then_some(instant));
            self.0.get().map_or(Poll::Ready(()), |_| Poll::Pending)
        })
        .await;
    }

    /// Lets the other lanes have a turn.
    pub async fn pass(&self) {
        let mut passed = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut passed, true) {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }
}

thread_local! {
    /// This thread, if it runs lanes. It is cheaper to ask than `thread::current`.
    static RUNNING: Cell<Option<ThreadId>> = const { Cell::new(None) };
}

struct Flag {
    woken: AtomicBool,
    thread: Thread,
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        // The lanes' own thread looks at every flag again before it parks.
        if RUNNING.get() != Some(self.thread.id()) {
            self.thread.unpark();
        }
    }
}

/// Runs `count` calls of `lane` at once, until all have ended or one has failed.
pub(crate) fn run(
    count: usize,
    stop: &Stop,
    lane: impl AsyncFn(&Alarm) -> Result<()>,
) -> Result<()> {
    let alarms: Vec<_> = (0..count).map(|_| Alarm::default()).collect();
    RUNNING.set(Some(thread::current().id()));
    let start = |alarm| {
        let (woken, thread) = (AtomicBool::new(true), thread::current());
        let flag = Arc::new(Flag { woken, thread });
        let waker = Waker::from(Arc::clone(&flag));
        (Box::pin(lane(alarm)), flag, waker, alarm)
    };
    let mut lanes: Vec<_> = alarms.iter().map(start).collect();
    while !lanes.is_empty() {
        stop.check()?;
        let (mut now, mut rest, mut at) = (None, SLEEP_MAX, 0);
        while let Some((future, flag, waker, alarm)) = lanes.get_mut(at) {
            let wait = (alarm.0.get()).map(|due| due - *now.get_or_insert_with(Instant::now));
            let woken =
                flag.woken.load(Ordering::Relaxed) && flag.woken.swap(false, Ordering::Acquire);
            at += 1;
            if !woken && wait != Some(Duration::ZERO) {
                rest = rest.min(wait.unwrap_or(SLEEP_MAX));
                continue;
            }
            rest = Duration::ZERO;
            if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(waker)) {
                result?;
                at -= 1;
                drop(lanes.swap_remove(at));
            }
        }
        if rest > SLEEP_SLACK {
            thread::park_timeout(rest - SLEEP_SLACK);
        } else if !rest.is_zero() {
            thread::yield_now();
        }
    }
    Ok(())
}
