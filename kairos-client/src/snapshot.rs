//! Read-only transactions on one instant, blocking and async.

use std::fmt;

use kairos_core::client::Coordinator;

use crate::listing::Listing;
use crate::session::Session;
use crate::step::{GetAll, GetMany, Pin, Plain};
use crate::{Commit, Result, Value};

/// So many keys are within a step's limits, however long they are.
const STEP_KEYS: usize = 8_192;

/// The whole cluster as it was at one instant. It never conflicts, and holds no writer up.
///
/// Servers keep what writers replace for as long as it is open, within a budget. Past that, the
/// oldest snapshot's reads fail with [`Error::SnapshotLost`](crate::Error::SnapshotLost). Dropping it
/// ends it.
pub struct Snapshot(Session);

impl Snapshot {
    pub(crate) fn begin(mut session: Session) -> Result<Self> {
        session.run(Pin).map(|()| Self(session))
    }

    /// Reads a key. `None` means that it was absent.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.get_many([key]).map(|[value]| value)
    }

    /// Reads several keys at once.
    pub fn get_many<K: AsRef<[u8]>, const N: usize>(
        &mut self,
        keys: [K; N],
    ) -> Result<[Option<Value>; N]> {
        self.0.run(GetMany(keys))
    }

    /// Reads any number of keys.
    pub fn get_all<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<Value>>> {
        let mut values = Vec::with_capacity(keys.len());
        for some in keys.chunks(STEP_KEYS) {
            values.extend(self.0.run(GetAll(some))?);
        }
        Ok(values)
    }

    /// Lists each key that begins with `prefix`, once, with its value and in no order. An error
    /// ends the list.
    ///
    /// Keys are placed by their hashes, so this visits every key of the cluster whatever the prefix.
    /// It slows down while a shard is being written, to leave that to the writers.
    pub fn scan(
        &mut self,
        prefix: impl AsRef<[u8]>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, Value)>> {
        self.list(Listing::of_pairs(prefix.as_ref()))
    }

    /// [`Snapshot::scan`] without the values.
    pub fn keys(&mut self, prefix: impl AsRef<[u8]>) -> impl Iterator<Item = Result<Vec<u8>>> {
        self.list(Listing::of_keys(prefix.as_ref()))
    }

    fn list<T>(&mut self, mut listing: Listing<T>) -> impl Iterator<Item = Result<T>> {
        std::iter::from_fn(move || {
            while let Some(step) = listing.step() {
                let page = self.0.run(step);
                if let Err(error) = listing.refill(page) {
                    return Some(Err(error));
                }
            }
            listing.take().map(Ok)
        })
    }

    /// Ends the snapshot, and tells its instant. Its reads hold together without this.
    pub fn commit(mut self) -> Result<Commit> {
        self.0.run(Plain(Coordinator::commit))
    }
}

/// A [`Snapshot`] whose reads are futures. Any of them may be dropped.
pub struct AsyncSnapshot(Session);

impl AsyncSnapshot {
    pub(crate) async fn begin(mut session: Session) -> Result<Self> {
        session.run_async(Pin).await?;
        Ok(Self(session))
    }

    /// Reads a key. `None` means that it was absent.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.get_many([key]).await.map(|[value]| value)
    }

    /// Reads several keys at once.
    pub fn get_many<K: AsRef<[u8]>, const N: usize>(
        &mut self,
        keys: [K; N],
    ) -> impl Future<Output = Result<[Option<Value>; N]>> {
        self.0.run_async(GetMany(keys))
    }

    /// Reads any number of keys.
    pub async fn get_all<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<Value>>> {
        let mut values = Vec::with_capacity(keys.len());
        for some in keys.chunks(STEP_KEYS) {
            values.extend(self.0.run_async(GetAll(some)).await?);
        }
        Ok(values)
    }

    /// As [`Snapshot::scan`].
    pub fn scan(&mut self, prefix: impl AsRef<[u8]>) -> AsyncScan<'_, (Vec<u8>, Value)> {
        AsyncScan(&mut self.0, Listing::of_pairs(prefix.as_ref()))
    }

    /// As [`Snapshot::keys`].
    pub fn keys(&mut self, prefix: impl AsRef<[u8]>) -> AsyncScan<'_, Vec<u8>> {
        AsyncScan(&mut self.0, Listing::of_keys(prefix.as_ref()))
    }

    /// As [`Snapshot::commit`].
    pub async fn commit(mut self) -> Result<Commit> {
        self.0.run_async(Plain(Coordinator::commit)).await
    }
}

/// The keys of an [`AsyncSnapshot`], with or without their values.
pub struct AsyncScan<'a, T>(&'a mut Session, Listing<T>);

impl<T> AsyncScan<'_, T> {
    /// The next key, or `None` at the end or after an error. Dropping the future skips none.
    pub async fn next(&mut self) -> Option<Result<T>> {
        let Self(session, listing) = self;
        while let Some(step) = listing.step() {
            let page = session.run_async(step).await;
            if let Err(error) = listing.refill(page) {
                return Some(Err(error));
            }
        }
        listing.take().map(Ok)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl fmt::Debug for AsyncSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncSnapshot").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for AsyncScan<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncScan").finish_non_exhaustive()
    }
}
