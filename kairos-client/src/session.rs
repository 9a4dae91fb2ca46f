//! What the blocking and the async transaction have in common.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use kairos_core::client::{Coordinator, Handle, Mode};

use crate::connection::Connection;
use crate::driver::Wait;
use crate::engine::Engine;
use crate::pool::{self, Connector};
use crate::shared::Shared;
use crate::step::{Plain, Step};
use crate::{Commit, Error, Result};

/// An open transaction. Dropping it aborts it, unless its commit is already out.
pub(crate) struct Session {
    /// An error if it began in a forked child that could not start its connection.
    connection: Result<Arc<Connection>, Box<Error>>,
    seat: Seat,
    /// Whether this run may have been validated early, and so need no step to commit.
    may_be_validated: bool,
    /// Whether the last step failed because the cluster did.
    is_cut_off: bool,
    /// When conflicts stop being retried. The first one sets it.
    deadline_ns: Option<u64>,
}

/// What a session has of its engine.
struct Seat {
    mode: Mode,
    /// `None` until the first call that needs the engine, and again once it has ended.
    txn: Option<Handle>,
}

impl Seat {
    #[inline]
    fn txn(&mut self, connection: &Connection, engine: &mut Engine) -> Handle {
        *self.txn.get_or_insert_with(|| {
            let open = engine.coordinator.open_transactions();
            if engine.crowding.note_begin(open) {
                connection.is_crowded.store(true, Ordering::Relaxed);
            }
            engine.coordinator.begin(self.mode)
        })
    }
}

/// Asked anew whenever the application has run, since it may have forked.
#[inline]
fn reach(connection: &Result<Arc<Connection>, Box<Error>>) -> Result<(&Connection, &Shared)> {
    let connection = connection.as_ref().map_err(|error| copy_of(error))?;
    Ok((connection, connection.shared()?))
}

#[cold]
fn copy_of(error: &Error) -> Error {
    error.clone()
}

#[inline]
fn finish<S: Step>(engine: &Engine, txn: Handle, step: &S) -> Result<S::Output> {
    let result = engine.coordinator.poll(txn).expect("the step is over");
    let commit = result.map_err(|failure| engine.explain(txn, failure))?;
    let commit = Commit {
        timestamp_ns: commit.ts.0,
        strict: commit.strict,
    };
    Ok(step.finish(&engine.coordinator, txn, commit))
}

impl Session {
    #[inline]
    pub fn new(connector: &Connector, mode: Mode) -> Self {
        let connection = connector.pool().map(|pool| pool.for_this_thread());
        Self {
            connection: connection.cloned().map_err(Box::new),
            seat: Seat { mode, txn: None },
            may_be_validated: matches!(mode, Mode::Early | Mode::Guess(_)),
            is_cut_off: false,
            deadline_ns: None,
        }
    }

    /// Tells the coordinator now, and not with the first step.
    pub fn begun(mut self) -> Self {
        _ = self.with_engine(|_, _| ());
        self
    }

