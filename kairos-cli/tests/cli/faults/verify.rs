//! `kairos bench verify`: the faults that it injects, and the losses that it catches.

use kairos_sim::history::{History, Op, Outcome};

use super::*;

/// Runs `bench verify`, which must pass without an error in any node's log.
fn verify(flags: &str) -> Value {
    let ran = Home::new().run(&format!("bench verify {flags} --json"));
    let report: Value = serde_json::from_slice(&ran.out).unwrap();
    assert!(
        ran.code == 0 && !ran.log.contains("ERROR"),
        "{report:#}\n{}",
        ran.log
    );
    report
}

fn survives_faults(fabric: &str) {
    let flags = "--faults kill,pause --rounds 8 --client-kills 2";
    let report = verify(&format!("--fabric {fabric} {flags}"));
    assert!(
        report["fabric"] == fabric && report["rounds"] == 8,
        "{report:#}"
    );
    for count in [
        "strict_commits",
        "cache_hits",
        "aborts",
        "snapshots",
        "scans",
        "reservations",
        "large_commits",
    ] {
        assert!(report[count].as_u64() > Some(0), "{count}: {report:#}");
    }
    assert_eq!(report["unknown"], 0, "{report:#}");
    assert!(report["failovers"].as_u64() >= Some(6), "{report:#}");
    for gap in ["kill_gap", "pause_gap"] {
        assert!(report[gap]["samples"].as_u64() >= Some(3), "{report:#}");
    }
}

#[test]
fn kills_and_pauses_lose_no_commit_on_shared_memory() {
    survives_faults("shm");
}

#[test]
fn kills_and_pauses_lose_no_commit_on_tcp() {
    survives_faults("tcp");
}

#[test]
fn killing_every_node_at_once_loses_no_commit_on_disk() {
    let report = verify("--durability disk --faults crash-all --rounds 3 --client-kills 0");
    assert_eq!(report["crash_gap"]["samples"], 9, "{report:#}");
}

#[test]
fn faults_that_the_cluster_cannot_survive_are_refused() {
    let home = Home::new();
    (home.run("bench verify --faults crash-all")).fails_with("--durability disk");
    (home.run("bench verify --faults kill --nodes 2")).fails_with("--replicas 3");
    (home.run("bench verify --faults flood")).fails_with("kill, pause and crash-all");
}

#[test]
fn a_saved_history_passes_until_it_is_doctored() {
    let home = Home::new();
    let report = home.json("bench verify --nodes 1 --duration 200ms --client-kills 0 --save h");
    assert_eq!(
        home.json("bench verify --check h")["commits"],
        report["commits"]
    );

    // The store "loses" the last acknowledged append to some list: no read shows it.
    let mut history = History::read_json_lines(&fs::read(home.path("h")).unwrap()[..]).unwrap();
    let committed = (history.transactions.iter()).filter(|txn| txn.outcome == Outcome::Committed);
    let appends = committed
        .flat_map(|txn| &txn.ops)
        .filter_map(|op| match op {
            Op::Append { element, .. } => Some(*element),
            Op::Read { .. } => None,
        });
    let lost = appends.max().unwrap();
    for op in history.transactions.iter_mut().flat_map(|txn| &mut txn.ops) {
        if let Op::Read { list, .. } = op {
            list.retain(|&element| element != lost);
        }
    }
    (history.write_json_lines(fs::File::create(home.path("h")).unwrap())).unwrap();
    let ran = home.run("bench verify --check h");
    let out = String::from_utf8_lossy(&ran.out);
    assert!(
        ran.code == 1 && out.contains(&format!(", {lost})")),
        "{out}"
    );

    fs::write(home.path("h"), "\n{").unwrap();
    home.run("bench verify --check h").fails_with("line 2");
}

#[test]
fn a_cluster_that_loses_its_data_fails_the_check() {
    let home = Home::new();
    let mut fleet = start(&home, 1, |_| {});
    let mut verifier = Verifier::start(&home);
    fleet.restart(0).unwrap();
    await_whole(&mut fleet);
    verifier.await_progress();
    signal(verifier.1.child.id(), Signal::SIGTERM);
    let report = verifier.1.read_line();
    assert_eq!(verifier.1.child.wait().unwrap().code(), Some(1), "{report}");
    assert!(report.contains("append("), "{report}");
}
