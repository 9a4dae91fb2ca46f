//! Real processes under load, while some of them are killed or stopped.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use kairos_client::{Client, Error};
use kairos_cluster::{Cluster, Control, Node};
use kairos_node::{Fleet, Recipe};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

const PATIENT: Duration = Duration::from_secs(60);

/// Another program's process, which is killed when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn listen() -> (TcpListener, String) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// Runs the default cluster of `home`, with settings that `kairos up` has no flags for.
fn start(home: &Home, nodes: usize, adjust: impl FnOnce(&mut Cluster)) -> Fleet {
    let (dir, ports) = (
        home.path("kairos"),
        Vec::from_iter((0..nodes).map(|_| listen())),
    );
    let node = |((_, address), number): ((_, String), usize)| {
        Node::new(format!("n{number}"), address.parse().unwrap())
    };
    let mut cluster = Cluster::new(ports.into_iter().zip(1..).map(node).collect());
    cluster.control = Control::File(dir.join("control"));
    adjust(&mut cluster);
    fs::create_dir(&dir).unwrap();
    fs::write(dir.join("cluster.toml"), cluster.to_toml()).unwrap();
    let fleet = Fleet::spawn(
        KAIROS.as_ref(),
        &["--log=error"],
        Some(&dir),
        &Recipe::default(),
    );
    let mut fleet = fleet.unwrap();
    await_whole(&mut fleet);
    fleet
}

fn await_whole(fleet: &mut Fleet) -> kairos_host::Overview {
    let start = std::time::Instant::now();
    let overview = fleet.await_whole(|| start.elapsed() > PATIENT).unwrap();
    overview.expect("the cluster becomes whole")
}

fn connect(home: &Home) -> Client {
    let builder = Client::builder().timeout(PATIENT);
    builder.connect(home.path("kairos")).unwrap()
}

/// `kairos bench verify`, running on the default cluster of a home until it is told to finish.
struct Verifier<'a>(&'a Home, Running);

impl<'a> Verifier<'a> {
    fn start(home: &'a Home) -> Self {
        let line =
            "bench verify --cluster kairos --duration 1h --clients 2 --client-kills 0 --json";
        let verifier = Self(home, home.spawn(line));
        verifier.await_progress();
        verifier
    }

    /// Waits until it has begun new lists on every shard.
    fn await_progress(&self) {
        let mut first = None;
        eventually("commits on every shard", || {
            let status = self.0.json("status");
            let shards = status["shards"].as_array().unwrap().iter();
            let records =
                shards.map(|shard| shard["primary"].as_str().and(shard["records"].as_u64()));
            records.collect::<Option<Vec<_>>>().is_some_and(|now| {
                let first = first.get_or_insert_with(|| now.clone());
                now.iter().zip(first).all(|(now, first)| *now > *first + 2)
            })
        });
    }

    fn finish(mut self) -> Value {
        self.await_progress();
        signal(self.1.child.id(), Signal::SIGTERM);
        let report: Value = serde_json::from_str(&self.1.read_line()).unwrap();
        assert!(self.1.child.wait().unwrap().success(), "{report:#}");
        report
    }
}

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
    for count in ["strict_commits", "cache_hits", "aborts"] {
        assert!(report[count].as_u64() > Some(0), "{count}: {report:#}");
    }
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
    use kairos_sim::history::{History, Op, Outcome};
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

/// `cargo test` builds the examples, unless it is told to build only this test.
fn bank() -> PathBuf {
    let bank = Path::new(KAIROS).with_file_name("examples/bank");
    if !bank.exists() {
        let build = ["build", "--quiet", "--workspace", "--example", "bank"];
        Command::new(env!("CARGO")).args(build).status().unwrap();
    }
    assert!(bank.exists(), "run `cargo test --workspace --no-run` first");
    bank
}

