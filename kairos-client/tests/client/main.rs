//! The library against real nodes in this process, on shared memory and on TCP. With
//! `KAIROS_TEST_VERBS=1` and an RDMA device, every cluster runs on verbs instead.

mod access;
mod concurrency;
mod failures;
mod fork;
mod outcomes;
mod progress;
mod snapshots;
mod transactions;
mod tunnel;
mod wrong_cluster;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use kairos_client::{Client, Value};
use kairos_cluster::{Cluster, FabricChoice};
use kairos_node::LocalCluster;
use tempfile::TempDir;

/// Long enough for a machine that is badly overloaded.
const PATIENCE: Duration = Duration::from_secs(60);

struct Setup {
    local: LocalCluster,
    _dir: TempDir,
}

impl Setup {
    fn new(nodes: usize, adjust: impl FnOnce(&mut Cluster)) -> Self {
        let _dir = tempfile::tempdir().unwrap();
        let local = LocalCluster::start(_dir.path(), nodes, |cluster| {
            adjust(cluster);
            if is_on_verbs() {
                cluster.fabric = FabricChoice::Verbs;
                // Verbs pins all of it.
                cluster.memory = cluster.memory.min(64 << 20);
                // An emulated guest pauses for longer than the default.
                cluster.failure_timeout = Duration::from_secs(3);
            }
        });
        let local = local.unwrap();
        Self { local, _dir }
    }

    fn client(&self) -> Client {
        Client::builder()
            .timeout(PATIENCE)
            .connect(&self.local.file)
            .unwrap()
    }
}

/// Runs `test` on three nodes: with sharded validators on shared memory, and with two workers a
/// node and validation at the primaries on TCP. Verbs takes only the first, to spare the lab.
fn on_each_fabric(test: impl Fn(&mut Setup)) {
    test(&mut Setup::new(3, |cluster| {
        cluster.fabric = FabricChoice::Shm
    }));
    if is_on_verbs() {
        return;
    }
    test(&mut Setup::new(3, |cluster| {
        (cluster.fabric, cluster.validators) = (FabricChoice::Tcp, 0);
        cluster.nodes.iter_mut().for_each(|node| node.workers = 2);
    }));
}

fn is_on_verbs() -> bool {
    std::env::var("KAIROS_TEST_VERBS").is_ok_and(|value| value == "1")
}

fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `body` while two other clients keep moving amounts between `accounts`, which sum to zero.
fn beside_transfers(setup: &Setup, accounts: &[String], body: impl FnOnce()) {
    /// Ends the threads even if `body` panics.
    struct Ender<'a>(&'a AtomicBool);
    impl Drop for Ender<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (clients, is_over) = ([setup.client(), setup.client()], &AtomicBool::new(false));
    std::thread::scope(|scope| {
        let _ender = Ender(is_over);
        for (client, stride) in clients.iter().zip(1..) {
            scope.spawn(move || {
                for turn in (0..).take_while(|_| !is_over.load(Relaxed)) {
                    let [from, to] = [turn, turn + stride].map(|at| &accounts[at % accounts.len()]);
                    transfer(client, from, to);
                }
            });
        }
        eventually("transfers", || {
            clients.iter().all(|one| one.stats().commits > 0)
        });
        body();
    });
}

fn transfer(client: &Client, from: &str, to: &str) {
    let body = |tx: &mut kairos_client::Transaction| {
        let [source, target] = tx.get_many([from, to])?.map(number);
        tx.put(from, (source - 1).to_string())?;
        tx.put(to, (target + 1).to_string())
    };
    client.transact(body).unwrap();
}

fn number(value: Option<Value>) -> i64 {
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("key{number}")).collect()
}
