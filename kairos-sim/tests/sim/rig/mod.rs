//! Scripting transactions against a world, and recording them for the checker.

mod bulk;
mod crowd;
mod filters;
mod running;
mod setups;

use std::sync::Arc;

use kairos_core::client::{Commit, Config, Failure, Handle, Mode, Reach};
use kairos_core::lease::LeasePolicy;
use kairos_core::rules::{Rule, without};
use kairos_core::server::ShardStatus;
use kairos_core::types::{MILLISECOND, ShardId, SiteId, Timestamp};
use kairos_sim::history::{self, History, Op, Outcome, Transaction};
use kairos_sim::world::{Clock, Packet, Setup, World};

pub use bulk::{Contents, Listing};
pub use crowd::{Job, Worker, WorkerId, number};
pub use filters::*;
pub use running::assert_under;
pub use setups::*;

pub const MS: u64 = MILLISECOND;

/// An open transaction.
#[derive(Clone, Copy)]
pub struct Txn {
    pub client: usize,
    pub handle: Handle,
    record: usize,
}

pub struct Rig {
    pub world: World,
    crowd: Vec<Worker>,
    history: History,
    keys: Vec<u64>,
}

/// Appends 0 and 1 to a list. Node 1 gets the later entry first, and this returns its rejection.
pub fn overtake_an_append(rig: &mut Rig, client: usize, key: u64) -> Vec<Packet> {
    rig.world.hold(appends_to(1));
    (0..2).for_each(|element| _ = rig.push(client, key, element).unwrap());
    let late = rig.world.take_held();
    rig.world.hold(acks());
    rig.world.inject(late.last().unwrap().clone());
    rig.world.run_for(MS);
    let rejection = rig.world.take_held();
    late.into_iter().for_each(|packet| rig.world.inject(packet));
    rejection
}

/// Shows that a schedule is sound with `rule`, and goes wrong without it.
#[track_caller]
pub fn needs(rule: Rule, schedule: impl Fn() -> Rig) {
    schedule().assert_sound();
    let violations = without(rule, || schedule().violations());
    assert!(
        !violations.is_empty(),
        "nothing went wrong without {rule:?}"
    );
}

/// A client that has read `keys` often enough to cache them.
pub fn reader_of(rig: &mut Rig, policy: impl LeasePolicy + 'static, keys: &[u64]) -> usize {
    let config = Config {
        policy: Some(Arc::new(policy)),
        ..uncached()
    };
    let reader = rig.client_with(config, Reach::Memory, Clock::default());
    for &key in keys {
        (0..6).for_each(|_| _ = rig.get(reader, key));
    }
    reader
}

impl Rig {
    pub fn new() -> Self {
        Self::with(Setup::default())
    }

    pub fn with(setup: Setup) -> Self {
        Self::of(World::new(setup, 1))
    }

    pub fn of(mut world: World) -> Self {
        world.check_invariants();
        world.run_for(200 * MS);
        Self {
            world,
            crowd: Vec::new(),
            history: History::default(),
            keys: Vec::new(),
        }
    }

    pub fn client(&mut self) -> usize {
        self.client_at(Clock::default())
    }

    pub fn client_at(&mut self, clock: Clock) -> usize {
        self.client_with(uncached(), Reach::Messages, clock)
    }

    pub fn client_with(&mut self, config: Config, reach: Reach, clock: Clock) -> usize {
        let identity = self.world.now_ns();
        let client = (self.world).add_client(Config { identity, ..config }, reach, clock);
        self.world.run_for(MS);
        client
    }

    /// A new key in `shard`. By default, the node of that number leads it and validates it.
    pub fn key(&mut self, shard: u16) -> u64 {
        let layout = self.world.layout();
        let fits = |key: &u64| layout.shard_of(layout.hash(&key.to_le_bytes())).0 == shard;
        let key = (self.keys.last().map_or(0, |last| last + 1)..).find(fits);
        self.keys.extend(key);
        key.unwrap()
    }

