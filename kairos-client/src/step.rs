//! The steps that a transaction is made of, as the coordinator is asked for them.

use kairos_core::client::{Bookmark, Coordinator, Failure, Handle};
use kairos_core::wire::Write;

use crate::engine::Engine;
use crate::{Commit, Receipt, Value};

/// One step of the protocol, and what to take from its result.
pub(crate) trait Step {
    type Output;
    /// Whether the step may take effect once it has started.
    const MAY_COMMIT: bool = false;

    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure>;

    fn finish(&self, coordinator: &Coordinator, txn: Handle, commit: Commit) -> Self::Output;
}

/// Reads keys into an array.
pub(crate) struct GetMany<K, const N: usize>(pub [K; N]);
/// Reads keys into a vector.
pub(crate) struct GetAll<'a, K>(pub &'a [K]);
/// A step that needs only the transaction.
pub(crate) struct Plain(pub fn(&mut Coordinator, Handle));
/// Gives a snapshot its timestamp.
pub(crate) struct Pin;
/// Asks for an outcome.
pub(crate) struct Inquire(pub Receipt);

/// Lists some of a snapshot's keys.
pub(crate) struct NextPage<'a, T> {
    pub prefix: &'a [u8],
    pub with_values: bool,
    pub from: Bookmark,
    pub convert: fn(Write<'_>) -> T,
}

#[inline]
fn owned(value: Option<&kairos_core::client::Value>) -> Option<Value> {
    value.cloned().map(Value)
}

impl<K: AsRef<[u8]>, const N: usize> Step for GetMany<K, N> {
    type Output = [Option<Value>; N];

    #[inline]
    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure> {
        engine.coordinator.read(txn, &self.0)
    }

    #[inline]
    fn finish(&self, coordinator: &Coordinator, txn: Handle, _: Commit) -> Self::Output {
        let mut values = coordinator.values(txn);
        std::array::from_fn(|_| owned(values.next().flatten()))
    }
}

impl<K: AsRef<[u8]>> Step for GetAll<'_, K> {
    type Output = Vec<Option<Value>>;

    #[inline]
    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure> {
        engine.coordinator.read(txn, self.0)
    }

    #[inline]
    fn finish(&self, coordinator: &Coordinator, txn: Handle, _: Commit) -> Self::Output {
        let mut values = Vec::with_capacity(self.0.len());
        values.extend(coordinator.values(txn).map(owned));
        values
    }
}

impl Step for Plain {
    type Output = Commit;
    const MAY_COMMIT: bool = true;

    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure> {
        engine.set_time();
        self.0(&mut engine.coordinator, txn);
        Ok(())
    }

    fn finish(&self, _: &Coordinator, _: Handle, commit: Commit) -> Commit {
        commit
    }
}

impl Step for Pin {
    type Output = ();

    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure> {
        engine.set_time();
        engine.coordinator.pin(txn);
        Ok(())
    }

    fn finish(&self, _: &Coordinator, _: Handle, _: Commit) {}
}

impl Step for Inquire {
    type Output = ();

    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure> {
        engine.set_time();
        engine.coordinator.inquire(txn, self.0.0);
        Ok(())
    }

    fn finish(&self, _: &Coordinator, _: Handle, _: Commit) {}
}

impl<T> Step for NextPage<'_, T> {
    type Output = (Vec<T>, Option<Bookmark>);

    fn start(&self, engine: &mut Engine, txn: Handle) -> Result<(), Failure> {
        engine.set_time();
        (engine.coordinator).scan(txn, self.prefix, self.with_values, self.from);
        Ok(())
    }

    fn finish(&self, coordinator: &Coordinator, txn: Handle, _: Commit) -> Self::Output {
        let (keys, next) = coordinator.page(txn);
        (keys.iter().map(self.convert).collect(), next)
    }
}