fn bank_keeps_its_total(fabric: &str) {
    let home = Home::new();
    let _up = home.up(&format!("--fabric {fabric}"));
    let teller = |transfers: u64| {
        let mut command = Command::new(bank());
        command.arg(home.path("kairos")).arg(transfers.to_string());
        command
    };
    let endless = || Process(teller(u64::MAX).spawn().unwrap());
    let (client, mut tellers) = (connect(&home), [endless(), endless(), endless()]);
    for round in 0..6 {
        eventually("every teller to connect", || {
            home.json("status")["nodes"][0]["client_links"] == 4
        });
        let before = client.get("account:0").unwrap();
        eventually("a transfer", || client.get("account:0").unwrap() != before);
        // Each teller audits as it goes, and ends if the total is wrong.
        assert!(
            tellers
                .iter_mut()
                .all(|one| one.0.try_wait().unwrap().is_none())
        );
        tellers[round % 3] = endless();
    }
    drop(tellers);
    let audit = teller(10).output().unwrap();
    assert_eq!(
        audit.stdout, b"10 transfers; the accounts hold 2000\n",
        "{audit:?}"
    );
}

#[test]
fn the_bank_keeps_its_total_while_clients_are_killed_on_shared_memory() {
    bank_keeps_its_total("shm");
}

#[test]
fn the_bank_keeps_its_total_while_clients_are_killed_on_tcp() {
    bank_keeps_its_total("tcp");
}

#[test]
fn a_get_on_shared_memory_needs_no_running_server() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --fabric shm");
    home.run("put key value").ok();
    let builder = Client::builder().timeout(Duration::from_millis(200));
    let client = builder.cache_bytes(0).connect(home.path("kairos")).unwrap();
    eventually("a commit", || client.get("key").is_ok());
    let node = home.pids()[0];
    signal(node, Signal::SIGSTOP);
    eventually("every thread to stop", || {
        let threads = fs::read_dir(format!("/proc/{node}/task"))
            .unwrap()
            .flatten();
        let mut states = threads.flat_map(|thread| fs::read_to_string(thread.path().join("stat")));
        states.all(|state| state.contains(") T "))
    });
    let mut tx = client.begin();
    assert_eq!(tx.get("key").unwrap().unwrap(), "value");
    assert!(matches!(tx.commit(), Err(Error::Unavailable(_))));
}

/// The paths of a process's open files, shared mappings and Unix sockets.
fn paths_held_by(pid: u32) -> Vec<String> {
    let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let mut paths: Vec<_> = (descriptors
        .filter(|fd| !matches!(fd.file_name().as_encoded_bytes(), b"0" | b"1" | b"2")))
    .flat_map(|fd| fs::read_link(fd.path()))
    .map(|path| path.display().to_string())
    .collect();
    for socket in read("net/unix").lines() {
        if let [.., inode, path] = socket.split_whitespace().collect::<Vec<_>>()[..]
            && paths.contains(&format!("socket:[{inode}]"))
        {
            paths.push(path.into());
        }
    }
    let maps = read("maps");
    let shared = maps
        .lines()
        .filter(|map| map.split(' ').nth(1).unwrap().ends_with('s'));
    paths.extend(shared.filter_map(|map| Some(map[map.find('/')?..].to_owned())));
    paths.retain(|path| path.starts_with('/'));
    paths
}

#[test]
fn killed_nodes_and_clients_leave_no_files() {
    let home = Home::new();
    let names = |dir: &Path| -> BTreeSet<_> {
        let entries = fs::read_dir(dir).unwrap().flatten();
        entries
            .map(|entry| entry.file_name().into_string().unwrap())
            .collect()
    };
    let shm_before = names("/dev/shm".as_ref());
    let mut up = home.up("--fabric shm");
    let mut shell = home.spawn("shell --timeout 60s");
    assert_eq!(shell.ask("put k v"), "ok");
    let pids = [home.pids(), vec![shell.child.id()]].concat();
    let held: Vec<_> = pids.iter().flat_map(|&pid| paths_held_by(pid)).collect();
    assert!(
        held.iter().any(|path| path.starts_with("/memfd:")),
        "{held:?}"
    );

    pids.iter().for_each(|&pid| signal(pid, Signal::SIGKILL));
    up.end(Signal::SIGKILL);
    eventually("their end", || !pids.iter().any(|&pid| is_running(pid)));
    let mut left = held
        .iter()
        .map(Path::new)
        .filter(|path| path.exists() && *path != Path::new("/dev/null"));
    assert_eq!(
        left.find(|path| !path.starts_with(home.path("kairos"))),
        None
    );
    assert_eq!(Vec::from_iter(names(&home.path(""))), ["kairos"]);
    let kept = names(&home.path("kairos"));
    assert!(
        kept.iter()
            .all(|name| name == "cluster.toml" || name == "control"),
        "{kept:?}"
    );
    let shm = &names("/dev/shm".as_ref()) - &shm_before;
    assert!(!shm.iter().any(|name| name.contains("kairos")), "{shm:?}");
}

