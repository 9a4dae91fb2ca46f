//! Commands that are given an address, while advertised addresses lead to another cluster.

use std::net::TcpListener;

use kairos_cluster::{Address, Cluster};
use kairos_node::{LocalCluster, Node};

use crate::harness::*;

fn lone(address: &Address) -> Cluster {
    Cluster {
        memory: 192 << 20,
        ..Cluster::new(vec![kairos_cluster::Node::new("n1", address.clone())])
    }
}

#[test]
fn every_command_stays_with_the_node_that_was_named() {
    let home = Home::new();
    let local = LocalCluster::start(&home.path(""), 1, |_| {}).unwrap();
    home.run("put k local --cluster .").ok();
    let free = TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr());
    let given: Address = free.unwrap().to_string().parse().unwrap();
    let mut remote = lone(&local.cluster.nodes[0].address);
    remote.nodes[0].listen = Some(given.clone());
    let _remote = Node::start(remote, "n1").unwrap();
    let named = |line: &str| format!("{line} --cluster {given}");

    for line in ["get k", "dump", "keys"] {
        home.run(&named(line)).fails_with("kairos bootstrap");
    }
    assert!(home.json(&named("status"))["incarnation"].is_null());
    assert!(kairos_host::bootstrap(&lone(&given)).unwrap());

    home.run(&named("put k remote --timeout 60s")).ok();
    assert_eq!(home.run(&named("get k")).ok(), "remote");
    assert!(
        home.feed(&named("shell"), b"get k\n")
            .ok()
            .contains("remote")
    );
    let dump = home.run(&named("dump")).ok();
    assert_eq!(dump, "{\"key\":\"k\",\"value\":\"remote\"}\n");
    home.run(&named("del k")).ok();
    home.feed(&named("load -"), dump.as_bytes()).ok();
    assert_eq!(home.run(&named("get k")).ok(), "remote");
    home.run(&named("bench latency --keys 100 --samples 100"))
        .ok();

    let status = home.json(&named("status"));
    assert_eq!(status["nodes"][0]["address"], given.to_string());
    assert_ne!(
        status["incarnation"],
        home.json("status --cluster .")["incarnation"]
    );
    let untouched = home.run("dump --cluster .").ok();
    assert_eq!(untouched, "{\"key\":\"k\",\"value\":\"local\"}\n");
}

#[test]
fn a_node_of_another_cluster_is_named_and_not_counted() {
    let home = Home::new();
    let mut ours = LocalCluster::start(&home.path(""), 3, |_| {}).unwrap();
    let [taken, given] = [0, 1].map(|at| ours.cluster.nodes[at].address.clone());
    home.run("put k ours --cluster . --timeout 60s").ok();
    let incarnation = home.json("status --cluster .")["incarnation"].clone();
    ours.stop(0);
    let _stranger = Node::start(lone(&taken), "n1").unwrap();
    assert!(kairos_host::bootstrap(&lone(&taken)).unwrap());

    for cluster in [given.to_string(), ".".into()] {
        let named = |line: &str| format!("{line} --cluster {cluster}");
        let status = home.json(&named("status"));
        assert_eq!(status["incarnation"], incarnation);
        assert_eq!(status["nodes"][0]["up"], false);
        let error = status["nodes"][0]["error"].as_str().unwrap();
        assert!(error.contains("another cluster"), "{error}");
        assert_eq!(home.run(&named("get k --timeout 60s")).ok(), "ours");
        assert!(home.run(&named("dump")).ok().contains("ours"));
    }

    ours.stop(2);
    for line in ["status", "dump", "keys", "get k"] {
        home.run(&format!("{line} --cluster ."))
            .fails_with("different clusters");
    }
}
