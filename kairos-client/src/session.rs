//! What the blocking and the async transaction have in common.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use kairos_core::client::{Coordinator, Failure, Handle};

use crate::connection::{Connection, Connector};
use crate::engine::{Engine, Shared};
use crate::locked::Locked;
use crate::{Commit, Error, Result, Value};

/// An open transaction. Dropping it aborts it, unless its commit is already out.
pub(crate) struct Session {
    /// An error if it began in a forked child that could not start its connection.
    opened: Result<(Arc<Connection>, Handle)>,
    /// When conflicts stop being retried. The first one sets it.
    deadline_ns: Option<u64>,
    /// Why the last step failed, if it did.
    failure: Option<Error>,
}

/// One step of the protocol, and what to take from its result.
pub(crate) trait Step {
    type Output;
    /// Whether the step may take effect once it has started.
    const MAY_COMMIT: bool = false;

    fn start(&self, coordinator: &mut Coordinator, txn: Handle) -> Result<(), Failure>;

    fn finish(&self, coordinator: &Coordinator, txn: Handle, commit: Commit) -> Self::Output;
}

/// Reads keys into an array.
pub(crate) struct GetMany<K, const N: usize>(pub [K; N]);
/// Reads keys into a vector.
pub(crate) struct GetAll<'a, K>(pub &'a [K]);
/// A step that needs only the transaction.
pub(crate) struct Plain(pub fn(&mut Coordinator, Handle));

fn fetch(
    keys: &[impl AsRef<[u8]>],
    coordinator: &mut Coordinator,
    txn: Handle,
) -> Result<(), Failure> {
    keys.iter()
        .try_for_each(|key| coordinator.want(txn, key.as_ref()))?;
    coordinator.queue_fetch(txn);
    Ok(())
}

fn owned(value: Option<&kairos_core::client::Value>) -> Option<Value> {
    value.cloned().map(Value)
}

impl<K: AsRef<[u8]>, const N: usize> Step for GetMany<K, N> {
    type Output = [Option<Value>; N];

    fn start(&self, coordinator: &mut Coordinator, txn: Handle) -> Result<(), Failure> {
        fetch(&self.0, coordinator, txn)
    }

    fn finish(&self, coordinator: &Coordinator, txn: Handle, _: Commit) -> Self::Output {
        let mut values = coordinator.values(txn, &self.0);
        std::array::from_fn(|_| owned(values.next().flatten()))
    }
}

impl<K: AsRef<[u8]>> Step for GetAll<'_, K> {
    type Output = Vec<Option<Value>>;

    fn start(&self, coordinator: &mut Coordinator, txn: Handle) -> Result<(), Failure> {
        fetch(self.0, coordinator, txn)
    }

    fn finish(&self, coordinator: &Coordinator, txn: Handle, _: Commit) -> Self::Output {
        coordinator.values(txn, self.0).map(owned).collect()
    }
}

impl Step for Plain {
    type Output = Commit;
    const MAY_COMMIT: bool = true;

    fn start(&self, coordinator: &mut Coordinator, txn: Handle) -> Result<(), Failure> {
        self.0(coordinator, txn);
        Ok(())
    }

    fn finish(&self, _: &Coordinator, _: Handle, commit: Commit) -> Commit {
        commit
    }
}

/// A transaction, in the process that it belongs to.
#[derive(Clone, Copy)]
struct Open<'a> {
    shared: &'a Shared,
    txn: Handle,
}

impl<'a> Open<'a> {
    fn start(self, step: &impl Step) -> Result<Locked<'a>> {
        let mut engine = self.shared.lock();
        engine.set_time();
        match step.start(&mut engine.coordinator, self.txn) {
            Ok(()) => Ok(engine),
            Err(failure) => Err(engine.explain(failure)),
        }
    }

    fn finish<S: Step>(self, engine: &Engine, step: &S) -> Result<S::Output> {
        let result = engine.coordinator.poll(self.txn).expect("the step is over");
        let commit = result.map_err(|failure| engine.explain(failure))?;
        let commit = Commit {
            timestamp_ns: commit.ts.0,
            strict: commit.strict,
        };
        Ok(step.finish(&engine.coordinator, self.txn, commit))
    }
}

