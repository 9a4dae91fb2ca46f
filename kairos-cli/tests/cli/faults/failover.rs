//! Roles and data move on when nodes are lost.

use std::process::{Command, Stdio};
use std::time::Duration;

use super::*;

/// Starts etcd and returns its endpoint, unless it is not installed.
fn start_etcd(home: &Home) -> Option<(Process, String)> {
    let [client, peer] = [listen(), listen()].map(|(_, address)| format!("http://{address}"));
    let etcd = Command::new("etcd")
        .current_dir(home.path(""))
        .args([
            "--listen-client-urls",
            &client,
            "--advertise-client-urls",
            &client,
        ])
        .args([
            "--listen-peer-urls",
            &peer,
            "--initial-advertise-peer-urls",
            &peer,
        ])
        .args(["--initial-cluster", &format!("default={peer}")])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    if etcd.is_err() {
        assert!(std::env::var_os("CI").is_none(), "CI needs etcd-server");
        skip("etcd is not installed");
    }
    Some((Process(etcd.ok()?), client))
}

#[test]
fn failover_needs_one_etcd_endpoint_and_transactions_need_none() {
    let home = Home::new();
    let Some((etcd, endpoint)) = start_etcd(&home) else {
        return;
    };
    let (_never_answers, dead) = listen();
    let endpoints = vec![format!("http://{dead}"), endpoint];
    let mut fleet = start(&home, 3, |cluster| {
        cluster.control = Control::Etcd(endpoints);
        // Without etcd, a stall of this host must not pass for the death of a primary.
        cluster.failure_timeout = Duration::from_secs(5);
    });
    let verifier = Verifier::start(&home);
    fleet.kill(0..1);
    verifier.await_progress();
    fleet.restart(0).unwrap();
    let overview = await_whole(&mut fleet);
    assert!(overview.control == "etcd" && overview.shards[0].epoch > 1);

    drop(etcd);
    verifier.await_progress();
    // It leads nothing now, and learns the epochs from the others.
    fleet.restart(0).unwrap();
    await_whole(&mut fleet);
    assert!(verifier.finish()["failovers"].as_u64() >= Some(1));
}

#[test]
fn validation_moves_when_a_validator_only_node_is_lost() {
    let home = Home::new();
    let mut fleet = start(&home, 5, |cluster| {
        for (at, node) in cluster.nodes.iter_mut().enumerate() {
            (node.storage, node.validator) = (at < 3, at >= 3);
        }
    });
    let validators_on = |node: &str| {
        let status = home.json("status");
        let validators = status["validators"].as_array().unwrap().iter();
        validators.filter(|one| one["node"] == node).count()
    };
    assert_eq!(validators_on("n4") + validators_on("n5"), 3);
    let verifier = Verifier::start(&home);
    fleet.kill(3..4);
    eventually("n5 to validate everything", || validators_on("n5") == 3);
    verifier.await_progress();
    fleet.restart(3).unwrap();
    await_whole(&mut fleet);
    fleet.kill(4..5);
    eventually("n4 to validate everything", || validators_on("n4") == 3);
    verifier.finish();
}

#[test]
fn the_data_outlives_the_replacement_of_every_node_under_load() {
    let home = Home::new();
    let mut fleet = start(&home, 3, |_| {});
    let keys: Vec<_> = (0..8_000).map(|number| format!("old{number:04}")).collect();
    let client = home.client();
    for batch in keys.chunks(500) {
        (client.transact(|tx| (batch.iter()).try_for_each(|key| tx.put(key, key.repeat(150)))))
            .unwrap();
    }
    let verifier = Verifier::start(&home);
    for node in 0..3 {
        fleet.restart(node).unwrap();
        await_whole(&mut fleet);
    }
    verifier.finish();
    let values = home.client().transact(|tx| tx.get_all(&keys)).unwrap();
    for (key, value) in keys.iter().zip(values) {
        assert_eq!(value.unwrap(), key.repeat(150));
    }
}
