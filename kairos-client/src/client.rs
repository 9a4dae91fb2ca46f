//! The handle that applications hold.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::connection::Connector;
use crate::engine::Shared;
use crate::session::Session;
use crate::{AsyncTransaction, Builder, Error, Fabric, Info, Result, Stats, Transaction, Value};

/// A connection to a cluster, and a cache. It reconnects and finds new primaries by itself.
///
/// Threads can share a client or its clones. They then take turns at one lock, so for the
/// highest throughput give each thread a client of its own. A forked child can go on
/// [using it](crate#forking).
#[derive(Clone)]
pub struct Client {
    connector: Arc<Connector>,
    staleness: Option<Duration>,
}

impl Client {
    /// Connects to a cluster, given its file, the folder of that file, or any node's `host:port`.
    pub fn connect(cluster: impl AsRef<Path>) -> Result<Self> {
        Self::builder().connect(cluster)
    }

    /// The default settings, to change before connecting.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(connector: Connector) -> Self {
        Self {
            connector: Arc::new(connector),
            staleness: None,
        }
    }

    pub(crate) fn shared(&self) -> Result<&Shared> {
        self.connector.connection()?.shared()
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
        Transaction(Session::begin(&self.connector, self.staleness))
    }

    /// [`Client::begin`] for async code.
    pub fn begin_async(&self) -> AsyncTransaction {
        AsyncTransaction(Session::begin(&self.connector, self.staleness))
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
        let Ok(engine) = self.shared().map(Shared::lock) else {
            return Stats::default();
        };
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
        let shared = match self.shared() {
            Ok(shared) => shared,
            Err(error) => return Info::unconnected(&self.connector.origin().clock.source, &error),
        };
        let clock = shared.clock.status();
        let mut engine = shared.lock();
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
