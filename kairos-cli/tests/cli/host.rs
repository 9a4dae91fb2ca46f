//! `kairos clock` and `kairos doctor`. The lab runs them on a PHC, ptp4l and an RDMA device.

use std::time::UNIX_EPOCH;

use serde_json::Value;

use crate::harness::Home;

/// A home with the file of a cluster beyond this host, which nothing here contacts.
fn with_cluster(top: &str, clock: &str) -> Home {
    let home = Home::new();
    let file = format!(
        "{top}\n[clock]\nptp4l_socket = \"absent\"\n{clock}\n[access]\ninsecure = true\n\
         [[node]]\nname = \"a\"\naddress = \"192.0.2.1:7400\"\nclock = \"/dev/null\"\n"
    );
    std::fs::write(home.path("cluster.toml"), file).unwrap();
    home
}

/// The exit code, and the names of the failed checks.
fn doctor(home: &Home, flags: &str) -> (i32, Vec<String>) {
    let ran = home.run(&format!("doctor --json --cluster cluster.toml {flags}"));
    let report: Value = serde_json::from_slice(&ran.out).unwrap();
    assert_eq!(report["ok"], ran.code == 0);
    let checks = report["checks"].as_array().unwrap().iter();
    let failed = checks.filter(|check| check["outcome"] == "fail" && check["remedy"].is_string());
    let names = failed.map(|check| check["name"].as_str().unwrap().to_owned());
    (ran.code, names.collect())
}

#[test]
fn clock_tells_the_time_and_why_it_has_no_bound() {
    let home = with_cluster("", "");
    let now_ns = || UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
    let (before_ns, report) = (now_ns(), home.json("clock --cluster cluster.toml"));
    assert!((before_ns..now_ns()).contains(&report["now_ns"].as_u64().unwrap()));
    assert_eq!(report["source"], "system");
    assert_eq!(report["error_ns"], Value::Null);
    assert_eq!(report["synchronized"], false);
    assert!(report["reason"].as_str().unwrap().contains("no ptp4l"));
    assert!(report["read_ns"].as_f64().unwrap() > 0.0);
}

#[test]
fn clock_takes_the_clusters_stated_bound() {
    let home = with_cluster("", "error = \"50us\"");
    let report = home.json("clock --cluster cluster.toml");
    assert_eq!(report["error_ns"], 50_000);
    let text = home.run("clock --cluster cluster.toml").ok();
    assert!(text.contains("strictly serializable"), "{text}");
    let too_wide = with_cluster("", "error = \"1s\"").json("clock --cluster cluster.toml");
    assert_eq!(too_wide["promise"], "serializable");
}

#[test]
fn a_bad_clock_is_named() {
    let home = Home::new();
    for (clock, cause) in [
        ("dev/ptp0", "does not name a clock"),
        ("/dev/null", "cannot read /dev/null as a PTP clock"),
        ("lo", "lo has no PTP hardware clock"),
    ] {
        home.run(&format!("clock --clock {clock}"))
            .fails_with(cause);
    }
}

#[test]
fn doctor_fails_on_what_the_cluster_needs_and_lacks() {
    let home = with_cluster("fabric = \"tcp\"", "");
    assert_eq!(doctor(&home, ""), (1, vec!["ptp4l".into(), "clock".into()]));
    let home = with_cluster("fabric = \"tcp\"\ndevice = \"absent0\"", "error = \"1ms\"");
    assert_eq!(doctor(&home, ""), (0, vec![]));
    assert_eq!(doctor(&home, "--name A"), (1, vec!["phc".into()]));
    assert_eq!(doctor(&home, "--fabric verbs").1[0], "device");
    home.run("doctor --cluster cluster.toml --name b")
        .fails_with("no node b, only a");
}

/// The loader finds this file first, and so a program that was linked with the library cannot start.
#[test]
fn the_program_runs_without_libibverbs_and_says_what_verbs_lack() {
    let home = Home::new();
    std::fs::write(home.path("libibverbs.so.1"), "").unwrap();
    let run = |line| {
        let mut command = home.command(line);
        let ran = command.env("LD_LIBRARY_PATH", home.path("")).output();
        let ran = ran.unwrap();
        (ran.status.code(), String::from_utf8(ran.stdout).unwrap())
    };
    assert_eq!(run("bench ycsb --keys 100 --duration 100ms").0, Some(0));
    let (code, said) = run("doctor --fabric verbs");
    assert_eq!(code, Some(1));
    assert!(said.contains("libibverbs cannot be loaded"), "{said}");
}
