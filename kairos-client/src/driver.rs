//! Who polls the fabric.
//!
//! Handing a reply from one thread to another takes longer than a whole transaction, so one of
//! those who wait does the polling, and wakes the others. A background thread takes over when an
//! async task has waited too long to spin, or when nobody has polled for a while.

use std::cell::RefCell;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use kairos_core::client::Handle;
use kairos_rdma::{Idler, Polling};

use crate::engine::Engine;
use crate::locked::Locked;
use crate::shared::Shared;
use crate::waiters::Driver;

const SLEEP_MAX: Duration = Duration::from_secs(1);
/// So many queued steps start without waiting for the next turn, so that the servers work on them
/// while the application queues more.
const QUEUED_MAX: usize = 64;

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

thread_local! {
    static IDLER: RefCell<Idler> = RefCell::new(Idler::default());
    static UNPARK: Waker = Arc::new(Unpark(thread::current())).into();
}

/// Where a task stands with its step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Over,
    ForWaker,
    /// It must call [`Shared::go_on_driving`].
    Driving {
        busy: bool,
    },
}

impl Shared {
    #[inline]
    fn interrupt_sleep(&self, engine: &mut Engine) {
        if std::mem::take(&mut engine.waiters.asleep) {
            self.sleeper.wake();
        }
    }

    /// Sleeps until something arrives or a timer is due, unless there is work already.
    pub fn sleep<'a>(&'a self, mut engine: Locked<'a>) -> Locked<'a> {
        if !engine.links.arm() {
            return engine;
        }
        engine.waiters.asleep = true;
        let timeout = engine
            .coordinator
            .idle_ns()
            .map_or(SLEEP_MAX, Duration::from_nanos);
        drop(engine);
        self.sleeper.sleep(timeout.min(SLEEP_MAX));
        self.lock()
    }

    /// Blocks until the step that `txn` has just started is over.
    pub fn wait<'a>(&'a self, mut engine: Locked<'a>, txn: Handle) -> Locked<'a> {
        if !engine.is_over(txn) {
            engine.push();
        }
        if engine.is_over(txn) {
            return engine;
        }
        self.interrupt_sleep(&mut engine);
        engine.turn();
        while !engine.is_over(txn) && engine.waiters.driver == Driver::Thread {
            UNPARK.with(|waker| engine.waiters.register(txn, waker));
            drop(engine);
            thread::park();
            engine = self.lock();
        }
        if !engine.is_over(txn) {
            engine.waiters.forget(txn);
            engine.waiters.driver = Driver::Thread;
            let (mut busy, is_bulk) = (true, engine.coordinator.is_scanning(txn));
            while !engine.is_over(txn) {
                drop(engine);
                let tired = (is_bulk && !busy) || idle(self.origin.polling, busy);
                engine = self.lock();
                if tired && !engine.is_over(txn) {
                    engine = self.sleep(engine);
                }
                busy = engine.turn();
            }
            engine.waiters.driver = Driver::Nobody;
        }
        engine.waiters.leave(txn);
        engine
    }

    /// Begins to wait, without blocking, for the step that `txn` has just started. Its reads and
    /// messages stay queued until the next turn, so that those of many tasks are made together.
    #[inline(always)]
    pub fn begin_wait(&self, engine: &mut Engine, txn: Handle, cx: &Context<'_>) -> Wait {
        if engine.waiters.is_empty() || engine.coordinator.queued() >= QUEUED_MAX {
            engine.push();
        }
        if engine.is_over(txn) {
            engine.waiters.leave(txn);
            return Wait::Over;
        }
        self.interrupt_sleep(engine);
        engine.waiters.register(txn, cx.waker());
        if !matches!(engine.waiters.driver, Driver::Nobody | Driver::Background) {
            return Wait::ForWaker;
        }
        engine.waiters.driver = Driver::Task(txn);
        Wait::Driving { busy: true }
    }

    /// Polls for the end of a step, after [`Shared::begin_wait`].
    #[inline(always)]
    pub fn poll_wait(&self, engine: &mut Engine, txn: Handle, cx: &Context<'_>) -> Wait {
        let wait = match engine.is_over(txn) {
            true => Wait::Over,
            false => drive_or_wait(engine, txn, cx),
        };
        if wait == Wait::Over {
            engine.waiters.leave(txn);
        }
        wait
    }

    /// Has a task that drives polled again, or hands over to the background thread if it is time to
    /// sleep. The engine must not be locked.
    pub fn go_on_driving(&self, txn: Handle, busy: bool, cx: &Context<'_>) {
        if !idle(self.origin.polling, busy) {
            return cx.waker().wake_by_ref();
        }
        let waiters = &mut self.lock().waiters;
        if waiters.driver == Driver::Task(txn) {
            waiters.driver = Driver::Background;
            waiters.rouse_background();
        }
    }
}

fn drive_or_wait(engine: &mut Engine, txn: Handle, cx: &Context<'_>) -> Wait {
    let driver = engine.waiters.driver;
    let mut wait = Wait::ForWaker;
    if driver == Driver::Nobody || driver == Driver::Task(txn) {
        engine.waiters.forget(txn);
        let busy = engine.turn();
        if engine.is_over(txn) {
            return Wait::Over;
        }
        (engine.waiters.driver, wait) = (Driver::Task(txn), Wait::Driving { busy });
    }
    engine.waiters.register(txn, cx.waker());
    wait
}

/// Spins or yields once after a round without work, and returns whether it is time to sleep.
fn idle(polling: Polling, busy: bool) -> bool {
    // A transaction can run from another thread-local's destructor.
    let idled = IDLER.try_with(|idler| {
        let mut idler = idler.borrow_mut();
        idler.set_polling(polling);
        if busy {
            idler.reset();
        }
        !busy && idler.idle()
    });
    idled.unwrap_or(true)
}
