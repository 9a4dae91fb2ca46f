//! One engine, from its start to the closing of its links.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::{Duration, Instant};

use kairos_rdma::fork::{self, Generation};

use crate::shared::Shared;
use crate::{Error, Result, background};

/// How long the last handle waits for queued messages to leave.
const LINGER: Duration = Duration::from_millis(200);

/// Closes the links when the last handle or transaction is gone.
pub(crate) struct Connection {
    shared: Arc<Shared>,
    generation: Generation,
    /// Whether the next thread to begin a transaction here should look for another engine.
    pub is_crowded: AtomicBool,
}

impl Connection {
    /// It dials in the background, as after losing its links.
    pub fn start(shared: Shared) -> Result<Self> {
        let shared = Arc::new(shared);
        let driven = Arc::clone(&shared);
        let background = fork::spawn("kairos-client", move || background::run(&driven))
            .map_err(|cause| Error::Config(format!("cannot start a thread: {cause}")))?;
        shared.lock().waiters.background = Some(background);
        Ok(Self {
            shared,
            generation: Generation::current(),
            is_crowded: AtomicBool::new(false),
        })
    }

    /// The only way to the engine, which is closed to a forked child.
    #[inline]
    pub fn shared(&self) -> Result<&Shared> {
        match self.generation.is_current() {
            true => Ok(&self.shared),
            false => Err(Error::Forked),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !self.generation.is_current() {
            // The engine is the parent's, so it must never lose its last owner here.
            return std::mem::forget(Arc::clone(&self.shared));
        }
        let (mut engine, deadline) = (self.shared.lock(), Instant::now() + LINGER);
        engine.coordinator.acknowledge();
        engine.push();
        // The servers would find out by themselves how the last commits ended, but slowly.
        while !engine.links.is_flushed() && Instant::now() < deadline {
            engine.turn();
            thread::yield_now();
        }
        engine.close_all();
        engine.waiters.rouse_background();
        self.shared.sleeper.wake();
    }
}