    pub fn begin(&mut self, client: usize) -> Txn {
        self.begin_as(client, Mode::Plain)
    }

    pub fn begin_within(&mut self, client: usize, staleness_ns: Option<u64>) -> Txn {
        self.begin_as(client, staleness_ns.map_or(Mode::Plain, Mode::Stale))
    }

    pub fn begin_as(&mut self, client: usize, mode: Mode) -> Txn {
        self.history.transactions.push(Transaction {
            client: client as u32,
            start_ns: self.world.now_ns(),
            end_ns: 0,
            outcome: Outcome::Aborted,
            real_time: false,
            ops: Vec::new(),
        });
        Txn {
            client,
            handle: self.world.with_client(client, |c| c.begin(mode)),
            record: self.history.transactions.len() - 1,
        }
    }

    fn record(&mut self, txn: Txn) -> &mut Transaction {
        &mut self.history.transactions[txn.record]
    }

    pub fn poll(&self, txn: Txn) -> Option<Result<Commit, Failure>> {
        self.world.client(txn.client).poll(txn.handle)
    }

    /// Runs the world until the transaction's step ends.
    pub fn wait(&mut self, txn: Txn) -> Result<Commit, Failure> {
        self.run_until(|rig| rig.poll(txn).is_some());
        self.poll(txn).unwrap()
    }

    pub fn start_read(&mut self, txn: Txn, key: u64) {
        self.start_reads(txn, &[key]);
    }

    pub fn start_reads(&mut self, txn: Txn, keys: &[u64]) {
        let keys = keys.iter().map(|key| key.to_le_bytes());
        (self.world).with_client(txn.client, |client| client.read(txn.handle, keys).unwrap());
    }

    /// Each byte of a value is one element of its list.
    pub fn finish_read(&mut self, txn: Txn, key: u64) -> Vec<u8> {
        self.wait(txn).unwrap();
        let value = (self.world.client(txn.client)).value(txn.handle, &key.to_le_bytes());
        let value = value.map_or(Vec::new(), |value| value.to_vec());
        let list = value.iter().map(|&element| element.into()).collect();
        self.record(txn).ops.push(Op::Read { key, list });
        value
    }

    pub fn read(&mut self, txn: Txn, key: u64) -> Vec<u8> {
        self.start_read(txn, key);
        self.finish_read(txn, key)
    }

    /// Reads several keys in one step.
    pub fn read_many<const N: usize>(&mut self, txn: Txn, keys: [u64; N]) -> [Vec<u8>; N] {
        self.start_reads(txn, &keys);
        keys.map(|key| self.finish_read(txn, key))
    }

    /// Starts a transaction that appends `element` to each of `keys`, and its commit.
    pub fn start_appends(&mut self, client: usize, keys: &[u64], element: u8) -> Txn {
        let txn = self.begin(client);
        keys.iter().for_each(|&key| self.append(txn, key, element));
        self.start_commit(txn);
        txn
    }

    /// A put or a delete that the checker is not told of.
    pub fn write(&mut self, txn: Txn, key: u64, value: Option<&[u8]>) {
        let key = key.to_le_bytes();
        (self.world).with_client(txn.client, |c| c.write(txn.handle, &key, value).unwrap());
    }

    /// Writes a list's first element without reading it.
    pub fn create(&mut self, txn: Txn, key: u64, element: u8) {
        self.extend(txn, key, Vec::new(), element);
    }

    pub fn append(&mut self, txn: Txn, key: u64, element: u8) {
        let list = self.read(txn, key);
        self.extend(txn, key, list, element);
    }

    /// Writes `list` and one more element, whatever the key holds.
    pub fn extend(&mut self, txn: Txn, key: u64, mut list: Vec<u8>, element: u8) {
        list.push(element);
        self.write(txn, key, Some(&list));
        let element = element.into();
        self.record(txn).ops.push(Op::Append { key, element });
    }

    pub fn start_commit(&mut self, txn: Txn) {
        self.record(txn).outcome = Outcome::Unknown;
        (self.world).with_client(txn.client, |client| client.commit(txn.handle));
    }