/// Starts etcd and returns its endpoint, unless it is not installed.
fn start_etcd(home: &Home) -> Option<(Process, String)> {
    let [client, peer] = [listen(), listen()].map(|(_, address)| format!("http://{address}"));
    let etcd = Command::new("etcd")
        .current_dir(home.path(""))
        .args([
            "--listen-client-urls",
            &client,
            "--advertise-client-urls",
            &client,
        ])
        .args([
            "--listen-peer-urls",
            &peer,
            "--initial-advertise-peer-urls",
            &peer,
        ])
        .args(["--initial-cluster", &format!("default={peer}")])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    if etcd.is_err() {
        assert!(std::env::var_os("CI").is_none(), "CI needs etcd-server");
        // The test harness would hide `eprintln!`.
        let _ = writeln!(std::io::stderr(), "SKIPPED: etcd is not installed");
    }
    Some((Process(etcd.ok()?), client))
}

#[test]
fn failover_needs_one_etcd_endpoint_and_transactions_need_none() {
    let home = Home::new();
    let Some((etcd, endpoint)) = start_etcd(&home) else {
        return;
    };
    let (_never_answers, dead) = listen();
    let endpoints = vec![format!("http://{dead}"), endpoint];
    let mut fleet = start(&home, 3, |cluster| {
        cluster.control = Control::Etcd(endpoints);
        // Without etcd, a stall of this host must not pass for the death of a primary.
        cluster.failure_timeout = Duration::from_secs(5);
    });
    let verifier = Verifier::start(&home);
    fleet.kill(0..1);
    verifier.await_progress();
    fleet.restart(0).unwrap();
    let overview = await_whole(&mut fleet);
    assert!(overview.control == "etcd" && overview.shards[0].epoch > 1);

    drop(etcd);
    verifier.await_progress();
    // It leads nothing now, and learns the epochs from the others.
    fleet.restart(0).unwrap();
    await_whole(&mut fleet);
    assert!(verifier.finish()["failovers"].as_u64() >= Some(1));
}

#[test]
fn validation_moves_when_a_validator_only_node_is_lost() {
    let home = Home::new();
    let mut fleet = start(&home, 5, |cluster| {
        for (at, node) in cluster.nodes.iter_mut().enumerate() {
            (node.storage, node.validator) = (at < 3, at >= 3);
        }
    });
    let validators_on = |node: &str| {
        let status = home.json("status");
        let validators = status["validators"].as_array().unwrap().iter();
        validators.filter(|one| one["node"] == node).count()
    };
    assert_eq!(validators_on("n4") + validators_on("n5"), 3);
    let verifier = Verifier::start(&home);
    fleet.kill(3..4);
    eventually("n5 to validate everything", || validators_on("n5") == 3);
    verifier.await_progress();
    fleet.restart(3).unwrap();
    await_whole(&mut fleet);
    fleet.kill(4..5);
    eventually("n4 to validate everything", || validators_on("n4") == 3);
    verifier.finish();
}

#[test]
fn the_data_outlives_the_replacement_of_every_node_under_load() {
    let home = Home::new();
    let mut fleet = start(&home, 3, |_| {});
    let keys: Vec<_> = (0..8_000).map(|number| format!("old{number:04}")).collect();
    let client = connect(&home);
    for batch in keys.chunks(500) {
        (client.transact(|tx| (batch.iter()).try_for_each(|key| tx.put(key, key.repeat(150)))))
            .unwrap();
    }
    let verifier = Verifier::start(&home);
    for node in 0..3 {
        fleet.restart(node).unwrap();
        await_whole(&mut fleet);
    }
    verifier.finish();
    let values = connect(&home).transact(|tx| tx.get_all(&keys)).unwrap();
    for (key, value) in keys.iter().zip(values) {
        assert_eq!(value.unwrap(), key.repeat(150));
    }
}
