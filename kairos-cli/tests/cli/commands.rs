use std::os::unix::fs::MetadataExt;

use crate::harness::*;

#[test]
fn values_come_back_byte_for_byte_and_an_absent_key_is_status_1() {
    let home = Home::new();
    let _up = home.up("");
    let binary: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    for value in [&b""[..], b"line\n", &binary] {
        home.feed("put k -", value).ok();
        assert!(home.run("get k").out == value);
    }
    home.feed("put k -", &[0; (1 << 20) + 1])
        .fails_with("1 MiB");
    home.run(&format!("put {} v", "k".repeat(1025)))
        .fails_with("1 KiB");
    assert!(home.json("get k")["value_base64"].is_string());
    home.run("put k -5").ok();
    assert_eq!(home.json("get k")["value"], "-5");
    home.run("del k").ok();
    let absent = home.run("get k");
    assert_eq!((absent.code, absent.out), (1, Vec::new()));
}

#[test]
fn leases_match_the_model() {
    let home = Home::new();
    for (gaps, hits, rate) in [
        ("1ms --write-gap 19ms", 6, 0.7350),
        ("3.2ms --write-gap 160ms", 10, 0.8240),
        ("160us --write-gap 160ms", 44, 0.9566),
        ("500us --write-gap 10ms", 6, 0.7405),
        ("500us --write-gap 2.8s", 105, 0.9813),
        ("1ms --write-gap never", 5000, 0.9998),
    ] {
        let lease = home.json(&format!("lease --read-gap {gaps}"));
        assert_eq!(lease["hits"], hits);
        assert!((lease["fresh_hit_rate"].as_f64().unwrap() - rate).abs() < 5e-5);
    }
    home.run("lease --read-gap 0").fails_with("above zero");
}

#[test]
fn init_makes_private_secrets_and_overwrites_nothing() {
    let home = Home::new();
    home.run("init a.example b.example:7000,c.example").ok();
    let cluster = kairos_cluster::Cluster::load(home.path("")).unwrap();
    assert_eq!(cluster.nodes.len(), 3);
    assert!(cluster.access.peer_secret().unwrap().is_some());
    assert_eq!(
        home.path("peer.secret").metadata().unwrap().mode() & 0o77,
        0
    );
    home.run("init d.example").fails_with("exists");
}

#[test]
fn a_simulation_is_the_sum_of_its_seeds() {
    let home = Home::new();
    let both = home.json("sim --seed 7 --seeds 2");
    assert_eq!((&both["runs"], &both["violations"]), (&2.into(), &0.into()));
    let commits = |flags: &str| {
        home.json(&format!("sim {flags}"))["commits"]
            .as_u64()
            .unwrap()
    };
    assert_eq!(
        both["commits"],
        commits("--seed 7") + commits("--seed 8 --trace")
    );
    home.run("sim --seeds 0").fails_with("at least 1");
}

#[test]
fn completions_know_the_commands() {
    let script = Home::new().run("completions bash").ok();
    assert!(script.contains("--read-gap"));
}

#[test]
fn an_error_is_status_2_and_with_json_one_object() {
    let home = Home::new();
    home.run("get").fails_with("<KEY>");
    home.run("lease --read-gap 5").fails_with("not a duration");
    for command in [
        "get k",
        "status",
        "dump",
        "keys",
        "shell",
        "bootstrap",
        "node --name a",
    ] {
        let ran = home.run(&format!("{command} --json"));
        let report: serde_json::Value = serde_json::from_slice(&ran.out).unwrap();
        assert!(report["error"].as_str().unwrap().contains("kairos up"));
        ran.fails_with("kairos up");
    }
}
