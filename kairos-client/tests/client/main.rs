//! The library against real nodes in this process, on shared memory and on TCP.

mod access;
mod concurrency;
mod failures;
mod transactions;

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
        let local = LocalCluster::start(_dir.path(), nodes, adjust).unwrap();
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
/// node and validation at the primaries on TCP.
fn on_each_fabric(test: impl Fn(&mut Setup)) {
    test(&mut Setup::new(3, |cluster| {
        cluster.fabric = FabricChoice::Shm
    }));
    test(&mut Setup::new(3, |cluster| {
        (cluster.fabric, cluster.validators) = (FabricChoice::Tcp, 0);
        cluster.nodes.iter_mut().for_each(|node| node.workers = 2);
    }));
}

fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn number(value: Option<Value>) -> i64 {
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("key{number}")).collect()
}
