//! What the fabric's own tests cannot show: that a real node outlives bad peers, in bounded memory.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use kairos_client::Client;
use kairos_cluster::Cluster;
use kairos_core::types::{SiteId, Timestamp};
use kairos_core::wire::{Bytes, Get, Request, encode};
use kairos_host::{Contact, Hello};
use kairos_rdma::{BACKLOG_MAX_BYTES, Event, Fabric, Lane, Link, Links, Role};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::harness::*;

/// One node, and a good client that must be unharmed at the end.
struct Scene {
    good: Client,
    contact: Contact,
    cluster: Cluster,
    hello: Hello,
    pid: u32,
    resident_mib: u64,
    _up: Running,
    home: Home,
}

fn memory_mib(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        >> 10
}

impl Scene {
    /// With a soft limit on open files that is too low for a crowd, as most systems have.
    fn new() -> Self {
        Self::limited("-Sn 256", "")
    }

    fn limited(ulimit: &str, flags: &str) -> Self {
        let home = Home::new();
        let up = home.up_limited(ulimit, &format!("--nodes 1 --shards 1 {flags}"));
        let cluster = Cluster::load(home.path("kairos")).unwrap();
        let contact = Contact::client(Some(&cluster), None).unwrap();
        let genesis = contact.describe(&cluster.nodes[0].address).unwrap().genesis;
        let (good, pid) = (home.client(), home.pids()[0]);
        good.put("k", "v").unwrap();
        Self {
            hello: Hello {
                incarnation: genesis.unwrap().incarnation,
                to: SiteId(0),
                from: None,
                timescale: Default::default(),
            },
            resident_mib: memory_mib(pid, "VmRSS"),
            good,
            contact,
            cluster,
            pid,
            _up: up,
            home,
        }
    }

    fn addr(&self) -> SocketAddr {
        self.cluster.nodes[0].address.resolve().unwrap()[0]
    }

    fn dial(&mut self, fabric: Fabric) -> Link {
        self.contact.options.fabric = Some(fabric);
        (self
            .contact
            .dial(&self.cluster.nodes[0].address, self.hello))
        .unwrap()
    }

    #[track_caller]
    fn assert_unharmed(&self, growth_max_mib: u64) {
        self.good.put("k", "w").unwrap();
        assert_eq!(self.home.run("get k --timeout 60s").ok(), "w");
        let growth_mib = memory_mib(self.pid, "VmHWM").saturating_sub(self.resident_mib);
        assert!(growth_mib < growth_max_mib, "{growth_mib} MiB more");
    }
}

fn get(key: &[u8], at_least: Timestamp) -> Vec<u8> {
    let (token, key, mut bytes) = (0, Bytes(key), Vec::new());
    encode(
        &Request::Get(Get {
            token,
            key,
            at_least,
        }),
        &mut bytes,
    );
    bytes
}

#[test]
fn nonsense_costs_its_own_connection_and_another_version_is_named() {
    let mut scene = Scene::new();
    for (question, reason) in [
        (&b"\xff\x00"[..], "malformed"),
        (
            br#"{"version":1,"question":"Status"}"#,
            "version 5 and the dialer version 1",
        ),
    ] {
        let refusal =
            kairos_rdma::ask(scene.addr(), &scene.contact.options, Role::Client, question);
        assert!(refusal.unwrap_err().to_string().contains(reason));
    }
    let sound = get(b"k", Timestamp(0));
    for fabric in [Fabric::Shm, Fabric::Tcp] {
        for message in [
            &[][..],
            &[0xff; 99],
            &sound[..sound.len() - 1],
            &get(b"", Timestamp(0)),
        ] {
            let (mut links, mut closed) = (Links::new().unwrap(), false);
            let link = links.insert(scene.dial(fabric));
            links.send(link, Lane::Message, message);
            eventually("the node to hang up", || {
                links.poll(|event| closed = matches!(event, Event::Closed { .. }));
                closed
            });
        }
    }
    scene.assert_unharmed(32);
}

#[test]
fn a_client_that_asks_for_gigabytes_and_never_reads_is_held_back() {
    // The second kind of GET is held for a freshness that never comes, and answered late.
    for (fabric, at_least) in [(Fabric::Tcp, 0), (Fabric::Shm, u64::MAX)] {
        let (mut scene, mut links) = (Scene::new(), Links::new().unwrap());
        scene.good.put("large", vec![7; 1 << 20]).unwrap();
        let (link, request) = (
            links.insert(scene.dial(fabric)),
            get(b"large", Timestamp(at_least)),
        );
        (0..1_500).for_each(|_| links.send(link, Lane::Message, &request));
        links.flush();
        // Held GETs are answered in order, so this one's answer comes after theirs.
        let mut patient = Links::new().unwrap();
        let link = patient.insert(scene.dial(fabric));
        for _ in 0..2 {
            patient.send(link, Lane::Message, &get(b"k", Timestamp(at_least)));
            eventually("an answer", || patient.poll(|_| {}) > 0);
        }
        scene.assert_unharmed((BACKLOG_MAX_BYTES >> 20) as u64 + 128);
    }
}

#[test]
fn a_thousand_links_and_a_thousand_stalled_handshakes_leave_nothing_behind() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let (mut scene, mut crowd, mut answers) = (Scene::new(), Links::new().unwrap(), 0);
    let before = descriptors(scene.pid);
    for number in 0..1_000 {
        let link = crowd.insert(scene.dial([Fabric::Shm, Fabric::Tcp][number % 2]));
        crowd.send(link, Lane::Message, &get(b"k", Timestamp(0)));
    }
    eventually("every answer", || {
        crowd.poll(|event| answers += usize::from(matches!(event, Event::Message { .. })));
        answers == 1_000
    });
    let stall = |_| {
        let mut socket = TcpStream::connect(scene.addr()).unwrap();
        socket.write_all(b"KAIR").unwrap();
        socket
    };
    let stalled = Vec::from_iter((0..1_000).map(stall));
    scene.assert_unharmed(128);
    drop((crowd, stalled));
    eventually("the node to let go", || descriptors(scene.pid) <= before);
}

#[test]
fn clients_are_refused_before_they_take_the_descriptors_that_the_journal_needs() {
    let mut scene = Scene::limited("-n 128", "--durability disk");
    let folder = scene.home.path("kairos/n1/journal-0");
    let names = || {
        BTreeSet::from_iter(
            std::fs::read_dir(&folder)
                .unwrap()
                .flatten()
                .map(|entry| entry.file_name()),
        )
    };
    let mut crowd = Vec::new();
    let refusal = loop {
        scene.contact.options.fabric = Some([Fabric::Shm, Fabric::Tcp][crowd.len() % 2]);
        match scene
            .contact
            .dial(&scene.cluster.nodes[0].address, scene.hello)
        {
            Ok(link) => crowd.push(link),
            Err(error) => break error.to_string(),
        }
    };
    let cause = format!(
        "room for {} client links under its limit of 128",
        crowd.len() + 1
    );
    assert!(crowd.len() > 16 && refusal.contains(&cause), "{refusal}");
    scene.home.run("get k").fails_with(&cause);

    let before = names();
    eventually("a snapshot to replace the journal's files", || {
        scene.good.put("large", vec![7; 1 << 20]).unwrap();
        names().is_disjoint(&before)
    });
    assert_eq!(scene.home.pids(), [scene.pid]);
    crowd.pop();
    eventually("a client to get the free place", || {
        scene.home.run("get k").code == 0
    });
}
