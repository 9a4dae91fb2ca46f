//! A bad peer costs the server that one connection, and a bounded amount of memory.

use std::{net::Shutdown, path::Path, time::Duration};

use kairos_core::limits::{TXN_MAX_BYTES, TXN_MAX_KEYS};
use kairos_rdma::{CLIENT_MESSAGE_MAX_BYTES, Fabric, Lane, LinkError, LinkId, Options, Role, dial};
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::{
    harness::{Acceptor, Poller, assert_says, eventually, options, pattern},
    processes::table,
    raw::{self, Raw},
    server::Server,
};

conformance!(
    a_client_that_never_reads_is_held_back,
    a_crowd_of_links_is_served_and_leaves_nothing_behind,
);

// The largest transaction fits, with more for each key than its encoding takes.
const _: () = assert!(TXN_MAX_BYTES + 64 * TXN_MAX_KEYS < CLIENT_MESSAGE_MAX_BYTES);

/// A server, and a good client that must be unharmed at the end.
struct Scene {
    server: Server,
    good: Poller,
    link: LinkId,
    resident_kib: usize,
}

impl Scene {
    fn new(fabric: Fabric) -> Self {
        let server = Server::start(fabric);
        let (mut good, [link]) = Poller::with([server.dial()]);
        good.assert_echoes(link);
        Self {
            resident_kib: server.status("VmRSS"),
            server,
            good,
            link,
        }
    }

    #[track_caller]
    fn assert_unharmed(&mut self, growth_max_mib: usize) {
        self.good.assert_echoes(self.link);
        let (mut newcomer, [link]) = Poller::with([self.server.dial()]);
        newcomer.assert_echoes(link);
        let peak_kib = self.server.status("VmHWM");
        let growth_kib = peak_kib.saturating_sub(self.resident_kib);
        assert!(growth_kib < growth_max_mib << 10, "{growth_kib} KiB more");
    }
}

#[test]
fn garbage_and_oversized_frames_end_a_set_up() {
    let mut scene = Scene::new(Fabric::Tcp);
    let huge = |tag| [tag, 0xff, 0xff, 0xff, 0xff];
    for bytes in [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        pattern(1, 5000),
        [raw::PREAMBLE, &pattern(2, 5000)].concat(),
        [raw::PREAMBLE, &huge(raw::CHALLENGE)].concat(),
        [&raw::greeting(false)[..], &huge(raw::REQUEST)].concat(),
        [raw::greeting(false), raw::frame(raw::REQUEST, &[1, 99])].concat(),
    ] {
        // At most the preamble and a challenge.
        assert!(Raw::connect(scene.server.addr, &bytes).rest().len() <= 47);
    }
    scene.assert_unharmed(16);
}

#[test]
fn a_set_up_that_is_damaged_or_cut_anywhere_ends_without_a_panic() {
    let scene = Scene::new(Fabric::Tcp);
    let config = Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let whole = [raw::tcp_setup(), vec![2, 0, 0, 0, 1, 2]].concat();
    let damage = vec((0..whole.len(), any::<u8>()), 0..3);
    let verdict = TestRunner::new(config).run(&(damage, 0..2 * whole.len()), |(damage, cut)| {
        let mut bytes = whole.clone();
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.truncate(cut);
        let raw = Raw::connect(scene.server.addr, &bytes);
        let _ = raw.0.shutdown(Shutdown::Write);
        raw.rest();
        Ok(())
    });
    verdict.unwrap();
    { scene }.assert_unharmed(16);
}

#[test]
fn an_oversized_or_truncated_message_ends_its_link() {
    let mut scene = Scene::new(Fabric::Tcp);
    let mut oversized = Raw::tcp_link(scene.server.addr);
    let (len, max) = (CLIENT_MESSAGE_MAX_BYTES + 1, CLIENT_MESSAGE_MAX_BYTES);
    oversized.write(&(len as u32).to_le_bytes());
    assert_eq!(oversized.rest(), []);
    let too_large = LinkError::TooLarge { len, max }.to_string();
    scene.server.await_losses(&[&too_large]);

    let mut truncated = Raw::tcp_link(scene.server.addr);
    truncated.write(&(max as u32).to_le_bytes());
    truncated.write(b"and no more");
    truncated.0.shutdown(Shutdown::Write).unwrap();
    assert_eq!(truncated.rest(), []);
    let closed = LinkError::PeerClosed.to_string();
    scene.server.await_losses(&[&too_large, &closed]);
    scene.assert_unharmed(16);
}

