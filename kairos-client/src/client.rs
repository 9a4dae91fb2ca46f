//! The handle that applications hold.

use std::fmt;
use std::ops::ControlFlow;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use kairos_core::client::Mode;

use crate::pool::Connector;
use crate::session::Session;
use crate::step::Inquire;
use crate::{
    AsyncSnapshot, AsyncTransaction, Builder, Error, Fabric, Info, Outcome, Receipt, Result,
    Snapshot, Stats, Transaction, Value,
};

/// A connection to a cluster, and a cache. It reconnects and finds new primaries by itself.
///
/// Threads can share a client or its clones. Those that keep using it at the same time get links
/// of their own and a share of the cache, up to [one set for each core](Builder::link_sets), so
/// that they do not wait for each other. A forked child can go on [using it](crate#forking).
#[derive(Clone)]
pub struct Client {
    connector: Arc<Connector>,
    /// One of the two modes of bounded staleness.
    staleness: Option<Mode>,
}

fn nanoseconds(bound: Duration) -> u64 {
    bound.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Transactions that begin at one place in a program tend to go alike.
#[track_caller]
#[inline]
fn guess_by_caller() -> Mode {
    let address = std::ptr::from_ref(Location::caller()).addr() as u64;
    Mode::Guess((address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8)
}

fn outcome_of(inquiry: Result<()>) -> Result<Outcome> {
    match inquiry {
        Err(Error::Conflict) => Ok(Outcome::Aborted),
        other => other.map(|()| Outcome::Committed),
    }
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
            staleness: Some(Mode::Stale(nanoseconds(bound))),
            ..self.clone()
        }
    }

    /// Like [`Client::with_staleness`], but the instant need only follow this client's writes to
    /// the keys that the transaction reads. So a client that also writes still commits most of its
    /// read-only transactions with no message.
    ///
    /// Such a transaction may be ordered before one of this client's own writes to other keys.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
    /// # let client = kairos_client::Client::connect(&cluster.file)?;
    /// let relaxed = client.with_loose_staleness(std::time::Duration::from_millis(100));
    /// client.put("price", "12")?;
    /// assert_eq!(relaxed.get("price")?.unwrap(), "12");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn with_loose_staleness(&self, bound: Duration) -> Self {
        Self {
            staleness: Some(Mode::LooselyStale(nanoseconds(bound))),
            ..self.clone()
        }
    }

    #[inline]
    fn session(&self, mode: Mode) -> Session {
        Session::new(&self.connector, self.staleness.unwrap_or(mode))
    }

    /// Runs `body` in a transaction and commits it. After a conflict it runs it again, up to the
    /// [timeout](Builder::timeout). If the answer to its commit is lost, it asks for the outcome
    /// until then, and never runs `body` again while that is [unknown](Error::Unknown).
    ///
    /// A `body` that keeps conflicting does not starve. If it only reads, it runs on a
    /// [snapshot](Client::snapshot). If it writes, younger writers of its keys wait while it runs.
    ///
    /// If `body` fails, nothing is written. Its error is passed on only if the reads that led to
    /// it held together; if they did not, it runs again.
    ///
    /// A `body` that reads all its keys in one call, and writes none, usually takes one round trip,
    /// and is then ordered at the time of that call. It takes two if it has over 256 keys, if a
    /// write races with it, or if most runs from the same place in the program have done more.
    #[track_caller]
    pub fn transact<T, E: From<Error>>(
        &self,
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        Transaction(self.session(guess_by_caller())).repeat(body)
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
    #[track_caller]
    pub fn transact_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnMut(&mut AsyncTransaction) -> Result<T, E>,
    ) -> impl Future<Output = Result<T, E>> {
        let mode = guess_by_caller();
        AsyncTransaction::repeat(move || self.session(mode), body)
    }

    /// Opens a transaction, for a caller that commits it and handles [`Error::Conflict`]. Its reads
    /// are checked at the commit, however long that takes to come.
    pub fn begin(&self) -> Transaction {
        Transaction(self.session(Mode::Plain).begun())
    }

    /// [`Client::begin`] for async code.
    pub fn begin_async(&self) -> AsyncTransaction {
        AsyncTransaction(self.session(Mode::Plain).begun())
    }

    /// Runs `body` once, on the whole cluster as it is at one instant. It may read any number of
    /// keys and take any time, and never conflicts. Its first read takes some milliseconds.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
    /// # let client = kairos_client::Client::connect(&cluster.file)?;
    /// client.put("user:1", "ada")?;
    /// let users = client.snapshot(|view| {
    ///     client.put("user:2", "grace")?;
    ///     view.scan("user:").collect::<Result<Vec<_>, _>>()
    /// })?;
    /// assert!(users.len() == 1 && users[0].1 == "ada");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn snapshot<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&mut Snapshot) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut snapshot = self.begin_snapshot()?;
        let result = body(&mut snapshot)?;
        snapshot.commit()?;
        Ok(result)
    }

    /// [`Client::snapshot`] as a future.
    pub async fn snapshot_async<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut AsyncSnapshot) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut snapshot = self.begin_snapshot_async().await?;
        let result = body(&mut snapshot).await?;
        snapshot.commit().await?;
        Ok(result)
    }

    /// Opens a snapshot, for a caller that keeps it. It has every commit that has returned.
    pub fn begin_snapshot(&self) -> Result<Snapshot> {
        Snapshot::begin(Session::new(&self.connector, Mode::Snapshot))
    }

    /// [`Client::begin_snapshot`] as a future.
    pub async fn begin_snapshot_async(&self) -> Result<AsyncSnapshot> {
        AsyncSnapshot::begin(Session::new(&self.connector, Mode::Snapshot)).await
    }

    /// Settles a commit that ended as [`Error::Unknown`]. If it has not taken effect by now, it never
    /// will. Any client of the cluster may ask, any number of times.
    ///
    /// This fails with [`Error::Unavailable`] while the shard that decides is away, with
    /// [`Error::Unknown`] once that has forgotten, and with [`Error::Restarted`] if the receipt is
    /// from another cluster.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
    /// # let client = kairos_client::Client::connect(&cluster.file)?;
    /// use kairos_client::Outcome;
    ///
    /// let was_written = match client.put("order", "paid") {
    ///     Ok(()) => true,
    ///     Err(error) => match error.receipt() {
    ///         Some(receipt) => client.outcome(receipt)? == Outcome::Committed,
    ///         None => return Err(error.into()),
    ///     },
    /// };
    /// assert!(was_written);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn outcome(&self, receipt: Receipt) -> Result<Outcome> {
        outcome_of(self.session(Mode::Plain).run(Inquire(receipt)))
    }

    /// [`Client::outcome`] as a future.
    pub async fn outcome_async(&self, receipt: Receipt) -> Result<Outcome> {
        outcome_of(self.session(Mode::Plain).run_async(Inquire(receipt)).await)
    }

    /// Reads a key, in a transaction of its own. Writers cannot starve it.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.get_many([key]).map(|[value]| value)
    }

    /// Reads several keys as they were at one instant, in one round trip.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
    /// # let client = kairos_client::Client::connect(&cluster.file)?;
    /// client.put("left", "ball")?;
    /// let [left, right] = client.get_many(["left", "right"])?;
    /// assert!(left.unwrap() == "ball" && right.is_none());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_many<K: AsRef<[u8]>, const N: usize>(
        &self,
        keys: [K; N],
    ) -> Result<[Option<Value>; N]> {
        Transaction(self.session(Mode::Early)).repeat(|tx| tx.get_many(keys.each_ref()))
    }

    /// [`Client::get_many`] as a future.
    pub async fn get_many_async<K: AsRef<[u8]>, const N: usize>(
        &self,
        keys: [K; N],
    ) -> Result<[Option<Value>; N]> {
        // A closure here would keep the compiler from seeing that the future is `Send`.
        let mut tx = AsyncTransaction(self.session(Mode::Early));
        loop {
            let values = tx.get_many(keys.each_ref()).await;
            if values.is_ok() && tx.0.commit_at_once() {
                return values;
            }
            if let ControlFlow::Break(result) = tx.conclude(values).await {
                return result;
            }
        }
    }

    /// Writes a key, in a transaction of its own.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        Transaction(self.session(Mode::Plain)).repeat(|tx| tx.put(&key, &value))
    }

    /// Deletes a key if it is there, in a transaction of its own.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        Transaction(self.session(Mode::Plain)).repeat(|tx| tx.delete(&key))
    }

    /// The counters of the cache and the commits.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let connections = self
            .connector
            .pool()
            .into_iter()
            .flat_map(|pool| pool.iter());
        for shared in connections.filter_map(|connection| connection.shared().ok()) {
            let engine = shared.lock();
            stats.add(engine.coordinator.stats(), engine.links.counters());
        }
        stats
    }

    /// The fabrics and the clock in use, and the promise in force.
    pub fn info(&self) -> Info {
        let shared = match self.connector.pool().and_then(|pool| pool.first().shared()) {
            Ok(shared) => shared,
            Err(error) => return Info::unconnected(&self.connector.origin().clock.source, &error),
        };
        let clock = kairos_host::ClockStatus::of(&shared.family.clock);
        let mut engine = shared.lock();
        // An idle client hears nothing of the nodes' clocks unless it asks.
        engine.refresh();
        let (strict, agreement) = (
            engine.coordinator.is_strict(),
            engine.coordinator.agreement(),
        );
        Info {
            links: engine
                .open_links()
                .map(|(_, fabric)| Fabric::of(fabric))
                .collect(),
            device: engine.device.clone(),
            promise_reason: (!strict)
                .then(|| kairos_host::why_client_is_not_strict(&clock, agreement)),
            clock: clock.source,
            clock_error: clock.error_ns.map(Duration::from_nanos),
            clock_reason: clock.reason,
            strict,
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
