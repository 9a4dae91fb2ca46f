//! Bad clocks, slow commits, long transactions and bounded staleness.

use std::sync::Arc;

use kairos_core::client::{Config, Failure, Reach};
use kairos_core::lease::Naive;
use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_core::wire::{Reply, Request};
use kairos_sim::world::{Clock, Host, ORIGIN};

use crate::rig::*;

const LEAP_NS: i64 = 37 * SECOND as i64;

#[test]
fn one_servers_clock_neither_moves_nor_freezes_the_watermark() {
    for offset_ns in [LEAP_NS, -LEAP_NS, -(ORIGIN.0 as i64)] {
        let mut rig = Rig::new();
        let (client, x) = (rig.client(), rig.key(0));
        rig.world.clock(Host::Node(0)).offset_ns = offset_ns;
        for element in 0..20 {
            rig.world.run_for(100 * MS);
            assert!(rig.push(client, x, element).unwrap().strict);
            let time = rig.world.server(SiteId(0)).unwrap().time();
            assert!(time.0.abs_diff(ORIGIN.0 + rig.world.now_ns()) < MS);
            assert!(rig.shard(0).watermark_lag_ns < 200 * MS);
        }
        rig.assert_sound();
    }
}

#[test]
fn commits_go_on_when_most_clocks_step_and_are_strict_again_once_they_return() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    for (element, offset_ns, wait_s, strict) in
        [(1, LEAP_NS, 1, false), (2, 0, 1, false), (3, 0, 80, true)]
    {
        (0..2).for_each(|node| rig.world.clock(Host::Node(node)).offset_ns = offset_ns);
        rig.world.run_for(wait_s * SECOND);
        assert_eq!(rig.push(client, x, element).unwrap().strict, strict);
    }
    rig.assert_sound();
}

#[test]
fn a_client_with_a_wild_clock_commits_and_holds_nobody_up() {
    for offset_ns in [LEAP_NS, -LEAP_NS, -(ORIGIN.0 as i64), i64::MAX] {
        let mut rig = Rig::new();
        let [wild, sound] = [(); 2].map(|()| rig.client());
        let x = rig.key(0);
        // With no news, it first learns of the fault from a refusal.
        rig.world.hold(news_for(wild));
        rig.world.run_for(100 * MS);
        rig.world.clock(Host::Client(wild)).offset_ns = offset_ns;
        for round in 0..10 {
            assert!(!rig.push(wild, x, 2 * round).unwrap().strict);
            let took_ns =
                rig.time_ns(|rig| assert!(rig.push(sound, x, 2 * round + 1).unwrap().strict));
            assert!(took_ns < MS, "{took_ns} ns");
        }
        rig.assert_sound();
    }
}

#[test]
fn readers_do_not_starve_a_writer_with_a_slow_clock() {
    let mut rig = Rig::new();
    let (reader, writer) = (rig.client(), rig.client_at(unbounded(-30 * MS as i64)));
    let (txn, x) = (rig.begin(writer), rig.key(0));
    rig.create(txn, x, 1);
    rig.get(reader, x);
    rig.start_commit(txn);
    let mut reads = 0..100;
    while rig.poll(txn).is_none() {
        reads.next().expect("the writer is starved");
        rig.get(reader, x);
    }
    rig.finish_commit(txn).unwrap();
    assert!(rig.stats(0).refused_writes > 0);
    rig.assert_sound();
}

#[test]
fn a_commit_that_is_always_slow_to_arrive_gets_ahead_of_the_watermark() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    let txn = rig.begin(client);
    rig.append(txn, x, 1);
    rig.start_commit(txn);
    let mut rounds = 0..8;
    while rig.poll(txn).is_none() {
        rounds.next().expect("the writer is starved");
        (rig.world).hold(sent_by(client, |r| matches!(r, Request::Decide { .. })));
        rig.world.run_for(250 * MS);
        rig.world.release();
    }
    rig.finish_commit(txn).unwrap();
    assert!(rig.stats(0).refused_mistimed > 0);
    rig.assert_sound();
}

#[test]
fn a_transaction_left_open_for_a_minute_commits() {
    let mut setup = kairos_sim::world::Setup::default();
    setup.server.validator_keys = 14;
    let mut rig = Rig::with(setup);
    let [slow, busy] = [(); 2].map(|()| rig.client());
    let [x, y] = [0, 1].map(|shard| rig.key(shard));
    rig.push(busy, x, 1).unwrap();
    let txn = rig.begin(slow);
    rig.append(txn, x, 2);
    rig.append(txn, y, 1);
    // Enough other writes for the validators to forget everything that it read.
    for shard in [0, 1].repeat(60) {
        let key = rig.key(shard);
        rig.push(busy, key, 1).unwrap();
        rig.world.run_for(500 * MS);
    }
    rig.commit(txn).unwrap();
    assert!(rig.world.client(slow).stats().retries > 0);
    rig.assert_sound();
}

#[test]
fn a_stale_read_needs_no_message_and_is_never_older_than_its_bound() {
    const BOUND_NS: u64 = 50 * MS;
    let mut rig = Rig::new();
    let config = Config {
        policy: Some(Arc::new(Naive)),
        ..uncached()
    };
    let slow = Clock {
        offset_ns: -5 * MS as i64,
        error_ns: Some(5 * MS),
        ..Clock::default()
    };
    let (reader, writer) = (rig.client_with(config, Reach::Messages, slow), rig.client());
    let x = rig.key(0);
    rig.push(writer, x, 1).unwrap();
    (0..10).for_each(|_| assert_eq!(rig.get(reader, x), [1]));
    rig.push(writer, x, 2).unwrap();
    let replaced_ns = rig.world.now_ns();

    // The reader's lease never ends, so only the bound makes it look again.
    rig.world.hold(move |packet| packet.from == peer(reader));
    let mut stale_commits = 0;
    let txn = loop {
        let txn = rig.begin_within(reader, Some(BOUND_NS));
        assert_eq!(rig.read(txn, x), [1]);
        rig.start_commit(txn);
        if rig.poll(txn).is_none() {
            break txn;
        }
        assert!(rig.world.now_ns() <= replaced_ns + BOUND_NS);
        assert!(!rig.finish_commit(txn).unwrap().strict);
        assert!(rig.world.take_held().is_empty());
        rig.world.hold(move |packet| packet.from == peer(reader));
        stale_commits += 1;
        rig.world.run_for(MS);
    };
    assert!(stale_commits > 30, "{stale_commits}");
    rig.world.release();
    assert!(rig.finish_commit(txn).is_err());
    assert_eq!(rig.get(reader, x), [1, 2]);
    rig.assert_sound();
}

#[test]
fn a_stale_read_sees_its_clients_write_whose_outcome_was_unknown() {
    let mut rig = Rig::new();
    let config = Config {
        policy: Some(Arc::new(Naive)),
        ..uncached()
    };
    let client = rig.client_with(config, Reach::Messages, Clock::default());
    let x = rig.key(0);
    rig.push(client, x, 1).unwrap();
    (0..10).for_each(|_| assert_eq!(rig.get(client, x), [1]));
    (rig.world).hold(|p| matches!(p.reply(), Some(Reply::Written { .. })));
    assert_eq!(rig.push(client, x, 2), Err(Failure::Unknown(ShardId(0))));
    rig.world.take_held();

    let txn = rig.begin_within(client, Some(30 * SECOND));
    let seen = rig.read(txn, x);
    assert!(rig.commit(txn).is_err() || seen == [1, 2], "{seen:?}");
    assert_eq!(rig.get(client, x), [1, 2]);
}
