use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

const BRIEF: &str = "--keys 500 --duration 300ms";

#[track_caller]
fn number(report: &Value, pointer: &str) -> f64 {
    let number = report.pointer(pointer).and_then(Value::as_f64);
    number.unwrap_or_else(|| panic!("no number at {pointer} in {report}"))
}

#[test]
fn ycsb_counts_commits_and_the_work_of_client_and_nodes() {
    let report = Home::new().json(&format!("bench ycsb {BRIEF} --clients 2 --read-only 0.5"));
    let at = |pointer| number(&report, pointer);
    assert_eq!(report["fabric"], "shm");
    assert_eq!(report["promise"], "strictly serializable");
    assert!(report["promise_reason"].is_null());
    assert_eq!(report["durability"], "memory");
    assert_eq!(
        at("/committed"),
        at("/read_only/count") + at("/read_write/count")
    );
    assert_eq!(at("/committed"), at("/commits_each_second/0"));
    assert!(at("/commit_rate") > 0.0 && at("/commit_rate") <= 1.0);
    assert!(at("/stale_rate") <= at("/hit_rate"));
    assert!(at("/read_write/p50_us") <= at("/read_write/p999_us"));
    assert!(at("/read_write/p999_us") <= at("/max_latency_us"));
    assert_eq!((at("/absent_reads"), at("/links_per_client")), (0.0, 3.0));
    // Only nodes write, and each request that a client sends is answered.
    assert!(at("/ops/reads") > 0.0 && at("/ops/writes") > 0.0);
    assert!(at("/ops/sends") >= 2.0 * at("/committed"));
    assert!(at("/memory_per_byte") > 1.0);
}

#[test]
fn ycsb_runs_on_a_named_cluster_in_each_mode() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --memory 64MiB");
    let ycsb = "bench ycsb --cluster kairos --duration 300ms";
    let run = |flags: &str| home.json(&format!("{ycsb} --keys 20 {flags}"));
    assert!(number(&run("--no-load --read-only 1"), "/absent_reads") > 0.0);

    let tcp = run("--fabric tcp --cache none");
    assert_eq!(tcp["fabric"], "tcp");
    for none in [
        "/hit_rate",
        "/ops/reads",
        "/absent_reads",
        "/local_commit_rate",
    ] {
        assert_eq!(number(&tcp, none), 0.0, "{none}");
    }
    let relaxed = run("--cache naive --read-only 1 --staleness 1min");
    assert!(number(&relaxed, "/hit_rate") > 0.0 && number(&relaxed, "/local_commit_rate") > 0.0);
    assert_eq!(relaxed["read_write"]["p50_us"], Value::Null);
    let loose = run("--loose-staleness 1min");
    assert!(number(&loose, "/local_commit_rate") > 0.0 && loose["loose_staleness"] == true);
    assert_eq!(number(&loose, "/staleness_us"), 6e7);

    // Every arrival is accounted for, and one that waits its turn is charged for the wait.
    for (rate, arrivals) in [("2k", 600.0), ("1G", 3e8)] {
        let open = run(&format!("--rate {rate}"));
        let seen = ["/committed", "/failed", "/unstarted"].map(|part| number(&open, part));
        assert!(
            (seen.iter().sum::<f64>() / arrivals - 1.0).abs() < 0.25,
            "{open}"
        );
        assert!(
            rate == "2k" || number(&open, "/max_latency_us") > 50_000.0,
            "{open}"
        );
    }

    let file = "\u{feff}recordcount=30\r\nreadproportion=.5\r\nupdateproportion=0\r\n\
                insertproportion=.5\r\nrequestdistribution=latest\r\nfieldlength=1\r\n";
    fs::write(home.path("d"), file).unwrap();
    home.run(&format!("{ycsb} --workload d --rate 1k")).ok();
    assert_eq!(
        home.run("get ycsb000000000030").out.trim_ascii_end().len(),
        10
    );

    home.run(&format!("{ycsb} --nodes 2"))
        .fails_with("only --fabric and --clock");
    home.run(&format!("{ycsb} --keys 100k"))
        .fails_with("lower --keys");
}

