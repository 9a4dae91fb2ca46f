use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

struct Etcd {
    members: Vec<Process>,
    endpoints: Vec<String>,
    _dir: tempfile::TempDir,
}

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn open(endpoints: &[String], incarnation: u64) -> Registry {
    Registry::open(&Control::Etcd(endpoints.to_vec()), incarnation).unwrap()
}

impl Etcd {
    fn start(size: usize) -> Option<Self> {
        if Command::new("etcd").arg("--version").output().is_err() {
            assert!(
                std::env::var_os("CI").is_none(),
                "CI needs etcd; install etcd-server"
            );
            // The test harness would hide `eprintln!`.
            let _ =
                io::stderr().write_all(b"SKIPPED: etcd is not installed; install etcd-server\n");
            return None;
        }
        // Another process may take a free port before etcd binds it.
        Some(
            (0..5)
                .find_map(|_| Self::try_start(size))
                .expect("etcd keeps exiting at start"),
        )
    }

    fn try_start(size: usize) -> Option<Self> {
        let dir = tempfile::tempdir().unwrap();
        let ports: Vec<_> = (0..2 * size).map(|_| listen()).collect();
        let urls: Vec<_> = ports
            .into_iter()
            .map(|(_, address)| format!("http://{address}"))
            .collect();
        let (clients, peers) = urls.split_at(size);
        let initial: Vec<_> = (0..size).map(|n| format!("m{n}={}", peers[n])).collect();
        let spawn = |n: usize| {
            let mut command = Command::new("etcd");
            command
                .env_clear()
                .env("PATH", std::env::var_os("PATH").unwrap());
            command
                .current_dir(&dir)
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            command.args([
                "--name",
                &format!("m{n}"),
                "--initial-cluster",
                &initial.join(","),
            ]);
            command.args([
                "--listen-client-urls",
                &clients[n],
                "--advertise-client-urls",
                &clients[n],
            ]);
            command.args([
                "--listen-peer-urls",
                &peers[n],
                "--initial-advertise-peer-urls",
                &peers[n],
            ]);
            Process(command.spawn().unwrap())
        };
        let members = (0..size).map(spawn).collect();
        let mut etcd = Self {
            members,
            endpoints: clients.to_vec(),
            _dir: dir,
        };
        let ready = patiently(|| {
            if etcd
                .members
                .iter_mut()
                .any(|member| member.0.try_wait().unwrap().is_some())
            {
                return Ok(false);
            }
            etcd.endpoints
                .chunks(1)
                .try_for_each(|one| open(one, 0).epoch(0).map(drop))
                .map(|()| true)
        });
        ready.then_some(etcd)
    }
}

/// Serves each request with `answer`, or hangs up on `None`, and counts the requests.
fn mock(answer: impl Fn(&str) -> Option<Vec<u8>> + Send + 'static) -> (String, Arc<AtomicUsize>) {
    let (listener, address) = listen();
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    let serve = move |mut stream: TcpStream| -> io::Result<()> {
        let mut reader = BufReader::new(&stream);
        let mut request = String::new();
        while reader.read_line(&mut request)? > 2 {}
        let head = request.to_lowercase();
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        reader
            .take(length.unwrap_or(0))
            .read_to_string(&mut request)?;
        counter.fetch_add(1, Ordering::SeqCst);
        stream.write_all(&answer(&request).unwrap_or_default())
    };
    thread::spawn(move || {
        listener
            .incoming()
            .for_each(|stream| drop(stream.and_then(&serve)))
    });
    (address.to_string(), count)
}

fn reply(status: &str, body: &str) -> Option<Vec<u8>> {
    Some(
        format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
        .into(),
    )
}

#[test]
fn claims_compare_and_swap_and_races_have_one_winner() {
    let Some(etcd) = Etcd::start(1) else { return };
    let control = Control::Etcd(etcd.endpoints.clone());
    claims_compare_and_swap(&control);
    one_racer_wins_each_round(&control);
}

#[test]
fn a_claim_whose_reply_was_lost_is_still_won() {
    let Some(etcd) = Etcd::start(1) else { return };
    let real = etcd.endpoints[0].replace("http://", "");
    let lost = Arc::new(AtomicUsize::new(0));
    let counter = lost.clone();
    let (lossy, _) = mock(move |request| {
        let mut stream = TcpStream::connect(&real).ok()?;
        stream
            .write_all(
                request
                    .replacen("\r\n", "\r\nconnection: close\r\n", 1)
                    .as_bytes(),
            )
            .ok()?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).ok()?;
        let won = String::from_utf8_lossy(&answer).contains(r#""succeeded":true"#);
        counter.fetch_add(won.into(), Ordering::SeqCst);
        (!won).then_some(answer)
    });
    let endpoints = [lossy, etcd.endpoints[0].clone()];
    let mut incarnation = 0;
    patiently(|| {
        incarnation += 1;
        let before = lost.load(Ordering::SeqCst);
        let claim = open(&endpoints, incarnation)
            .claim(0, 0, 1, "a")
            .map_err(|error| error.to_string())?;
        assert_eq!(claim, Claim::Won);
        if lost.load(Ordering::SeqCst) > before {
            Ok(())
        } else {
            Err("no reply was lost".to_owned())
        }
    });
}

#[test]
fn a_hung_or_dead_member_is_passed_over_and_a_minority_answers_nothing() {
    let Some(mut etcd) = Etcd::start(3) else {
        return;
    };
    let registry = open(&etcd.endpoints, 1);
    let advance = || {
        patiently(|| {
            let seen = registry.epoch(0)?;
            registry.claim(0, seen, seen + 1, "a").map(|_| seen + 1)
        })
    };
    let first = advance();
    etcd.members[0].stop();
    let second = advance();
    etcd.members[0].resume();
    drop(etcd.members.remove(1));
    assert!(first < second && second < advance());

    drop(etcd.members.remove(0));
    let error = registry.epoch(0).unwrap_err().to_string();
    assert!(
        etcd.endpoints
            .iter()
            .all(|endpoint| error.contains(endpoint)),
        "{error}"
    );
}

#[test]
fn the_endpoint_that_works_is_remembered() {
    let (broken, tries) = mock(|_| reply("503 Service Unavailable", "no leader"));
    let (good, _) = mock(|_| reply("200 OK", r#"{"header":{"revision":"1"}}"#));
    let endpoints = [broken, good];
    patiently(|| {
        let (registry, before) = (open(&endpoints, 1), tries.load(Ordering::SeqCst));
        (0..5)
            .try_for_each(|_| registry.epoch(0).map(drop))
            .map_err(|error| error.to_string())?;
        let tried = tries.load(Ordering::SeqCst) - before;
        if tried == 1 {
            Ok(())
        } else {
            Err(format!("the broken endpoint was tried {tried} times"))
        }
    });
}

#[test]
fn a_reply_that_is_not_an_epoch_is_never_read_as_zero() {
    let foreign = r#"{"header":{"revision":"2"},"kvs":[{"mod_revision":"2","value":"aGk="}]}"#;
    for (status, body, cause) in [
        ("200 OK", "{}", "not etcd v3's"),
        ("200 OK", "<html>", "not etcd v3's"),
        ("404 Not Found", "no gateway", "no gateway"),
        ("200 OK", foreign, "holds no Kairos epoch"),
    ] {
        let registry = open(&[mock(move |_| reply(status, body)).0], 1);
        patiently(|| {
            let error = registry.epoch(0).unwrap_err();
            if error.to_string().contains(cause) {
                Ok(())
            } else {
                Err(error)
            }
        });
    }
}
