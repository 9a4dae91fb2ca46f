use std::collections::BTreeSet;
use std::fs;

use kairos_client::{Client, Transaction};
use kairos_cluster::{Cluster, FabricChoice};
use nix::sys::signal::Signal;

use crate::harness::*;

fn lines(text: &str) -> BTreeSet<&str> {
    text.lines().collect()
}

#[test]
fn binary_keys_and_values_survive_a_move_to_more_shards() {
    let home = Home::new();
    let _ups = [
        home.up("--nodes 1 --shards 2"),
        home.up("--dir b --shards 5"),
    ];
    let old = home.client();
    let mut records: Vec<(Vec<u8>, Vec<u8>)> = (0..9_000u32)
        .map(|n| (n.to_le_bytes().into(), vec![n as u8; 1_500]))
        .collect();
    records.push((b"empty\n\x1b".into(), Vec::new()));
    records.push((vec![0xff; 1024], vec![1; 1 << 20]));
    let put_all = |tx: &mut Transaction| {
        records.iter().try_for_each(|(k, v)| tx.put(k, v))?;
        tx.delete("gone")
    };
    old.transact(put_all).unwrap();
    assert_eq!(home.json("dump --out all.jsonl")["keys"], records.len());
    assert_eq!(
        home.json("load all.jsonl --cluster b")["keys"],
        records.len()
    );
    let (keys, values): (Vec<_>, Vec<_>) = records.into_iter().unzip();
    let new = Client::connect(home.path("b")).unwrap();
    let found = new.transact(|tx| tx.get_all(&keys)).unwrap();
    assert!(found.iter().flatten().eq(&values));
}

#[test]
fn load_takes_a_mark_crlf_and_blank_lines_and_names_a_bad_line() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    let (a, b) = (r#"{"key":"a","value":"1"}"#, r#"{"key":"é","value":""}"#);
    for (bad, cause) in [
        (r#"{"key":"k"}"#, "line 3: a record needs exactly one of"),
        (r#"{"key":"k","value":1}"#, "line 3: invalid type"),
        (r#"{"key":"k","val"#, "line 3: EOF"),
        (&format!("{a}\r{a}"), "line 3: its lines end in a bare CR"),
        (r#"{"key":"","value":"v"}"#, "line 3: the key is empty"),
        (r#"{"key_base64":"!","value":"v"}"#, "line 3: key_base64"),
        (
            r#"["k",null,"v",null]"#,
            "line 3: a record is one JSON object",
        ),
    ] {
        fs::write(home.path("f"), format!("{b}\n\n{bad}\n")).unwrap();
        home.run("load f").fails_with(cause);
    }
    home.feed("load -", b"{\"key\":\"\xe9\",\"value\":\"\"}")
        .fails_with("line 1: byte 9 is not UTF-8");
    assert_eq!(home.run("get é").code, 1);
    let input = format!("\u{feff}{a}\r\n\r\n  \n{b}");
    home.feed("load -", input.as_bytes()).ok();
    assert_eq!(lines(&home.run("dump").ok()), [a, b].into());
}

#[test]
fn a_dump_beside_a_writer_is_of_one_instant() {
    let home = Home::new();
    let _up = home.up("");
    let (client, keys) = (
        home.client(),
        Vec::from_iter((100..400).map(|n| n.to_string())),
    );
    let write = |round: u64| {
        let put = |tx: &mut Transaction| {
            keys.iter()
                .try_for_each(|key| tx.put(key, round.to_string()))
        };
        client.transact(put).unwrap();
    };
    write(0);
    let dumps = std::thread::scope(|scope| {
        let dumps = scope.spawn(|| [(); 5].map(|()| home.run("dump").ok()));
        (1..).take_while(|_| !dumps.is_finished()).for_each(write);
        dumps.join().unwrap()
    });
    let rounds = dumps.each_ref().map(|dump| {
        let values: BTreeSet<_> = dump.lines().map(|line| &line[12..]).collect();
        assert_eq!(
            (dump.lines().count(), lines(dump).len(), values.len()),
            (300, 300, 1)
        );
        values
    });
    assert_ne!(rounds[0], rounds[4]);
}

#[test]
fn a_dump_that_fails_part_way_prints_nothing_and_leaves_the_old_file() {
    let home = Home::new();
    let _up = home.up("--nodes 2 --replicas 1 --shards 2 --validators 0");
    let client = home.client();
    // More than the dump buffers, on each shard.
    (0..100).for_each(|key| client.put(key.to_string(), [b'v'; 50_000]).unwrap());
    assert_eq!(home.json("status")["shards"][1]["primary"], "n2");
    signal(home.pids()[1], Signal::SIGKILL);
    fs::create_dir(home.path("out")).unwrap();
    fs::write(home.path("out/f"), "old").unwrap();
    for flags in ["", "--out out/f", "--out out/new"] {
        let ran = home.run(&format!("dump --timeout 1s {flags}"));
        assert_eq!(ran.out, b"");
        ran.fails_with("is unavailable");
    }
    assert_eq!(fs::read_to_string(home.path("out/f")).unwrap(), "old");
    assert_eq!(fs::read_dir(home.path("out")).unwrap().count(), 1);
}

#[test]
fn a_host_without_the_clusters_fabric_and_clock_can_dump_it() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    home.run("put k v").ok();
    let mut cluster = Cluster::load(home.path("kairos")).unwrap();
    (cluster.fabric, cluster.device) = (FabricChoice::Verbs, Some("absent".into()));
    cluster.clock.source = "/dev/ptp-absent".into();
    fs::write(home.path("far.toml"), cluster.to_toml()).unwrap();
    let run = |line: &str| home.run(&format!("{line} --cluster far.toml"));
    run("get k --clock system").fails_with("RDMA");
    run("get k --fabric tcp").fails_with("ptp-absent");

    assert_eq!(run("dump").ok(), "{\"key\":\"k\",\"value\":\"v\"}\n");
    assert_eq!(run("keys").ok(), "k\n");
    run("dump --fabric verbs").fails_with("RDMA");
    run("dump --clock /dev/ptp-absent").fails_with("ptp-absent");

    cluster.shards += 1;
    fs::write(home.path("far.toml"), cluster.to_toml()).unwrap();
    run("dump").fails_with("a different number of shards");
}