#[test]
fn single_gets_fetch_one_key_after_another() {
    let ycsb = format!(
        "bench ycsb {BRIEF} --nodes 1 --shards 1 --fabric tcp --txn-keys 100 --in-flight 1 \
         --read-only 1 --cache none"
    );
    let [together, singly] =
        ["", " --single-gets"].map(|flag| Home::new().json(&(ycsb.clone() + flag)));
    assert!(together["single_gets"] == false && singly["single_gets"] == true);
    assert_eq!(number(&singly, "/absent_reads"), 0.0);
    let doorbells = |report| number(report, "/per_transaction/doorbells");
    assert!(doorbells(&singly) >= 100.0 && doorbells(&together) < doorbells(&singly));
}

#[test]
fn idle_clients_stay_linked_to_every_node_or_the_run_is_refused() {
    let home = Home::new();
    for fabric in ["shm", "tcp"] {
        let report = home.json(&format!(
            "bench ycsb {BRIEF} --fabric {fabric} --idle-clients 20"
        ));
        assert_eq!(
            (&report["idle_clients"], &report["idle_links"]),
            (&20.into(), &60.into())
        );
        assert_eq!(report["client_cores"].as_array().unwrap().len(), 1);
    }
    let _up = home.up_limited("-n 200", "--nodes 1 --memory 64MiB");
    home.run(&format!(
        "bench ycsb {BRIEF} --cluster kairos --idle-clients 100"
    ))
    .fails_with("lower --idle-clients");
}

#[test]
fn settings_that_cannot_run_are_refused_with_the_remedy() {
    let home = Home::new();
    fs::write(home.path("e"), b"# caf\xe9\nscanproportion=0.95\n").unwrap();
    for (line, cause) in [
        ("ycsb --workload e", "line 2: this workload scans"),
        ("ycsb --workload nowhere", "nowhere"),
        ("ycsb --keys 100G", "of memory"),
        ("ycsb --keys 3", "--txn-keys"),
        ("ycsb --read-only 90", "from 0 to 1"),
        ("ycsb --value-size 2MiB", "--value-size"),
        ("ycsb --rate 0", "above zero"),
        ("ycsb --idle-clients many", "--idle-clients"),
        ("compare --peer nowhere/redis-server", "no program nowhere/"),
        (
            "compare --keys 200 --peer true",
            "is no Valkey or Redis server",
        ),
        ("compare --plot nowhere/load.svg", "cannot write nowhere/"),
        ("latency --no-load", "needs --cluster"),
        ("compare --fabric verbs", "shm or tcp"),
    ] {
        home.run(&format!("bench {line}")).fails_with(cause);
    }
    let bare = home
        .command("bench compare")
        .env("PATH", home.path(""))
        .output();
    assert!(String::from_utf8_lossy(&bare.unwrap().stderr).contains("apt-get install"));
}

#[test]
fn an_interrupted_run_leaves_no_process_and_no_file() {
    let home = Home::new();
    fs::create_dir(home.path("tmp")).unwrap();
    let mut command = home.command("bench ycsb --keys 500 --duration 1h");
    let mut bench = command.env("TMPDIR", home.path("tmp")).spawn().unwrap();
    let scratch = || fs::read_dir(home.path("tmp")).unwrap().flatten().next();
    let mut pids = Vec::new();
    eventually("the nodes to have a client", || {
        let Some(dir) = scratch() else { return false };
        let ran = home.run(&format!("status --json --cluster {}", dir.path().display()));
        let status: Value = serde_json::from_slice(&ran.out).unwrap();
        let nodes = status["nodes"].as_array().into_iter().flatten();
        let serving = nodes.filter(|node| node["client_links"] != 0);
        pids = Vec::from_iter(serving.map(|node| number(node, "/pid") as u32));
        pids.len() == 3
    });
    let mode = scratch().unwrap().metadata().unwrap().mode();
    signal(bench.id(), Signal::SIGINT);
    assert_eq!(bench.wait().unwrap().code(), Some(2));
    assert_eq!(mode & 0o777, 0o700);
    assert!(scratch().is_none() && !pids.into_iter().any(is_running));
}