impl Session {
    pub fn begin(connector: &Connector, staleness: Option<Duration>) -> Self {
        let staleness_ns = staleness.map(|bound| bound.as_nanos().try_into().unwrap_or(u64::MAX));
        let opened = connector.connection().and_then(|connection| {
            let txn = connection.shared()?.lock().coordinator.begin(staleness_ns);
            Ok((Arc::clone(connection), txn))
        });
        Self {
            opened,
            deadline_ns: None,
            failure: None,
        }
    }

    /// Asked anew whenever the application has run, since it may have forked.
    #[inline]
    fn open(&self) -> Result<Open<'_>> {
        let (connection, txn) = self.opened.as_ref().map_err(Error::clone)?;
        let (shared, txn) = (connection.shared()?, *txn);
        Ok(Open { shared, txn })
    }

    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let Open { shared, txn } = self.open()?;
        let mut engine = shared.lock();
        let written = engine.coordinator.write(txn, key, value);
        written.map_err(|failure| engine.explain(failure))
    }

    fn note<T>(&mut self, result: Result<T>) -> Result<T> {
        self.failure = result.as_ref().err().cloned();
        result
    }

    pub fn run<S: Step>(&mut self, step: S) -> Result<S::Output> {
        let result = self.open().and_then(|open| {
            let engine = open.shared.wait(open.start(&step)?, open.txn);
            open.finish(&engine, &step)
        });
        self.note(result)
    }

    pub async fn run_async<S: Step>(&mut self, step: S) -> Result<S::Output> {
        let (this, mut started) = (&*self, false);
        let waiting = Waiting(this);
        let result = poll_fn(move |cx| {
            let first = !std::mem::replace(&mut started, true);
            let open = this.open().map_err(|error| match S::MAY_COMMIT && !first {
                true => Error::Unknown(
                    "it was under way at a fork, and only the parent process learns how it ends"
                        .into(),
                ),
                false => error,
            })?;
            let Open { shared, txn } = open;
            let engine = if first {
                let mut engine = open.start(&step)?;
                shared.begin_wait(&mut engine, txn);
                engine
            } else {
                shared.lock()
            };
            (shared.poll_wait(engine, txn, first, cx)).map(|engine| open.finish(&engine, &step))
        })
        .await;
        std::mem::forget(waiting);
        self.note(result)
    }

    /// The step that ends one run of a closure: a commit, or a check of what led it to fail.
    /// There is none if it failed because the cluster did.
    pub fn conclusion(&self, succeeded: bool) -> Option<Plain> {
        match (succeeded, &self.failure) {
            (true, _) => Some(Plain(Coordinator::commit)),
            (false, Some(Error::Unavailable(_) | Error::Restarted)) => None,
            (false, _) => Some(Plain(Coordinator::verify)),
        }
    }

    /// The step that prepares another run, if `concluded` calls for one and there is time.
    pub fn retry(&mut self, concluded: &Result<Commit>) -> Option<Plain> {
        if *concluded != Err(Error::Conflict) {
            return None;
        }
        let shared = self.open().ok()?.shared;
        let now_ns = shared.clock.now().monotonic_ns;
        let timeout_ns = shared.origin.config.timeout_ns;
        let deadline_ns = *self.deadline_ns.get_or_insert(now_ns + timeout_ns);
        (now_ns < deadline_ns).then_some(Plain(Coordinator::rerun))
    }
}

/// Hands the polling on when a future is dropped in the middle of a step.
struct Waiting<'a>(&'a Session);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Ok(Open { shared, txn }) = self.0.open() {
            shared.lock().waiters.leave(txn);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let Ok(Open { shared, txn }) = self.open() else {
            return;
        };
        let mut engine = shared.lock();
        let interrupted = !engine.is_over(txn);
        engine.coordinator.end(txn);
        if interrupted {
            // Others may be waiting on what it staged.
            engine.waiters.leave(txn);
            engine.turn();
        }
    }
}
