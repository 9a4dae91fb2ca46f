//! Metrics, health, the hottest keys and logs.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use kairos_client::Error;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

/// The status code and the body.
fn exchange(address: &str, request: &[u8]) -> (u16, String) {
    let (mut socket, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(request).unwrap();
    socket.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

fn get(address: &str, path: &str) -> (u16, String) {
    exchange(
        address,
        format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes(),
    )
}

fn addresses(home: &Home) -> Vec<String> {
    let status = home.json("status");
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes
        .map(|node| node["metrics"].as_str().unwrap().into())
        .collect()
}

/// The sum of the samples whose names and labels begin with `prefix`. There must be one.
#[track_caller]
fn sum(pages: &str, prefix: &str) -> f64 {
    let samples = pages.lines().filter(|line| line.starts_with(prefix));
    let values = samples.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap());
    values.reduce(|a, b| a + b).expect(prefix)
}

#[test]
fn metrics_count_what_happened_and_name_no_key() {
    let home = Home::new();
    let _up = home.up("--metrics --workers 2");
    let client = home.client();
    let mut loser = client.begin();
    loser.get("private").unwrap();
    loser.put("other", "").unwrap();
    (0..20).for_each(|_| client.put("private", "private").unwrap());
    assert_eq!(loser.commit(), Err(Error::Conflict));

    let scrape = |address: &String| get(address, "/metrics").1;
    let pages: String = addresses(&home).iter().map(scrape).collect();
    assert!(!pages.contains("private"));
    for (prefix, value) in [
        ("kairos_commits_total", 20.0),
        ("kairos_commit_duration_seconds_count", 20.0),
        ("kairos_commit_duration_seconds_bucket{le=\"+Inf\"}", 20.0),
        ("kairos_aborts_total{cause=\"full\"}", 0.0),
        ("kairos_shard_primary{", 3.0),
        ("kairos_shard_backups{", 6.0),
        ("kairos_clock_synchronized", 3.0),
        ("kairos_clock_error_seconds", 0.0),
    ] {
        assert_eq!(sum(&pages, prefix), value, "{prefix}");
    }
    for prefix in [
        "kairos_aborts_total{cause=\"read_conflict\"}",
        "kairos_replication_duration_seconds_sum",
        "kairos_shard_used_bytes{",
        "kairos_resident_memory_bytes",
    ] {
        assert!(sum(&pages, prefix) > 0.0, "{prefix}");
    }
    let manual = include_str!("../../../docs/operating.md");
    for line in pages
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE "))
    {
        let name = line.split(' ').next().unwrap();
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is undocumented"
        );
    }
}

#[test]
fn a_snapshot_shows_until_it_has_used_up_the_history_that_was_set() {
    let home = Home::new();
    drop(home.up("--nodes 1 --shards 1 --durability disk --metrics"));
    let _up = home.up("--history 100KiB");
    let (client, address) = (home.client(), &addresses(&home)[0]);
    let put = |key| client.put(key, [0; 60_000]).unwrap();
    ["a", "b"].into_iter().for_each(put);
    assert!(!home.run("status").ok().contains("snapshots"));

    let mut shell = home.spawn("shell");
    assert_eq!(
        [shell.ask("begin snapshot"), shell.ask("get c")],
        ["ok", "nil"]
    );
    put("a");
    let (page, status) = (get(address, "/metrics").1, home.json("status"));
    let kept = sum(&page, "kairos_shard_history_bytes{");
    assert!((60_000.0..61_000.0).contains(&kept), "{kept}");
    assert_eq!(sum(&page, "kairos_shard_snapshots{"), 1.0);
    assert_eq!(status["shards"][0]["history_bytes"].as_f64(), Some(kept));
    assert_eq!(status["nodes"][0]["reservations"], 0);
    assert!(
        home.run("status")
            .ok()
            .contains("open snapshots of shard 0: 1")
    );

    put("b");
    let reply = shell.ask("get a");
    assert!(reply.starts_with("error: the snapshot is lost") && reply.contains("`history`"));
    assert_eq!(shell.ask("commit"), "committed");
    assert!(!home.run("status").ok().contains("snapshots"));
    home.run("up --history much").fails_with("not a size");
}

