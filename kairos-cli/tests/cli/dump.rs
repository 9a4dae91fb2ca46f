use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use kairos_client::Client;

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
    let put_all = |tx: &mut kairos_client::Transaction| {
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
        std::fs::write(home.path("f"), format!("{b}\n\n{bad}\n")).unwrap();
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
fn a_dump_under_writes_fails_and_leaves_the_old_file() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    let (client, stop) = (home.client(), AtomicBool::new(false));
    std::fs::write(home.path("f"), "old").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0u64..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                let keys = ["a", "b", "c", "d", "e", "f"];
                let put = |tx: &mut kairos_client::Transaction| {
                    (keys.iter()).try_for_each(|key| tx.put(key, round.to_string()))
                };
                client.transact(put).unwrap();
            }
        });
        eventually("a write", || client.stats().commits > 0);
        let ran = home.run("dump --out f");
        stop.store(true, Ordering::Relaxed);
        let file = std::fs::read_to_string(home.path("f")).unwrap();
        // The writer may have been starved for long enough. Then the dump must be consistent.
        if ran.code == 0 {
            let values: BTreeSet<_> = file.lines().map(|line| &line[10..]).collect();
            assert_eq!((file.lines().count(), values.len()), (6, 1));
        } else {
            ran.fails_with("pause the writers");
            assert_eq!(file, "old");
        }
    });
}
