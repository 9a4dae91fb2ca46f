//! The handle that applications hold.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crate::engine::Shared;
use crate::session::Session;
use crate::{
    AsyncTransaction, Builder, Error, Fabric, Info, Result, Stats, Transaction, Value, driver,
};

/// How long the last handle waits for queued messages to leave.
const LINGER: Duration = Duration::from_millis(200);

/// A connection to a cluster, and a cache. It reconnects and finds new primaries by itself.
///
/// Threads can share a client or its clones. They then take turns at one lock, so for the
/// highest throughput give each thread a client of its own.
#[derive(Clone)]
pub struct Client {
    connection: Arc<Connection>,
    staleness: Option<Duration>,
}

/// Closes the links when the last handle or transaction is gone.
struct Connection(Arc<Shared>);

impl Client {
    /// Connects to a cluster, given its file, the folder of that file, or any node's `host:port`.
    pub fn connect(cluster: impl AsRef<Path>) -> Result<Self> {
        Self::builder().connect(cluster)
    }

    /// The default settings, to change before connecting.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn start(shared: Shared) -> Result<Self> {
        let shared = Arc::new(shared);
        let thread = thread::Builder::new().name("kairos-client".into());
        let connection = Arc::new(Connection(Arc::clone(&shared)));
        let background = thread.spawn(move || driver::run_background(&shared));
        let background =
            background.map_err(|cause| Error::Config(format!("cannot start a thread: {cause}")))?;
        connection.0.lock().waiters.background = Some(background.thread().clone());
        Ok(Self {
            connection,
            staleness: None,
        })
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.connection.0
    }

    /// A handle on the same connection whose read-only transactions may be up to `bound` old.
    ///
    /// One whose reads all held at one instant within the bound, and not before this client's
    /// last write, commits with no message. It is still serializable. Any other commits as usual.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
    /// # let client = kairos_client::Client::connect(&cluster.file)?;
    /// client.put("price", "12")?;
    /// let relaxed = client.with_staleness(std::time::Duration::from_millis(100));
    /// assert_eq!(relaxed.get("price")?.unwrap(), "12");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn with_staleness(&self, bound: Duration) -> Self {
        Self {
            staleness: Some(bound),
            ..self.clone()
        }
    }

    /// Runs `body` in a transaction and commits it. After a conflict it runs it again, up to the
    /// [timeout](Builder::timeout). It never retries an [unknown](Error::Unknown) outcome.
    ///
    /// If `body` fails, nothing is written. Its error is passed on only if the reads that led to
    /// it held together; if they did not, it runs again.
    pub fn transact<T, E: From<Error>>(
        &self,
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.begin().repeat(body)
    }

    /// [`Client::transact`] as a future. One thread can keep many in flight, under any executor.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
    /// # let client = kairos_client::Client::connect(&cluster.file)?;
    /// let append = || client.transact_async(async |tx| {
    ///     let log = tx.get("log").await?.unwrap_or_default();
    ///     tx.put("log", [&log[..], b"."].concat())
    /// });
    /// futures_executor::block_on(futures_util::future::try_join(append(), append()))?;
    /// assert_eq!(client.get("log")?.unwrap(), "..");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn transact_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnMut(&mut AsyncTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.begin_async().repeat(body).await
    }

    /// Opens a transaction, for a caller that commits it and handles [`Error::Conflict`].
    pub fn begin(&self) -> Transaction {
        Transaction(Session::begin(self, self.staleness))
    }

    /// [`Client::begin`] for async code.
    pub fn begin_async(&self) -> AsyncTransaction {
        AsyncTransaction(Session::begin(self, self.staleness))
    }

    /// Reads a key, in a transaction of its own.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.transact(|tx| tx.get(&key))
    }

    /// Writes a key, in a transaction of its own.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.transact(|tx| tx.put(&key, &value))
    }

    /// Deletes a key if it is there, in a transaction of its own.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.transact(|tx| tx.delete(&key))
    }

    /// The counters of the cache and the commits.
    pub fn stats(&self) -> Stats {
        let engine = self.shared().lock();
        let (stats, fabric) = (engine.coordinator.stats(), engine.links.counters());
        Stats {
            reads: stats.reads,
            hits: stats.hits,
            stale_hits: stats.stale_hits,
            server_reads: stats.server_reads,
            commits: stats.commits,
            local_commits: stats.local_commits,
            conflicts: stats.conflicts,
            retries: stats.retries,
            cache_keys: stats.cache_keys as u64,
            cache_bytes: stats.cache_bytes as u64,
            fabric_reads: fabric.reads,
            fabric_sends: fabric.sends,
            doorbells: fabric.doorbells,
            completions: fabric.completions,
            bytes_sent: fabric.bytes_sent,
            bytes_read: fabric.bytes_read,
        }
    }

    /// The fabrics and the clock in use, and the promise in force.
    pub fn info(&self) -> Info {
        let clock = self.shared().clock.status();
        let mut engine = self.shared().lock();
        engine.set_time();
        Info {
            links: engine
                .open_links()
                .map(|(_, fabric)| Fabric::of(fabric))
                .collect(),
            device: engine.device.clone(),
            clock: clock.source.to_string(),
            clock_error: clock.error_ns.map(Duration::from_nanos),
            clock_reason: clock.reason,
            strict: engine.coordinator.is_strict(),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("staleness", &self.staleness)
            .finish_non_exhaustive()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let (mut engine, deadline) = (self.0.lock(), Instant::now() + LINGER);
        // The servers would find out by themselves how the last commits ended, but slowly.
        while !engine.links.is_flushed() && Instant::now() < deadline {
            engine.turn();
            thread::yield_now();
        }
        engine.close_all();
        engine.waiters.rouse_background();
        self.0.sleeper.wake();
    }
}
