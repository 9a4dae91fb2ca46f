//! Uses all of `kairos-client`'s released API, as strictly as any program could. If this stops
//! compiling, so may a user's program: mend the client, and leave this alone. A release adds its
//! new items here. Nothing is ever run.
//!
//! | Item | How it is pinned |
//! |---|---|
//! | Function | As a pointer of its exact type or, if generic, called with just the released bounds |
//! | Type | By its traits, automatic ones included, and the exact type of each field |
//! | Exhaustive type | Also built with every field, or matched with no wildcard, so that it cannot grow |
//! | Trait | Implemented with only its required methods, with all of them, and used as `dyn` |
//!
//! The compiler sees what a comparison of rustdoc's output would not: `lease`, which is re-exported
//! from another crate, and whether a future is `Send`.

#![allow(dead_code, reason = "compiling is the test")]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use kairos_client::lease::{CostAware, Ideal, Invalidate, LeaseInputs, LeasePolicy, Naive};
use kairos_client::{
    AsyncTransaction, Builder, Client, Commit, Error, Fabric, Info, Stats, Transaction, Value,
};

/// Spelled out, so that a change to the client's alias cannot hide a change to a signature.
type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! implements {
    ($($type:ty),+: $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            $(check::<$type>();)+
        };
    };
}

/// Holds only for exactly that type, where `let` would allow a coercion.
trait Is<T> {}
impl<T> Is<T> for T {}
fn is<T>(_: impl Is<T>) {}
fn yields<T>(_: impl Future<Output = T>) {}
fn is_send(_: impl Send) {}

implements!(
    AsyncTransaction, Builder, Client, Commit, CostAware, Error, Fabric, Ideal, Info, Invalidate,
    LeaseInputs, Naive, Stats, Transaction, Value: Debug + Send + Sync + Unpin + 'static
);
implements!(
    AsyncTransaction, Client, Commit, CostAware, Error, Fabric, Ideal, Info, Invalidate,
    LeaseInputs, Naive, Stats, Transaction, Value: UnwindSafe + RefUnwindSafe
);
implements!(Builder, Client: Clone);
implements!(Commit: Copy + Eq);
implements!(CostAware, Ideal, Invalidate, Naive: Copy + LeasePolicy);
implements!(Error: Clone + Eq + std::error::Error);
implements!(Fabric: Copy + Eq + Hash + Display);
implements!(Info: Clone + Eq);
implements!(LeaseInputs: Copy + PartialEq);
implements!(Stats: Copy + Default + Eq);
implements!(Value: Clone + Default + Eq + Deref<Target = [u8]> + AsRef<[u8]>);

fn result<T, E>(short: kairos_client::Result<T>, long: kairos_client::Result<T, E>) {
    is::<Result<T>>(short);
    is::<Result<T, E>>(long);
}

fn builder<S: Into<String>, B: Into<Vec<u8>>, P: AsRef<Path>>() {
    let _: fn(Builder, Duration) -> Builder = Builder::timeout;
    let _: fn(Builder, usize) -> Builder = Builder::cache_bytes;
    let _: fn(Builder, Arc<dyn LeasePolicy>) -> Builder = Builder::lease_policy;
    let _: fn(Builder, Fabric) -> Builder = Builder::fabric;
    let _: fn(Builder, S) -> Builder = Builder::device;
    let _: fn(Builder, S) -> Builder = Builder::clock;
    let _: fn(Builder, B) -> Builder = Builder::secret;
    let _: fn(Builder, P) -> Result<Client> = Builder::connect;
}

fn client<P: AsRef<Path>, K: AsRef<[u8]>, V: AsRef<[u8]>>() {
    let _: fn(P) -> Result<Client> = Client::connect;
    let _: fn() -> Builder = Client::builder;
    let _: fn(&Client, Duration) -> Client = Client::with_staleness;
    let _: fn(&Client) -> Transaction = Client::begin;
    let _: fn(&Client) -> AsyncTransaction = Client::begin_async;
    let _: fn(&Client, K) -> Result<Option<Value>> = Client::get;
    let _: fn(&Client, K, V) -> Result<()> = Client::put;
    let _: fn(&Client, K) -> Result<()> = Client::delete;
    let _: fn(&Client) -> Stats = Client::stats;
    let _: fn(&Client) -> Info = Client::info;
}

fn transact<T, E: From<Error>>(
    client: &Client,
    body: impl FnMut(&mut Transaction) -> Result<T, E>,
    async_body: impl AsyncFnMut(&mut AsyncTransaction) -> Result<T, E>,
) {
    is::<Result<T, E>>(Client::transact::<T, E>(client, body));
    yields::<Result<T, E>>(Client::transact_async::<T, E>(client, async_body));
}