    pub fn finish_commit(&mut self, txn: Txn) -> Result<Commit, Failure> {
        let result = self.wait(txn);
        (self.world).with_client(txn.client, |client| client.end(txn.handle));
        let end_ns = self.world.now_ns();
        let record = self.record(txn);
        record.end_ns = end_ns;
        record.real_time = result.is_ok_and(|commit| commit.strict);
        record.outcome = match result {
            Ok(_) => Outcome::Committed,
            Err(Failure::Unknown(_)) => Outcome::Unknown,
            Err(_) => Outcome::Aborted,
        };
        // The next transaction begins strictly later.
        self.world.run_for(1);
        result
    }

    pub fn commit(&mut self, txn: Txn) -> Result<Commit, Failure> {
        self.start_commit(txn);
        self.finish_commit(txn)
    }

    /// A whole transaction of one unrecorded write.
    pub fn put(
        &mut self,
        client: usize,
        key: u64,
        value: Option<&[u8]>,
    ) -> Result<Commit, Failure> {
        let txn = self.begin(client);
        self.write(txn, key, value);
        self.commit(txn)
    }

    /// A whole transaction of one append.
    pub fn push(&mut self, client: usize, key: u64, element: u8) -> Result<Commit, Failure> {
        let txn = self.begin(client);
        self.append(txn, key, element);
        self.commit(txn)
    }

    /// A whole transaction of one read, run until it meets no conflict.
    pub fn get(&mut self, client: usize, key: u64) -> Vec<u8> {
        for _ in 0..100 {
            let txn = self.begin(client);
            let value = self.read(txn, key);
            match self.commit(txn) {
                Err(Failure::Conflict) => {}
                result => return result.map(|_| value).unwrap(),
            }
        }
        panic!("key {key} cannot be read");
    }

    /// The state of a shard's primary.
    pub fn shard(&self, shard: u16) -> ShardStatus {
        let leaders = self.world.replicas(ShardId(shard)).into_iter().flatten();
        (leaders.filter(|status| status.leading))
            .max_by_key(|status| status.epoch)
            .expect("the shard has a primary")
    }

    /// The watermark of a shard's primary.
    pub fn watermark(&self, shard: u16) -> Timestamp {
        let status = self.shard(shard);
        let site = self.world.layout().primary(ShardId(shard), status.epoch);
        self.world.server(site).unwrap().time() - status.watermark_lag_ns
    }

    /// Whether a node's replica of shard 0 counts toward quorums.
    pub fn is_caught_up(&self, node: usize) -> bool {
        let replicas = self.world.replicas(ShardId(0));
        replicas[node]
            .as_ref()
            .is_some_and(|status| status.caught_up)
    }

    /// Starts a node again with no data.
    pub fn wipe(&mut self, node: usize) {
        self.world.crash(node);
        self.world.erase_disk(node);
        self.world.restart(node);
    }

    pub fn stats(&self, site: u16) -> kairos_core::server::Stats {
        self.world.server(SiteId(site)).unwrap().status().stats
    }

    pub fn count(&self, name: &str) -> u64 {
        self.world.counts.get(name).copied().unwrap_or(0)
    }

    /// The virtual time that `act` takes.
    pub fn time_ns(&mut self, act: impl FnOnce(&mut Self)) -> u64 {
        let start_ns = self.world.now_ns();
        act(self);
        self.world.now_ns() - start_ns
    }

    /// Reads every key once more, and says what the checker finds.
    pub fn violations(mut self) -> Vec<String> {
        if let Some(broken) = self.world.broken_invariant() {
            return vec![broken.into()];
        }
        let auditor = self.client();
        for key in self.keys.clone() {
            self.get(auditor, key);
        }
        let found = history::check(&self.history);
        found.iter().map(|v| v.explain(&self.history)).collect()
    }

    #[track_caller]
    pub fn assert_sound(self) {
        assert_eq!(self.violations(), Vec::<String>::new());
    }
}