#[test]
fn a_paused_backup_shows_as_lag_and_a_lost_majority_as_ill_health() {
    let home = Home::new();
    drop(home.up("--metrics --shards 1 --validators 0"));
    // A paused backup must go on counting for long enough to be seen.
    let file = home.path("kairos/cluster.toml");
    let settings = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, settings.replace("400ms", "2s")).unwrap();
    let _up = home.up("");
    let (address, pids) = (&addresses(&home)[0], home.pids());
    let client = home.client();
    assert_eq!(get(address, "/health"), (200, "ok\n".into()));

    signal(pids[2], Signal::SIGSTOP);
    eventually("both lags", || {
        client.put("k", "v").unwrap();
        let page = get(address, "/metrics").1;
        sum(&page, "kairos_replication_lag_entries{") > 0.0
            && sum(&page, "kairos_watermark_lag_seconds{") > 0.0
    });
    assert_eq!(get(address, "/health").0, 200);
    signal(pids[1], Signal::SIGSTOP);
    let ill = (503, "shard 0 has no primary in reach\n".into());
    eventually("ill health", || get(address, "/health") == ill);
    assert_eq!(sum(&get(address, "/metrics").1, "kairos_healthy"), 0.0);
    pids.iter().for_each(|&pid| signal(pid, Signal::SIGCONT));
    eventually("health", || get(address, "/health").0 == 200);
}

#[test]
fn bad_and_stalled_requests_shut_no_scraper_out() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --metrics");
    let (address, pid) = (&addresses(&home)[0], home.pids()[0]);
    assert!(address.starts_with("127.0.0.1:"));
    let endless = [&b"GET /"[..], &[b'a'; 20_000]].concat();
    for (request, code) in [
        (&b"\x00\xff\r\n\r\n"[..], 400),
        (b"POST /metrics HTTP/1.1\r\n\r\nbody", 405),
        (b"GET /keys HTTP/1.0\r\n\r\n", 404),
        (b"GET /health?probe=1 HTTP/1.0\r\n\r\n", 200),
        (&endless, 431),
    ] {
        assert_eq!(exchange(address, request).0, code);
    }
    let head = exchange(address, b"HEAD /health HTTP/1.1\r\n\r\n");
    assert_eq!(head, (200, String::new()));

    let before = descriptors(pid);
    let stall = |number: usize| {
        let mut socket = TcpStream::connect(address).unwrap();
        let request = [&b"GET /met"[..], b"GET /metrics HTTP/1.1\r\n\r\n"][number / 280];
        // Paced, because a full listen queue would make the next one wait a second.
        if number % 50 == 49 {
            assert_eq!(get(address, "/health").0, 200);
        }
        let _ = socket.write_all(request);
        socket
    };
    let _stalled = Vec::from_iter((0..300).map(stall));
    assert_eq!(get(address, "/metrics").0, 200);
    assert!(descriptors(pid) < before + 100);
}

#[test]
fn a_metrics_port_that_is_taken_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    Home::new()
        .run(&format!("up --nodes 1 --metrics {}", address.port()))
        .fails_with(&format!("cannot serve metrics on {address}"));
}

#[test]
fn status_ranks_the_hottest_keys_and_prints_them_as_text() {
    let home = Home::new();
    let _up = home.up("--shards 1");
    let client = home.client();
    let keys: [(&[u8], _); 3] = [(b"\x1b[2J\n", 90), (b"\xff", 30), (&[b'k'; 1024], 10)];
    for (key, writes) in keys {
        (0..writes).for_each(|_| client.put(key, "").unwrap());
    }
    let (status, table) = (home.json("status"), home.run("status").ok());
    // Keys are hashed with a random seed, and one may have had to share its counter.
    let hot = status["hot_keys"].as_array().unwrap();
    assert_eq!(hot[0]["key"], "\u{1b}[2J\n");
    assert!(
        hot.iter()
            .skip(1)
            .all(|one| one["key_base64"] == "/w==" || one["truncated"] == true)
    );
    assert!(hot.len() > 1 && hot.is_sorted_by_key(|one| -one["writes_per_s"].as_f64().unwrap()));
    assert!(
        table.contains(r#""\u001b[2J\n""#) && !table.contains('\x1b'),
        "{table}"
    );
    drop(client);
    eventually("the lags to vanish", || {
        let shard = &home.json("status")["shards"][0];
        shard["replication_lag_entries"] == 0 && shard["watermark_lag_ns"] == 0
    });
}

#[test]
fn json_logs_are_one_object_a_line_from_every_node() {
    let home = Home::new();
    let mut up = home.spawn_logged("up --log-format JSON").ready();
    assert_eq!(up.end(Signal::SIGTERM), Some(0));
    let log = home.log();
    let events: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let count = |message: &str| {
        let is_whole = |event: &&Value| {
            ["timestamp", "level", "node"]
                .iter()
                .all(|field| event[field].is_string())
        };
        events
            .iter()
            .filter(is_whole)
            .filter(|event| event["message"] == message)
            .count()
    };
    assert_eq!((count("listening"), count("stopped")), (3, 3), "{log}");
}
