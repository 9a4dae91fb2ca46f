//! Real processes under load, while some of them are killed or stopped.

mod bank;
mod failover;
mod shared_memory;
mod snapshots;
mod verify;

use std::fs;
use std::net::TcpListener;
use std::process::Child;

use kairos_cluster::{Cluster, Control, Node};
use kairos_node::{Fleet, Recipe};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

/// Another program's process, which is killed when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn listen() -> (TcpListener, String) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// Runs the default cluster of `home`, with settings that `kairos up` has no flags for.
fn start(home: &Home, nodes: usize, adjust: impl FnOnce(&mut Cluster)) -> Fleet {
    let (dir, ports) = (
        home.path("kairos"),
        Vec::from_iter((0..nodes).map(|_| listen())),
    );
    let node = |((_, address), number): ((_, String), usize)| {
        Node::new(format!("n{number}"), address.parse().unwrap())
    };
    let mut cluster = Cluster::new(ports.into_iter().zip(1..).map(node).collect());
    cluster.control = Control::File(dir.join("control"));
    adjust(&mut cluster);
    fs::create_dir(&dir).unwrap();
    fs::write(dir.join("cluster.toml"), cluster.to_toml()).unwrap();
    let fleet = Fleet::spawn(
        KAIROS.as_ref(),
        &["--log=error"],
        Some(&dir),
        &Recipe::default(),
    );
    let mut fleet = fleet.unwrap();
    await_whole(&mut fleet);
    fleet
}

fn await_whole(fleet: &mut Fleet) -> kairos_host::Overview {
    let start = std::time::Instant::now();
    let overview = fleet.await_whole(|| start.elapsed() > PATIENCE).unwrap();
    overview.expect("the cluster becomes whole")
}

/// `kairos bench verify`, running on the default cluster of a home until it is told to finish.
struct Verifier<'a>(&'a Home, Running);

impl<'a> Verifier<'a> {
    fn start(home: &'a Home) -> Self {
        let line =
            "bench verify --cluster kairos --duration 1h --clients 2 --client-kills 0 --json";
        let verifier = Self(home, home.spawn(line));
        verifier.await_progress();
        verifier
    }

    /// Waits until it has begun new lists on every shard.
    fn await_progress(&self) {
        let mut first = None;
        eventually("commits on every shard", || {
            let status = self.0.json("status");
            let shards = status["shards"].as_array().unwrap().iter();
            let records =
                shards.map(|shard| shard["primary"].as_str().and(shard["records"].as_u64()));
            records.collect::<Option<Vec<_>>>().is_some_and(|now| {
                let first = first.get_or_insert_with(|| now.clone());
                now.iter().zip(first).all(|(now, first)| *now > *first + 2)
            })
        });
    }

    fn finish(mut self) -> Value {
        self.await_progress();
        signal(self.1.child.id(), Signal::SIGTERM);
        let report: Value = serde_json::from_str(&self.1.read_line()).unwrap();
        assert!(self.1.child.wait().unwrap().success(), "{report:#}");
        report
    }
}
