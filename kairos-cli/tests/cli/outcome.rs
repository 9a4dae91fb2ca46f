//! Unknown outcomes: how commands report them, and `kairos outcome`.

use kairos_cluster::{Cluster, FabricChoice};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;
use crate::tunnel::{FUSE, LATE_FUSE, Tunnel};

/// Checks that `kairos outcome` says what `get` shows, and returns whether that is a commit.
#[track_caller]
fn settle(home: &Home, receipt: &str, key: &str) -> bool {
    let ran = home.run(&format!("outcome {receipt} --timeout 60s"));
    let is_committed = home.run(&format!("get {key} --timeout 60s")).code == 0;
    let expected = match is_committed {
        true => (0, &b"committed\n"[..]),
        false => (1, &b"aborted\n"[..]),
    };
    assert_eq!((ran.code, &ran.out[..]), expected, "{}", ran.log);
    is_committed
}

#[test]
fn the_shell_gives_a_receipt_when_a_majority_is_paused() {
    let home = Home::new();
    let _up = home.up("--shards 1 --validators 0");
    let (pids, mut shell) = (home.pids(), home.spawn_logged("shell --timeout 500ms"));
    // Unless it gets as far as the decide, it is a plain failure.
    eventually("an unknown outcome", || {
        let primary = home.json("status")["shards"][0]["primary"].clone();
        let backups = (pids.iter().zip(["n1", "n2", "n3"])).filter(|(_, name)| primary != *name);
        shell.ask("put warm up");
        backups.for_each(|(&pid, _)| signal(pid, Signal::SIGSTOP));
        let reply = shell.ask("put k v");
        pids.iter().for_each(|&pid| signal(pid, Signal::SIGCONT));
        reply == "unknown" || {
            home.run("del k --timeout 60s").ok();
            false
        }
    });
    settle(&home, home.log().split_whitespace().last().unwrap(), "k");
}

#[test]
fn put_and_load_give_receipts_that_settle_either_way() {
    let home = Home::new();
    let _ups = [
        home.up("--nodes 1 --shards 1"),
        home.up("--nodes 1 --dir other"),
    ];
    let mut cluster = Cluster::load(home.path("kairos")).unwrap();
    let tunnel = Tunnel::to(&cluster.nodes[0].address);
    (cluster.nodes[0].address, cluster.fabric) = (tunnel.entrance.into(), FabricChoice::Tcp);
    std::fs::write(home.path("far.toml"), cluster.to_toml()).unwrap();
    let record = json!({ "key": "k", "value": str::from_utf8(LATE_FUSE).unwrap() }).to_string();

    let mut receipt = String::new();
    for (command, input, said, wanted) in [
        ("put k -", FUSE, "may or may not", false),
        ("load -", record.as_bytes(), "the next 1 are in doubt", true),
    ] {
        // On a busy host the deadline may pass before the decide is sent, or that may come late.
        eventually("an unknown outcome", || {
            home.run("del k --timeout 60s").ok();
            tunnel.mend();
            let ran = home.feed(
                &format!("{command} --cluster far.toml --timeout 500ms --json"),
                input,
            );
            let report: Value = serde_json::from_slice(&ran.out).unwrap();
            if !tunnel.is_cut() {
                return false;
            }
            receipt = report["receipt"].as_str().expect(&ran.log).into();
            assert!(ran.log.trim_end().ends_with(&receipt), "{}", ran.log);
            ran.fails_with(said);
            settle(&home, &receipt, "k") == wanted
        });
    }
    assert_eq!(
        home.json(&format!("outcome {receipt}")),
        json!({ "committed": true })
    );
    (home.run(&format!("outcome {receipt} --cluster other"))).fails_with("from another cluster");
    for bad in [&receipt[..receipt.len() - 1], &receipt[1..], "unknown"] {
        home.run(&format!("outcome {bad}"))
            .fails_with("not a receipt");
    }
    home.run("outcome").fails_with("<RECEIPT>");
}
