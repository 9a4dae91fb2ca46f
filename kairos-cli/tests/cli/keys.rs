use std::collections::BTreeSet;
use std::process::Stdio;

use serde_json::json;

use crate::harness::*;

#[test]
fn any_key_takes_one_line_and_a_prefix_picks_some() {
    let home = Home::new();
    let _up = home.up("");
    assert_eq!(
        ["keys", "keys --count"].map(|line| home.run(line).ok()),
        ["", "0\n"]
    );
    let client = home.client();
    for key in [
        &b"user:a b"[..],
        "é".as_bytes(),
        b"two\nlines",
        b"\xff\x1b",
        b"\"q\"",
        b"-1",
        b"gone",
    ] {
        client.put(key, "").unwrap();
    }
    client.delete("gone").unwrap();
    let listed = home.run("keys").ok();
    let expected = [
        "user:a b",
        "é",
        r#""two\nlines""#,
        r#""\udcff\u001b""#,
        r#""\"q\"""#,
        "-1",
    ];
    assert_eq!(BTreeSet::from_iter(listed.lines()), expected.into());
    assert_eq!(home.run("keys user:").ok(), "user:a b\n");
    assert_eq!(home.run("keys -1 --count").ok(), "1\n");
    assert_eq!(home.json("keys --count"), json!({ "count": 6 }));
    let two = json!({ "count": 1, "keys": ["two\nlines"], "keys_base64": [] });
    assert_eq!(home.json("keys two"), two);
    assert_eq!(home.json("keys")["keys_base64"], json!(["/xs="]));

    (home.run(&format!("keys {}", "k".repeat(1025)))).fails_with("the limit is 1 KiB");
    home.run("keys a b").fails_with("unexpected argument");
}

#[test]
fn a_long_list_is_whole_and_a_reader_may_leave_early() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    let records = (0..20_000).map(|number| json!({ "key": format!("{number:020}"), "value": "" }));
    let records: String = records.map(|record| record.to_string() + "\n").collect();
    home.feed("load -", records.as_bytes()).ok();
    let listed = home.run("keys").ok();
    assert_eq!(
        [
            listed.lines().count(),
            BTreeSet::from_iter(listed.lines()).len()
        ],
        [20_000; 2]
    );
    for line in ["keys", "keys --json", "dump"] {
        let mut child = home.command(line).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}
