use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

/// Runs the benchmark, in which nothing may fail.
fn contention(home: &Home, flags: &str) -> Vec<Value> {
    let ran = home.run(&format!("bench contention --duration 200ms --json {flags}"));
    let report: Value = serde_json::from_slice(&ran.out).unwrap();
    let patterns = report["patterns"].as_array().expect(&ran.log);
    let mut failed = 0;
    for outcome in patterns {
        assert_eq!(outcome["failed_check"], Value::Null, "{outcome}");
        for party in [outcome, &outcome["writers"]] {
            if party.is_null() {
                continue;
            }
            assert!(party["operations"].as_u64() > Some(0), "{outcome}");
            assert!(party["p50_us"].as_f64().unwrap() <= party["max_us"].as_f64().unwrap());
            assert_eq!(party["first_error"].is_null(), party["failed"] == 0);
            failed += party["failed"].as_u64().unwrap();
        }
    }
    assert_eq!(failed, 0, "{report}");
    assert!(report["passed"] == true && ran.code == 0, "{report}");
    patterns.clone()
}

#[test]
fn every_pattern_runs_and_sees_only_consistent_values() {
    let patterns = contention(&Home::new(), "");
    let seen = patterns.iter().map(|outcome| {
        let name = outcome["pattern"].as_str().unwrap();
        (name, outcome["writers"].is_object())
    });
    let expected = [
        ("long-read", true),
        ("long-write", true),
        ("counter", false),
        ("hot-get", true),
        ("blind-writes", false),
        ("dump", true),
    ];
    assert_eq!(Vec::from_iter(seen), expected);
    assert!((0.0..=1.0).contains(&patterns[2]["slowest_share"].as_f64().unwrap()));
    assert_eq!(patterns[5]["dump"]["keys"], 1000);
}

#[test]
fn chosen_patterns_run_on_a_named_cluster_and_leave_its_other_keys_alone() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --memory 64MiB");
    let client = home.client();
    client.put("mine", "kept").unwrap();
    let flags = "--cluster kairos --fabric tcp --patterns dump,counter";
    let patterns = contention(
        &home,
        &format!("{flags} --dump-keys 5k --value-size 32B --full-load"),
    );
    let [dump, counter] = &patterns[..] else {
        panic!("{patterns:?}");
    };
    assert!(dump["dump"]["peak_resident_bytes"].as_u64() > Some(0));
    let get = |key| client.get(key).unwrap().unwrap();
    assert_eq!(get("contention/dump/000000004999").len(), 32);
    let raised = str::from_utf8(&get("contention/counter/key")).map(str::parse::<u64>);
    let [operations, failed] = ["operations", "failed"].map(|at| counter[at].as_u64().unwrap());
    assert!((operations - failed..=operations).contains(&raised.unwrap().unwrap()));
    assert_eq!(get("mine"), "kept");
}

#[test]
fn a_foreign_write_fails_the_run() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --memory 64MiB");
    let (client, key) = (home.client(), "contention/long-read/000000000000");
    let mut bench =
        home.spawn("bench contention --cluster kairos --patterns long-read --get-all --json");
    eventually("the benchmark to end", || {
        // Repeated, because the benchmark starts by setting the key to zero.
        client.put(key, "+000900000000000").unwrap();
        bench.child.try_wait().unwrap().is_some()
    });
    let report: Value = serde_json::from_str(&bench.read_line()).unwrap();
    let fault = report["patterns"][0]["failed_check"].as_str().unwrap();
    assert!(fault.contains("balances add up to"), "{fault}");
    assert_eq!(bench.child.wait().unwrap().code(), Some(1));
}

#[test]
fn bad_settings_are_refused_and_a_signal_ends_a_run() {
    let home = Home::new();
    for (flags, cause) in [
        ("--patterns count", "blind-writes"),
        ("--dump-keys 1", "raise --dump-keys"),
        ("--dump-keys 100G", "of memory"),
        ("--value-size 8B", "raise --value-size"),
        ("--value-size 2MiB", "lower --value-size"),
        ("--duration 0s", "above zero"),
    ] {
        let ran = home.run(&format!("bench contention {flags}"));
        ran.fails_with(cause);
    }
    let _up = home.up("--nodes 1 --memory 64MiB");
    let client = home.client();
    let mut bench =
        home.spawn("bench contention --cluster kairos --patterns dump --duration 60min");
    eventually("the keys to be loaded", || {
        (client.get("contention/dump/000000000999").unwrap()).is_some()
    });
    assert_eq!(bench.end(Signal::SIGINT), Some(2));
}
