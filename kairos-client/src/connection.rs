//! One process's connection to the cluster.
//!
//! A forked child leaves its parent's connection as it finds it: the engine's lock may be held, its
//! threads are gone, and its links are still in use. The child's first call starts another, with a
//! new identity, an empty cache and its own clock sampler.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use kairos_rdma::fork::{self, Generation, PerProcess};

use crate::engine::Shared;
use crate::origin::Origin;
use crate::{Error, Result, driver};

/// How long the last handle waits for queued messages to leave.
const LINGER: Duration = Duration::from_millis(200);

/// Gives each process its connection.
pub(crate) struct Connector {
    origin: Arc<Origin>,
    own: PerProcess<Own>,
}

#[derive(Default)]
struct Own {
    connection: OnceLock<Arc<Connection>>,
    starting: Mutex<()>,
}

/// Closes the links when the last handle or transaction is gone.
pub(crate) struct Connection {
    shared: Arc<Shared>,
    generation: Generation,
}

impl Connector {
    pub fn new(origin: Origin) -> Self {
        Self {
            origin: Arc::new(origin),
            own: PerProcess::new(),
        }
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// This process's connection. A new one dials in the background, as after losing its links.
    #[inline]
    pub fn connection(&self) -> Result<&Arc<Connection>> {
        let own = self.own.get();
        own.connection.get().map_or_else(|| self.start(own), Ok)
    }

    #[cold]
    fn start<'a>(&self, own: &'a Own) -> Result<&'a Arc<Connection>> {
        let _starting = own.starting.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(connection) = own.connection.get() {
            return Ok(connection);
        }
        let connection = Connection::start(Arc::clone(&self.origin))?;
        Ok(own.connection.get_or_init(|| Arc::new(connection)))
    }
}

impl Connection {
    fn start(origin: Arc<Origin>) -> Result<Self> {
        let shared = Arc::new(Shared::new(origin).map_err(Error::of_setup)?);
        let driven = Arc::clone(&shared);
        let background = fork::spawn("kairos-client", move || driver::run_background(&driven))
            .map_err(|cause| Error::Config(format!("cannot start a thread: {cause}")))?;
        shared.lock().waiters.background = Some(background);
        Ok(Self {
            shared,
            generation: Generation::current(),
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
