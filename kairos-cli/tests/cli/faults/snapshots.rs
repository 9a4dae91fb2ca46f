//! Snapshots that are open when a primary is killed.

use std::collections::BTreeSet;

use super::*;

#[test]
fn a_dump_and_a_shells_snapshot_outlive_a_killed_primary() {
    let home = Home::new();
    let mut fleet = start(&home, 3, |_| {});
    let (client, keys) = (
        home.client(),
        Vec::from_iter((1_000..3_000).map(|n| n.to_string())),
    );
    let fill = |keys: &[String], value: &str| {
        (client.transact(|tx| keys.iter().try_for_each(|key| tx.put(key, value)))).unwrap();
    };
    let old = "o".repeat(5_000);
    keys.chunks(100).for_each(|batch| fill(batch, &old));
    let shards_have = |snapshots: u64| {
        let status = home.json("status");
        (status["shards"].as_array().unwrap().iter()).all(|shard| shard["snapshots"] == snapshots)
    };

    // The dump is stopped once it has written something, and so has its snapshot, but not all.
    let mut caught = None;
    fs::create_dir(home.path("out")).unwrap();
    eventually("a dump to be caught part way", || {
        let mut dump = Process(
            home.command("dump --timeout 60s --out out/all")
                .spawn()
                .unwrap(),
        );
        let written = || {
            let files = fs::read_dir(home.path("out")).unwrap().flatten();
            files
                .flat_map(|file| file.metadata())
                .map(|it| it.len())
                .sum::<u64>()
        };
        while written() == 0 {
            assert!(
                dump.0
                    .try_wait()
                    .unwrap()
                    .is_none_or(|status| status.success())
            );
        }
        if dump.0.try_wait().unwrap().is_none() {
            signal(dump.0.id(), Signal::SIGSTOP);
            if shards_have(1) && written() < 5_000_000 {
                caught = Some(dump);
                return true;
            }
            signal(dump.0.id(), Signal::SIGCONT);
        }
        assert!(dump.0.wait().unwrap().success());
        fs::remove_file(home.path("out/all")).unwrap();
        false
    });
    let (mut dump, mut shell) = (caught.unwrap(), home.spawn("shell --timeout 60s"));
    assert_eq!(
        [shell.ask("begin snapshot"), shell.ask("get absent")],
        ["ok", "nil"]
    );

    fill(&keys[..1_000], "new");
    let last_primary = home.json("status")["shards"][2]["primary"].clone();
    let victim = fleet
        .cluster
        .nodes
        .iter()
        .position(|node| last_primary == node.name);
    fleet.kill(victim.into_iter());
    fill(&keys[500..], "newer");
    signal(dump.0.id(), Signal::SIGCONT);

    assert!(dump.0.wait().unwrap().success());
    let dumped = fs::read_to_string(home.path("out/all")).unwrap();
    let expected = keys
        .iter()
        .map(|key| format!(r#"{{"key":"{key}","value":"{old}"}}"#));
    assert_eq!(dumped.lines().count(), keys.len());
    assert!(BTreeSet::from_iter(dumped.lines()).into_iter().eq(expected));
    for key in keys.iter().step_by(50) {
        assert!(
            shell.ask(&format!("get {key}")) == format!("\"{old}\""),
            "{key}"
        );
    }
    assert_eq!(shell.ask("commit"), "committed");
    eventually("the pins to end", || shards_have(0));
}
