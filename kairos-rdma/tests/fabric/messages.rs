//! Order, sizes, back-pressure, wake-ups and closing.

use std::{thread, time::Instant};

use kairos_rdma::{BACKLOG_MAX_BYTES, Fabric, Lane, LinkError, MESSAGE_MAX_BYTES, Role};

use crate::harness::{PATIENCE, Poller, connect, pattern};

conformance!(
    each_lane_keeps_its_order_in_both_directions,
    every_size_arrives_whole,
    the_longest_message_arrives_and_a_longer_one_closes_the_link,
    a_slow_reader_holds_the_sender_back_and_loses_nothing,
    a_backlog_over_the_limit_closes_the_link,
    threads_that_sleep_at_every_chance_miss_no_wake_up,
    another_thread_can_end_a_sleep,
    what_was_sent_before_a_close_arrives_before_it,
    closing_every_link_loses_nothing_that_was_sent,
    a_removed_links_id_never_names_another,
);

const LANES: [Lane; 2] = [Lane::Message, Lane::Log];

fn each_lane_keeps_its_order_in_both_directions(fabric: Fabric) {
    const COUNT: usize = 1000;
    let (mut poller, ends) = Poller::with(connect(fabric, Role::Peer, &[]));
    let message = |lane: usize, number| [vec![lane as u8], pattern(number, number % 700)].concat();
    for number in 0..COUNT {
        for (end, lane) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let message = message(lane, number);
            poller.links.send(ends[end], LANES[lane], &message);
        }
        if number % 7 == 0 {
            poller.poll();
        }
    }
    let mut next = [[0; 2]; 2];
    while next != [[COUNT; 2]; 2] {
        let (link, bytes) = poller.until("message", |poller| poller.messages.pop_front());
        let lane = usize::from(bytes[0]);
        let next = &mut next[usize::from(link == ends[1])][lane];
        assert_eq!(bytes, message(lane, *next));
        *next += 1;
    }
}

/// The sizes lie on each side of the inline limit, a packet, a receive and each ring.
fn every_size_arrives_whole(fabric: Fabric) {
    let edges = [4, 256, 1024, 4096, 64 << 10, 256 << 10, 1 << 20];
    for (role, lane) in [(Role::Client, Lane::Message), (Role::Peer, Lane::Log)] {
        let (mut poller, [from, to]) = Poller::with(connect(fabric, role, &[]));
        for len in edges.into_iter().flat_map(|edge| [edge - 4, edge - 3]) {
            let message = pattern(len, len);
            poller.links.send(from, lane, &message);
            assert!(poller.message(to) == message, "{len} bytes from a {role}");
        }
    }
}

fn the_longest_message_arrives_and_a_longer_one_closes_the_link(fabric: Fabric) {
    let (mut poller, [from, to]) = Poller::with(connect(fabric, Role::Peer, &[]));
    let too_long = pattern(1, MESSAGE_MAX_BYTES + 1);
    poller.links.send(from, Lane::Log, &too_long[1..]);
    assert!(poller.message(to) == too_long[1..]);
    poller.links.send(from, Lane::Message, &too_long);
    assert_eq!(
        poller.closure(from),
        LinkError::TooLarge {
            len: too_long.len(),
            max: MESSAGE_MAX_BYTES
        }
    );
    assert_eq!(poller.closure(to), LinkError::PeerClosed);
}

fn a_slow_reader_holds_the_sender_back_and_loses_nothing(fabric: Fabric) {
    for lane in LANES {
        let [dialed, accepted] = connect(fabric, Role::Peer, &[]);
        let (mut sender, [from]) = Poller::with([dialed]);
        let (mut count, mut held_back) = (0, 0);
        while held_back < 100 {
            assert!(count < 10_000, "the fabric takes bytes without end");
            sender.links.send(from, lane, &pattern(count, 10_000));
            sender.poll();
            count += 1;
            held_back = if sender.links.is_flushed() {
                0
            } else {
                held_back + 1
            };
        }
        let reader = thread::spawn(move || {
            let (mut reader, [to]) = Poller::with([accepted]);
            (0..count).all(|number| reader.message(to) == pattern(number, 10_000))
        });
        sender.until("room", |sender| sender.links.is_flushed().then_some(()));
        assert!(reader.join().unwrap());
    }
}

