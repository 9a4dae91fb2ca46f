//! Starts a node's threads, and stops the node when any of them fails.
//!
//! A node that has lost a thread could go on answering its peers without doing its work, and then
//! nobody would take its roles over. So the first error or panic stops the whole node, which the
//! cluster handles like any crash.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::{Error, Result};

#[derive(Default)]
pub(crate) struct Supervisor {
    state: Mutex<State>,
    stopped: Condvar,
}

#[derive(Default)]
struct State {
    stopping: bool,
    failure: Option<Error>,
    /// Only threads that end promptly once told to. One that may be blocked on the network is
    /// left to end by itself.
    threads: Vec<JoinHandle<()>>,
}

impl Supervisor {
    /// Starts a thread whose failure stops the node.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<JoinHandle<()>> {
        let (supervisor, name) = (Arc::clone(self), name.to_owned());
        let thread = thread::Builder::new().name(format!("kairos-{name}"));
        let guarded = move || match catch_unwind(AssertUnwindSafe(|| run(&supervisor))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => supervisor.stop(Some(error)),
            Err(_) => supervisor.stop(Some(Error::Panicked(name))),
        };
        thread
            .spawn(guarded)
            .map_err(|cause| Error::Os("start a thread", cause))
    }

    /// Has [`Self::join_threads`] wait for this thread.
    pub fn join_on_stop(&self, thread: JoinHandle<()>) {
        self.state().threads.push(thread);
    }

    /// Sleeps, and returns whether the node is still running. A stop ends the sleep early.
    pub fn pause(&self, duration: Duration) -> bool {
        let running = |state: &mut State| !state.stopping;
        let waited = (self.stopped).wait_timeout_while(self.state(), duration, running);
        !waited.unwrap_or_else(PoisonError::into_inner).0.stopping
    }

    /// Marks the node as stopping. Only the first cause is kept, since later ones follow from it.
    pub fn stop(&self, failure: Option<Error>) {
        let mut state = self.state();
        if !std::mem::replace(&mut state.stopping, true) {
            state.failure = failure;
        }
        self.stopped.notify_all();
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.state().failure.take()
    }

    pub fn join_threads(&self) {
        let threads = std::mem::take(&mut self.state().threads);
        for thread in threads {
            let _ = thread.join();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
