//! Parking, on a clock that the test moves.

use std::{
    sync::mpsc,
    time::{Duration, Instant},
};

use super::*;
use crate::{Listener, Options, Role, dial_for, limits::STALL_TICKS, switch};

const PATIENCE: Duration = Duration::from_secs(90);
const CROWD: usize = 20;

struct End {
    links: Links,
    ids: Vec<LinkId>,
    now_ns: u64,
    messages: Vec<(LinkId, usize)>,
    closed: Vec<(LinkId, LinkError)>,
}

impl End {
    fn new() -> Self {
        Self {
            links: Links::new().unwrap(),
            ids: Vec::new(),
            now_ns: 0,
            messages: Vec::new(),
            closed: Vec::new(),
        }
    }

    fn poll_after(&mut self, pause_ns: u64) {
        self.now_ns += pause_ns;
        self.links.poll_at(self.now_ns, |event| match event {
            Event::Message { link, bytes } => self.messages.push((link, bytes.len())),
            Event::Closed { link, error } => self.closed.push((link, error)),
            Event::Read { .. } => {}
        });
    }

    /// Polls without sleeping, and with too little time passing for a tick.
    #[track_caller]
    fn until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !is_done(self) {
            assert!(Instant::now() < deadline, "closed: {:?}", self.closed);
            self.poll_after(PARKED_INTERVAL_NS);
            std::thread::sleep(Duration::from_micros(10));
        }
    }

    fn park_all(&mut self) {
        let deadline = Instant::now() + PATIENCE;
        while !self.links.roster.active.is_empty() {
            assert!(Instant::now() < deadline, "some link is never parked");
            self.poll_after(SWEEP_INTERVAL_NS);
        }
    }

    fn send(&mut self, link: usize, len: usize) {
        self.links
            .send(self.ids[link], Lane::Message, &vec![0; len]);
        self.links.flush();
    }
}

/// Clients, and the node that has accepted them. Every link is parked at both.
fn crowd(fabric: Fabric) -> [End; 2] {
    let options = Options {
        fabric: Some(fabric),
        timeout: PATIENCE,
        ..Options::default()
    };
    let [mut clients, mut node] = [End::new(), End::new()];
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), options.clone()).unwrap();
    let (addr, (sender, accepted)) = (listener.local_addr(), mpsc::channel());
    let shared = node.links.shared_queue();
    let _serving = listener.serve(move |it| drop(sender.send(it.accept_for(&shared, &[]))));
    for _ in 0..CROWD {
        let dialed = dial_for(
            &clients.links.shared_queue(),
            addr,
            &options,
            Role::Client,
            b"",
        );
        clients.ids.push(clients.links.insert(dialed.unwrap()));
        let link = accepted.recv().unwrap().unwrap();
        node.ids.push(node.links.insert(link));
    }
    clients.park_all();
    node.park_all();
    [clients, node]
}

fn a_round_visits_only_the_links_with_work(fabric: Fabric) {
    let [mut clients, mut node] = crowd(fabric);
    for (count, link) in [3, 7].into_iter().enumerate() {
        clients.send(link, 100);
        node.until(|node| node.messages.len() > count);
        assert_eq!(node.messages[count], (node.ids[link], 100));
    }
    assert_eq!(node.links.roster.active, [node.ids[3], node.ids[7]]);

    node.send(11, 5);
    clients.until(|clients| clients.messages == [(clients.ids[11], 5)]);
    clients.links.remove(clients.ids[15]);
    node.until(|node| node.closed == [(node.ids[15], LinkError::PeerClosed)]);
    node.park_all();
}

fn a_parked_link_ends_a_sleep(fabric: Fabric) {
    let [mut clients, mut node] = crowd(fabric);
    for link in 0..CROWD {
        while !node.links.arm() {
            node.poll_after(0);
        }
        let start = Instant::now();
        clients.send(link, 1);
        node.links.sleeper().sleep(PATIENCE);
        assert!(start.elapsed() < PATIENCE);
        node.until(|node| node.messages.len() > link);
        node.park_all();
    }
}

/// Each end is parked whenever it waits for the other, whether for bytes or for room.
fn a_long_message_crosses_a_link_that_is_parked_at_every_chance(fabric: Fabric) {
    let ([mut clients, mut node], len) = (crowd(fabric), 3 << 20);
    node.send(0, len);
    let deadline = Instant::now() + PATIENCE;
    while clients.messages.is_empty() {
        assert!(Instant::now() < deadline);
        for end in [&mut node, &mut clients] {
            end.poll_after(PARKED_INTERVAL_NS);
            (0..100).for_each(|_| _ = end.links.roster.sweep());
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(clients.messages, [(clients.ids[0], len)]);
}

const CASES: [fn(Fabric); 3] = [
    a_round_visits_only_the_links_with_work,
    a_parked_link_ends_a_sleep,
    a_long_message_crosses_a_link_that_is_parked_at_every_chance,
];

#[test]
fn parked_links_miss_nothing_on_shm() {
    CASES.iter().for_each(|case| case(Fabric::Shm));
}

#[test]
fn parked_links_miss_nothing_on_tcp() {
    CASES.iter().for_each(|case| case(Fabric::Tcp));
}

#[test]
fn parked_links_miss_nothing_on_verbs() {
    if switch::has_verbs("parked_links_miss_nothing_on_verbs") {
        CASES.iter().for_each(|case| case(Fabric::Verbs));
    }
}

#[test]
fn a_tick_visits_only_a_link_that_is_stalled_and_in_the_end_closes_it() {
    let [_clients, mut node] = crowd(Fabric::Shm);
    node.send(4, 1 << 20);
    node.park_all();
    node.poll_after(TICK_INTERVAL_NS);
    assert_eq!(
        (node.links.roster.ticking(), node.links.is_flushed()),
        (1, false)
    );
    (0..STALL_TICKS).for_each(|_| node.poll_after(TICK_INTERVAL_NS));
    assert_eq!(node.closed, [(node.ids[4], LinkError::Stalled)]);
}

#[test]
fn a_crowd_shares_one_completion_queue_and_keeps_its_heartbeats_on_verbs() {
    if !switch::has_verbs("a_crowd_shares_one_completion_queue") {
        return;
    }
    for end in &mut crowd(Fabric::Verbs) {
        assert_eq!(end.links.dispatcher.queues(), 1);
        (0..6).for_each(|_| end.poll_after(TICK_INTERVAL_NS));
        assert!(end.links.counters().sends >= CROWD as u64);
    }
}