#[test]
fn a_corrupt_ring_ends_its_link() {
    let rings = |maps: &Path| {
        let mut maps = table(maps);
        maps.retain(|map| map.get(5).is_some_and(|name| name == "/memfd:kairos-rings"));
        maps
    };
    let mut scene = Scene::new(Fabric::Shm);
    let good = rings(&scene.server.proc("maps"));
    let _bad = scene.server.dial();
    let both = rings(&scene.server.proc("maps"));
    let inode = &both.iter().find(|map| !good.contains(map)).unwrap()[4];
    let ours = rings(Path::new("/proc/self/maps"));
    let range = &ours.iter().find(|map| map[4] == *inode).unwrap()[0];
    let start = usize::from_str_radix(range.split('-').next().unwrap(), 16).unwrap();
    // SAFETY: `_bad` keeps this page mapped and writable, and expects others to change it.
    unsafe { std::ptr::with_exposed_provenance_mut::<u8>(start).write_bytes(0xa5, 4096) };

    scene.good.assert_echoes(scene.link);
    let loss = "the other end corrupted the shared ring";
    scene.server.await_losses(&[loss]);
    scene.assert_unharmed(16);
}

/// The good client's round trips give the server every chance to take more from the bad one.
fn a_client_that_never_reads_is_held_back(fabric: Fabric) {
    let mut scene = Scene::new(fabric);
    let (mut bad, [link]) = Poller::with([scene.server.dial()]);
    let (message, mut count, mut stuck_for) = (pattern(0, 60_000), 0, 0);
    while stuck_for < 100 {
        assert!(count < 2000, "the server takes requests without end");
        if bad.links.is_flushed() {
            (count, stuck_for) = (count + 1, 0);
            bad.links.send(link, Lane::Message, &message);
        }
        // An empty message makes the flush try this link again.
        bad.links.send(link, Lane::Message, &[]);
        bad.links.flush();
        scene.good.assert_echoes(scene.link);
        stuck_for += 1;
    }
    scene.assert_unharmed(16);
    while count > 0 {
        count -= usize::from(bad.message(link) == message);
    }
}

#[test]
fn a_stalled_handshake_is_ended_at_either_end() {
    let hasty = Options {
        timeout: Duration::from_millis(100),
        ..options(Fabric::Tcp)
    };
    let acceptor = Acceptor::new(hasty.clone(), Vec::new());
    assert_eq!(Raw::connect(acceptor.addr, b"KAIR").rest(), []);

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let error = dial(silent.local_addr().unwrap(), &hasty, Role::Client, b"").unwrap_err();
    assert_says(error, "did not answer within 100ms");
}

/// The server's own deadline is far off, so the newcomer gets in only if stalled ones make way.
#[test]
fn a_thousand_stalled_handshakes_shut_nobody_out() {
    let mut scene = Scene::new(Fabric::Tcp);
    let stall = |_| Raw::connect(scene.server.addr, raw::PREAMBLE);
    let _stalled: Vec<_> = (0..1000).map(stall).collect();
    scene.assert_unharmed(32);
    assert!(scene.server.status("Threads") < 300);
}

fn a_crowd_of_links_is_served_and_leaves_nothing_behind(fabric: Fabric) {
    // An emulated guest has neither the time nor the memory for a thousand queue pairs.
    let count = if fabric == Fabric::Verbs { 100 } else { 1000 };
    let mut scene = Scene::new(fabric);
    let (descriptors, mut crowd) = (scene.server.descriptors(), Poller::default());
    for _ in 0..count {
        let link = crowd.links.insert(scene.server.dial());
        crowd.links.send(link, Lane::Message, b"one of many");
    }
    crowd.until("echoes", |crowd| {
        (crowd.messages.len() == count).then_some(())
    });
    scene.assert_unharmed(48);
    drop(crowd);
    eventually("the server to free the links", || {
        scene.server.descriptors() <= descriptors
    });
}