#[test]
fn latency_times_each_step_beside_the_bare_fabric() {
    let latency = "bench latency --keys 500 --samples 3k --duration 200ms --staleness 1min";
    let report = Home::new().json(latency);
    let at = |pointer: &str| number(&report, pointer);
    let steps = "round_trip ping read get_first get_remembered validate replicate commit read_only \
                 read_only_remembered read_then_validate";
    for step in steps.split(' ') {
        let buckets = report[step]["histogram"].as_array().unwrap().iter();
        let count: f64 = buckets.map(|bucket| number(bucket, "/1")).sum();
        assert!(
            count > 0.0 && count == at(&format!("/{step}/count")),
            "{step}"
        );
    }
    // A key that has spilled from its bucket takes a message in place of its second read.
    assert!(at("/get_first/reads") > 1.9 && at("/get_first/reads") + at("/get_first/sends") >= 2.0);
    assert!(at("/get_remembered/reads") < 1.1);
    assert!(at("/validate/sends") >= 1.0 && at("/replicate/sends") >= 2.0);
    assert_eq!(at("/read_only/local_commit_rate"), 0.0);
    assert!(at("/bounded_staleness/local_commit_rate") > 0.0);
}

/// The name of a server that is installed.
fn peer() -> Option<&'static str> {
    let runs = |server: &&str| Command::new(server).arg("--version").output().is_ok();
    let found = ["valkey-server", "redis-server"].into_iter().find(runs);
    if found.is_none() {
        skip("neither valkey-server nor redis-server is installed");
    }
    found
}

#[test]
fn compare_reports_the_ratios_of_both_sides_medians() {
    if peer().is_none() {
        return;
    }
    let report =
        Home::new().json("bench compare --fabric tcp --keys 200 --duration 150ms --rounds 3");
    let at = |pointer: &str| number(&report, pointer);
    let is_ratio = |ratio, above, below| (at(ratio) * at(below) / at(above) - 1.0).abs() < 1e-9;
    assert!(is_ratio(
        "/throughput_ratio",
        "/kairos/committed_per_s",
        "/peer/committed_per_s"
    ));
    assert!(is_ratio("/latency_ratio", "/peer/p50_us", "/kairos/p50_us"));
    for side in ["kairos", "peer"] {
        let mut rounds = [0, 1, 2].map(|round| at(&format!("/{side}/rounds/{round}/p50_us")));
        rounds.sort_by(f64::total_cmp);
        assert_eq!(at(&format!("/{side}/p50_us")), rounds[1]);
        assert_eq!(report[side]["transport"], "tcp");
        let mut rates =
            [0, 1, 2].map(|round| at(&format!("/{side}/rounds/{round}/committed_per_s")));
        rates.sort_by(f64::total_cmp);
        assert!((at(&format!("/{side}/slowest_over_best")) - rates[0] / rates[2]).abs() < 1e-9);
    }
}

#[test]
fn compare_plots_latency_against_load_beside_the_peer_that_is_named() {
    let Some(server) = peer() else { return };
    let home = Home::new();
    fs::write(
        home.path("mine"),
        format!("#!/bin/sh\nexec {server} \"$@\"\n"),
    )
    .unwrap();
    fs::set_permissions(home.path("mine"), fs::Permissions::from_mode(0o700)).unwrap();
    let report = home.json(
        "bench compare --fabric tcp --keys 200 --value-size 64B --duration 250ms --rounds 1 \
         --polling busy --peer ./mine --plot load.svg",
    );
    assert!(
        report["peer"]["name"]
            .as_str()
            .unwrap()
            .starts_with("mine ")
    );
    assert_eq!(report["peer_settings"]["slowlog-log-slower-than"], "-1");
    let curves = ["kairos", "peer"].map(|side| report[side]["load_curve"].as_array().unwrap());
    for (ours, theirs) in curves[0].iter().zip(curves[1]) {
        assert_eq!(ours["offered_per_s"], theirs["offered_per_s"]);
    }
    for curve in curves {
        assert_eq!(curve[0]["offered_per_s"], 2000);
        assert!(
            curve.is_sorted_by(|a, b| number(a, "/offered_per_s") < number(b, "/offered_per_s"))
        );
        for point in curve {
            let at = |pointer| number(point, pointer);
            assert!(
                0.0 < at("/p50_us") && at("/p50_us") <= at("/p99_us"),
                "{point}"
            );
            // Neither store runs more than arrives.
            assert!(
                at("/committed_per_s") < 1.5 * at("/offered_per_s"),
                "{point}"
            );
        }
    }
    let svg = fs::read_to_string(home.path("load.svg")).unwrap();
    let kept_up = curves
        .into_iter()
        .flatten()
        .filter(|point| point["saturated"] == false);
    assert_eq!(svg.matches("<circle").count(), 2 * kept_up.count());
    assert!(svg.contains("Kairos, median") && svg.contains("mine "));
}
