use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn each_command_gets_one_reply_line() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    let mut shell = home.spawn("shell");
    for (line, reply) in [
        ("get k", "nil"),
        (r#"put "a key" "two\nlines\udcff""#, "ok"),
        ("GET \"a key\"\r", r#""two\nlines\udcff""#),
        ("begin", "ok"),
        ("put k \"\"", "ok"),
        ("get k", "\"\""),
        ("begin", "error: a transaction is open"),
        ("put \"\" v", "error: the key is empty"),
        ("abort", "ok"),
        ("begin loose 1s", "ok"),
        ("commit", "committed"),
        ("begin stale 1s", "ok"),
        ("get k", "nil"),
        ("commit", "committed"),
        ("commit", "error: no transaction is open"),
        ("put k", "error: wrong arguments"),
        ("scan \x1b", "error: unknown command"),
    ] {
        let answer = shell.ask(line);
        assert!(answer.starts_with(reply), "{line}: {answer}");
    }
}

#[test]
fn the_loser_of_a_lost_update_is_told_of_a_conflict() {
    let home = Home::new();
    let _up = home.up("");
    let mut shells = [home.spawn("shell"), home.spawn("shell")];
    for (shell, put) in shells.iter_mut().zip(["put n 1", "put n 2"]) {
        let replies = ["begin", "get n", put].map(|line| shell.ask(line));
        assert_eq!(replies, ["ok", "nil", "ok"]);
    }
    let outcomes = shells.map(|mut shell| shell.ask("commit"));
    assert_eq!(outcomes, ["committed", "conflict"]);
    assert_eq!(home.run("get n").ok(), "1");
}

#[test]
fn a_snapshot_stays_as_it_began_refuses_writes_and_commits() {
    let home = Home::new();
    let _up = home.up("");
    let mut shell = home.spawn("shell");
    assert_eq!(
        ["put a 1", "BEGIN Snapshot"].map(|line| shell.ask(line)),
        ["ok"; 2]
    );
    home.feed("shell", b"put a 2\nput b 2").ok();
    for (line, reply) in [
        ("get a", "\"1\""),
        ("get b", "nil"),
        ("keys", "[\"a\"]"),
        ("put a 3", "error: a snapshot is read-only"),
        ("del a", "error: a snapshot is read-only"),
        ("get \"\"", "error: the key is empty"),
        ("keys a b", "error: wrong arguments"),
        ("begin snapshot", "error: a transaction is open"),
        ("get a", "\"1\""),
        ("commit", "committed"),
        ("get a", "\"2\""),
        ("keys b", "[\"b\"]"),
        ("keys c", "[]"),
        ("begin snapshot now", "error: wrong arguments"),
        ("begin", "ok"),
        ("keys", "error: only a snapshot can list keys"),
    ] {
        let answer = shell.ask(line);
        assert!(answer.starts_with(reply), "{line}: {answer}");
    }
}

#[test]
fn an_idle_snapshot_outlives_the_lease_of_one_whose_shell_is_killed() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --shards 1");
    home.run("put k old").ok();
    let [mut idle, mut doomed] = [home.spawn("shell"), home.spawn("shell")];
    assert_eq!(
        [&mut idle, &mut doomed].map(|it| it.ask("begin snapshot")),
        ["ok"; 2]
    );
    let snapshots = || home.json("status")["shards"][0]["snapshots"].clone();
    assert_eq!(snapshots(), 2);
    doomed.end(Signal::SIGKILL);
    eventually("the later pin to expire", || {
        home.run("put k new").ok();
        std::thread::sleep(std::time::Duration::from_millis(200));
        snapshots() != 2
    });
    assert_eq!(idle.ask("get k"), "\"old\"");
}

/// Runs a command on a terminal. At each step it waits for some output, and then types.
fn on_a_terminal(home: &Home, command: &str, steps: &[(&str, &str)]) -> String {
    let mut script = Command::new("script");
    script.args(["-qec", &format!("'{KAIROS}' {command}"), "/dev/null"]);
    script
        .env("XDG_STATE_HOME", home.path(""))
        .env("TERM", "xterm");
    let script = script.env_remove("KAIROS_CLUSTER").stdin(Stdio::piped());
    let screen = home.path("screen");
    let mut child = script
        .stdout(File::create(&screen).unwrap())
        .spawn()
        .unwrap();
    let (shown, mut seen) = (|| fs::read_to_string(&screen).unwrap(), 0);
    for (awaited, typed) in steps {
        eventually(awaited, || shown()[seen..].contains(awaited));
        seen += shown()[seen..].find(awaited).unwrap() + awaited.len();
        (child.stdin.as_ref().unwrap().write_all(typed.as_bytes())).unwrap();
    }
    eventually("the end", || child.try_wait().unwrap().is_some());
    assert!(child.wait().unwrap().success());
    shown()
}

#[test]
fn a_terminal_gets_history_and_editing_and_no_raw_escapes() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    let session = |typed| {
        let steps = [("kairos> ", typed), ("ok\r\n", ""), ("kairos> ", "\x04")];
        on_a_terminal(&home, "shell", &steps)
    };
    session("put k first\r");
    // The up arrow, and two backspaces.
    session("\x1b[A\x7f\x7fm\r");
    assert_eq!(home.run("get k").ok(), "firm");
    let history = home.path("kairos/history").metadata().unwrap();
    assert_eq!(history.mode() & 0o77, 0);

    home.feed("put k -", b"\x1b[2J").ok();
    assert_eq!(on_a_terminal(&home, "get k", &[]).trim(), r#""\u001b[2J""#);
}

#[test]
fn stats_show_the_cache_at_work() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    home.run("put k v").ok();
    let mut shell = home.spawn("shell");
    eventually("a hit", || {
        assert_eq!(shell.ask("get k"), "\"v\"");
        let stats: serde_json::Value = serde_json::from_str(&shell.ask("stats")).unwrap();
        assert!(stats["reads"].as_u64() > stats["hits"].as_u64());
        stats["hits"] != 0 && stats["cache_keys"] == 1
    });
}