    #[inline(always)]
    fn with_engine<T>(&mut self, act: impl FnOnce(&mut Engine, Handle) -> T) -> Result<T> {
        let (connection, shared) = reach(&self.connection)?;
        let mut engine = shared.lock();
        let txn = self.seat.txn(connection, &mut engine);
        Ok(act(&mut engine, txn))
    }

    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.may_be_validated = false;
        self.with_engine(|engine, txn| {
            let written = engine.coordinator.write(txn, key, value);
            written.map_err(|failure| engine.explain(txn, failure))
        })?
    }

    #[inline]
    fn note<T>(&mut self, result: Result<T>) -> Result<T> {
        self.is_cut_off = matches!(result, Err(Error::Unavailable(_) | Error::Restarted));
        if self.is_cut_off {
            pool::return_to_first();
        }
        result
    }

    #[inline]
    pub fn run<S: Step>(&mut self, step: S) -> Result<S::Output> {
        let result = reach(&self.connection).and_then(|(connection, shared)| {
            let mut engine = shared.lock();
            let txn = self.seat.txn(connection, &mut engine);
            (step.start(&mut engine, txn)).map_err(|failure| engine.explain(txn, failure))?;
            finish(&shared.wait(engine, txn), txn, &step)
        });
        self.note(result)
    }

    #[inline]
    pub fn run_async<S: Step>(&mut self, step: S) -> Running<'_, S> {
        Running {
            session: self,
            step,
            is_waiting: false,
        }
    }

    /// Commits and ends a run that has been validated early, if it has nothing to wait for.
    #[inline]
    pub fn commit_at_once(&mut self) -> bool {
        let commit = |engine: &mut Engine, txn| {
            let commit = engine.coordinator.commit_at_once(txn);
            commit.inspect(|_| engine.coordinator.end(txn)).is_some()
        };
        let has_ended = self.may_be_validated && matches!(self.with_engine(commit), Ok(true));
        if has_ended {
            self.seat.txn = None;
        }
        has_ended
    }

    /// The step that ends one run of a closure: a commit, or a check of what led it to fail.
    /// There is none if it failed because the cluster did.
    pub fn conclusion(&self, succeeded: bool) -> Option<Plain> {
        match (succeeded, self.is_cut_off) {
            (true, _) => Some(Plain(Coordinator::commit)),
            (false, true) => None,
            (false, false) => Some(Plain(Coordinator::verify)),
        }
    }

    /// The step that prepares another run, if `concluded` calls for one and there is time.
    pub fn retry(&mut self, concluded: &Result<Commit>) -> Option<Plain> {
        if !matches!(concluded, Err(Error::Conflict)) {
            return None;
        }
        let (_, shared) = reach(&self.connection).ok()?;
        let now_ns = shared.family.clock.now().monotonic_ns;
        let timeout_ns = shared.origin.config.timeout_ns;
        let deadline_ns = *self.deadline_ns.get_or_insert(now_ns + timeout_ns);
        (now_ns < deadline_ns).then_some(Plain(Coordinator::rerun))
    }

    fn end(&mut self) {
        _ = self.with_engine(|engine, txn| {
            let must_announce = engine.coordinator.must_announce_end(txn);
            engine.coordinator.end(txn);
            if must_announce {
                // Others may be waiting on what it has staged or reserved.
                engine.waiters.leave(txn);
                engine.turn();
            }
        });
    }
}

impl Drop for Session {
    #[inline]
    fn drop(&mut self) {
        if self.seat.txn.is_some() {
            self.end();
        }
    }
}

/// A step as a future. It starts when it is first polled.
pub(crate) struct Running<'a, S> {
    session: &'a mut Session,
    step: S,
    is_waiting: bool,
}

/// Nothing here is ever pinned.
impl<S> Unpin for Running<'_, S> {}

impl<S: Step> Running<'_, S> {
    #[inline(always)]
    fn advance(&mut self, cx: &Context<'_>) -> Poll<Result<S::Output>> {
        let (connection, shared) = match reach(&self.session.connection) {
            Ok(reached) => reached,
            Err(_) if S::MAY_COMMIT && self.is_waiting => {
                let cause = "it was under way at a fork, and only the parent process learns how \
                             it ends";
                return Poll::Ready(Err(Error::Unknown(cause.into())));
            }
            Err(error) => return Poll::Ready(Err(error)),
        };
        let mut engine = shared.lock();
        let txn = self.session.seat.txn(connection, &mut engine);
        let wait = if self.is_waiting {
            shared.poll_wait(&mut engine, txn, cx)
        } else {
            (self.step.start(&mut engine, txn)).map_err(|failure| engine.explain(txn, failure))?;
            shared.begin_wait(&mut engine, txn, cx)
        };
        match wait {
            Wait::Over => return Poll::Ready(finish(&engine, txn, &self.step)),
            Wait::ForWaker => {}
            Wait::Driving { busy } => {
                drop(engine);
                shared.go_on_driving(txn, busy, cx);
            }
        }
        Poll::Pending
    }
}

impl<S: Step> Future for Running<'_, S> {
    type Output = Result<S::Output>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let polled = self.advance(cx);
        self.is_waiting = polled.is_pending();
        polled.map(|result| self.session.note(result))
    }
}

/// Hands the polling on when it is dropped in the middle of the step.
impl<S> Drop for Running<'_, S> {
    #[inline]
    fn drop(&mut self) {
        if self.is_waiting {
            self.give_up();
        }
    }
}

impl<S> Running<'_, S> {
    #[cold]
    fn give_up(&mut self) {
        _ = (self.session).with_engine(|engine, txn| engine.waiters.leave(txn));
    }
}