fn transaction<K: AsRef<[u8]>, V: AsRef<[u8]>, const N: usize>() {
    type Read = Option<Value>;
    let _: fn(&mut Transaction, K) -> Result<Read> = Transaction::get;
    let _: fn(&mut Transaction, [K; N]) -> Result<[Read; N]> = Transaction::get_many::<K, N>;
    let _: fn(&mut Transaction, &[K]) -> Result<Vec<Read>> = Transaction::get_all::<K>;
    let _: fn(&mut Transaction, K, V) -> Result<()> = Transaction::put;
    let _: fn(&mut Transaction, K) -> Result<()> = Transaction::delete;
    let _: fn(Transaction) -> Result<Commit> = Transaction::commit;
}

fn async_transaction<K: AsRef<[u8]>, V: AsRef<[u8]>, const N: usize>(
    mut tx: AsyncTransaction,
    (key, many, all): (K, [K; N], &[K]),
) {
    let _: fn(&mut AsyncTransaction, K, V) -> Result<()> = AsyncTransaction::put;
    let _: fn(&mut AsyncTransaction, K) -> Result<()> = AsyncTransaction::delete;
    yields::<Result<Option<Value>>>(AsyncTransaction::get(&mut tx, key));
    yields::<Result<[Option<Value>; N]>>(AsyncTransaction::get_many::<K, N>(&mut tx, many));
    yields::<Result<Vec<Option<Value>>>>(AsyncTransaction::get_all::<K>(&mut tx, all));
    yields::<Result<Commit>>(AsyncTransaction::commit(tx));
}

fn futures_can_move_between_threads(client: &Client, mut tx: AsyncTransaction) {
    is_send(client.transact_async(async |tx| tx.get("key").await));
    is_send(tx.get("key"));
    is_send(tx.get_many(["key"]));
    is_send(tx.get_all(&["key"]));
    is_send(tx.commit());
}

fn value<T: AsRef<[u8]> + ?Sized>(value: &Value, other: &T) -> bool {
    *value == *other
}

fn error(error: Error) {
    let _: [Error; 2] = [Error::Conflict, Error::Restarted];
    let _: [fn(String) -> Error; 4] = [
        Error::Unknown,
        Error::Limit,
        Error::Unavailable,
        Error::Config,
    ];
    if let Error::Full { shard, .. } = error {
        is::<u16>(shard);
    }
}

// A program may cast a fabric to a number.
const _: () = assert!(Fabric::Verbs as u8 == 0 && Fabric::Shm as u8 == 1 && Fabric::Tcp as u8 == 2);

fn commit(commit: Commit) {
    is::<u64>(commit.timestamp_ns);
    is::<bool>(commit.strict);
}

fn stats(stats: Stats) {
    is::<u64>(stats.reads);
    is::<u64>(stats.hits);
    is::<u64>(stats.stale_hits);
    is::<u64>(stats.server_reads);
    is::<u64>(stats.commits);
    is::<u64>(stats.local_commits);
    is::<u64>(stats.conflicts);
    is::<u64>(stats.retries);
    is::<u64>(stats.cache_keys);
    is::<u64>(stats.cache_bytes);
}

fn info(info: Info) {
    is::<Vec<Fabric>>(info.links);
    is::<Option<String>>(info.device);
    is::<String>(info.clock);
    is::<Option<Duration>>(info.clock_error);
    is::<String>(info.clock_reason);
    is::<bool>(info.strict);
}

fn lease_inputs(inputs: LeaseInputs) {
    is::<u64>(inputs.read_gap_ns);
    is::<u64>(inputs.write_gap_ns);
    is::<u64>(inputs.miss_cost_ns);
    is::<u64>(inputs.abort_cost_ns);
}

const POLICIES: [&dyn LeasePolicy; 4] = [&CostAware, &Ideal, &Invalidate, &Naive];
implements!(Box<dyn LeasePolicy>: Debug + Send + Sync);

/// It borrows and derives only `Debug`, so the trait cannot gain a supertrait.
#[derive(Debug)]
struct LeastPolicy<'a>(&'a mut u64);

impl LeasePolicy for LeastPolicy<'_> {
    fn lease_ns(&self, _: &LeaseInputs) -> u64 {
        *self.0
    }
}

#[derive(Debug)]
struct FullPolicy;

impl LeasePolicy for FullPolicy {
    fn lease_ns(&self, _: &LeaseInputs) -> u64 {
        0
    }

    fn renews(&self) -> bool {
        true
    }

    fn wants_callbacks(&self) -> bool {
        true
    }
}