fn a_backlog_over_the_limit_closes_the_link(fabric: Fabric) {
    let [dialed, _never_polled] = connect(fabric, Role::Client, &[]);
    let (mut poller, [link]) = Poller::with([dialed]);
    let message = vec![0; MESSAGE_MAX_BYTES];
    for _ in 0..BACKLOG_MAX_BYTES / MESSAGE_MAX_BYTES {
        poller.links.send(link, Lane::Message, &message);
    }
    assert_eq!(poller.closure(link), LinkError::Backlog);
}

fn threads_that_sleep_at_every_chance_miss_no_wake_up(fabric: Fabric) {
    const ROUNDS: usize = 400;
    let [dialed, accepted] = connect(fabric, Role::Peer, &[]);
    let echo = thread::spawn(move || {
        let (mut poller, [link]) = Poller::with([accepted]);
        for round in 0..ROUNDS {
            let message = poller.message(link);
            poller.links.send(link, LANES[round / 2 % 2], &message);
        }
        poller.closure(link)
    });
    let (mut poller, [link]) = Poller::with([dialed]);
    for round in 0..ROUNDS {
        let message = pattern(round, 40);
        poller.links.send(link, LANES[round % 2], &message);
        assert_eq!(poller.message(link), message);
    }
    drop(poller);
    assert_eq!(echo.join().unwrap(), LinkError::PeerClosed);
}

fn another_thread_can_end_a_sleep(fabric: Fabric) {
    let (mut poller, _) = Poller::with(connect(fabric, Role::Client, &[]));
    poller.until("quiet", |poller| poller.links.arm().then_some(()));
    let (sleeper, start) = (poller.links.sleeper(), Instant::now());
    let asleep = thread::spawn(move || sleeper.sleep(PATIENCE));
    poller.links.sleeper().wake();
    asleep.join().unwrap();
    assert!(start.elapsed() < PATIENCE);
}

fn what_was_sent_before_a_close_arrives_before_it(fabric: Fabric) {
    for leaver in 0..2 {
        let (mut poller, ends) = Poller::with(connect(fabric, Role::Peer, &[]));
        let (from, to) = (ends[leaver], ends[1 - leaver]);
        for number in 0..20 {
            poller
                .links
                .send(from, LANES[leaver], &pattern(number, 999));
        }
        poller.links.remove(from);
        assert_eq!(poller.closure(to), LinkError::PeerClosed);
        let sent = (0..20).map(|number| (to, pattern(number, 999)));
        assert!(poller.messages.drain(..).eq(sent));
    }
}

fn closing_every_link_loses_nothing_that_was_sent(fabric: Fabric) {
    let [[a, far_a], [b, far_b]] = [(); 2].map(|()| connect(fabric, Role::Client, &[]));
    let (mut leaver, ids) = Poller::with([a, b]);
    for id in ids {
        leaver.links.send(id, Lane::Message, b"last words");
    }
    leaver.links.close_all();
    assert_eq!(ids.map(|id| leaver.links.fabric(id)), [None; 2]);
    for far in [far_a, far_b] {
        let (mut poller, [link]) = Poller::with([far]);
        assert_eq!(poller.message(link), b"last words");
        assert_eq!(poller.closure(link), LinkError::PeerClosed);
    }
}

fn a_removed_links_id_never_names_another(fabric: Fabric) {
    let [dialed, _accepted] = connect(fabric, Role::Client, &[]);
    let (mut poller, [old]) = Poller::with([dialed]);
    poller.links.remove(old);
    let [new, to] = connect(fabric, Role::Client, &[]).map(|end| poller.links.insert(end));
    assert_eq!((new.index(), poller.links.fabric(old)), (old.index(), None));
    poller.links.send(old, Lane::Message, b"stale");
    poller.links.send(new, Lane::Message, b"fresh");
    assert_eq!(poller.message(to), b"fresh");
}
