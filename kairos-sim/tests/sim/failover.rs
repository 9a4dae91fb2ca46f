//! The loss of clients, primaries, validators and the registry. Times are virtual.

use kairos_core::client::{Awaited, Failure};
use kairos_core::types::{Epoch, SECOND, ShardId, SiteId, ValidatorId};
use kairos_core::wire::Request;
use kairos_sim::world::{Health, Host, Setup};
use rand::Rng;

use crate::rig::*;

#[test]
fn a_dead_clients_keys_are_free_within_a_second() {
    for decided in [false, true] {
        let mut rig = Rig::new();
        let [doomed, heir] = [(); 2].map(|()| rig.client());
        let (txn, keys) = (rig.begin(doomed), [0, 1].map(|shard| rig.key(shard)));
        keys.into_iter().for_each(|key| rig.append(txn, key, 1));
        rig.world
            .hold(sent_by(doomed, move |request| match request {
                Request::Decide { .. } => !decided,
                Request::Release { .. } | Request::Resolve(_) => true,
                _ => false,
            }));
        rig.start_commit(txn);
        rig.world.run_for(MS);
        rig.world.kill_client(doomed);
        assert_eq!(rig.shard(1).staged, 1);
        let blocked_ns = rig.time_ns(|rig| {
            for key in keys {
                assert!((0..50_000).any(|_| rig.push(heir, key, 2).is_ok()));
            }
        });
        assert!(blocked_ns < SECOND, "{blocked_ns} ns");
        for key in keys {
            assert_eq!(rig.get(heir, key), [1, 2][usize::from(!decided)..]);
        }
    }
}

/// The longest time from a node's death to the next commit of a key that it led and validated.
fn longest_gap_ns(links_close: bool) -> u64 {
    let gap_ns = |validators, phase_ns| {
        let mut setup = Setup {
            validators,
            ..Setup::default()
        };
        setup.server.log_keep_bytes = 0;
        let mut rig = Rig::with(setup);
        let (client, x) = (rig.client(), rig.key(0));
        rig.world.run_for(phase_ns);
        (0..50).for_each(|element| _ = rig.push(client, x, element).unwrap());
        rig.world.crash(0);
        if links_close {
            rig.world.close_links(0);
        }
        let gap_ns = rig.time_ns(|rig| _ = rig.push(client, x, 50).unwrap());
        assert_eq!(rig.count("failovers"), 1);
        rig.assert_sound();
        gap_ns
    };
    let phases_ns = (0..8).map(|step| step * 11 * MS);
    let gaps_ns = phases_ns.flat_map(|ns| [gap_ns(0, ns), gap_ns(3, ns)]);
    gaps_ns.max().unwrap()
}

#[test]
fn a_silent_primary_is_replaced_within_a_second() {
    let gap_ns = longest_gap_ns(false);
    assert!(gap_ns < SECOND, "{gap_ns} ns");
}

#[test]
fn a_primary_whose_links_close_is_replaced_without_a_timeout() {
    let gap_ns = longest_gap_ns(true);
    assert!(gap_ns < 150 * MS, "{gap_ns} ns");
}

#[test]
fn scheduling_stalls_cause_no_failover() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    for _ in 0..600 {
        let stalled: Vec<_> = (0..3).filter(|_| rig.world.rng.random()).collect();
        (stalled.iter()).for_each(|&node| rig.world.pause(Host::Node(node)));
        let txn = rig.begin(client);
        rig.write(txn, x, Some(b"load"));
        rig.start_commit(txn);
        let stall_ns = rig.world.rng.random_range(100 * MS..150 * MS);
        rig.world.run_for(stall_ns);
        (stalled.iter()).for_each(|&node| rig.world.resume(Host::Node(node)));
        rig.finish_commit(txn).unwrap();
    }
    assert_eq!([0, 1, 2].map(|shard| rig.shard(shard).epoch), [Epoch(1); 3]);
    assert_eq!(rig.count("validators_started"), 3);
}

#[test]
fn a_paused_primary_that_wakes_cannot_commit() {
    let mut rig = Rig::new();
    let [loyal, informed] = [(); 2].map(|()| rig.client());
    let [x, y] = [0, 0].map(|shard| rig.key(shard));
    let txn = rig.begin(loyal);
    rig.append(txn, x, 1);
    rig.world.hold(news_for(loyal));
    (rig.world).hold(sent_by(loyal, |r| matches!(r, Request::Decide { .. })));
    rig.start_commit(txn);
    rig.world.run_for(MS);
    rig.world.pause(Host::Node(0));
    let held = rig.world.take_held();
    held.into_iter().for_each(|packet| rig.world.inject(packet));
    rig.world.hold(news_for(loyal));
    rig.push(informed, x, 2).unwrap();
    rig.push(informed, y, 1).unwrap();

    // The decide is the first thing that it finds, before any news of its successor.
    rig.world.resume(Host::Node(0));
    rig.world.run_for(100 * MS);
    assert_eq!((rig.poll(txn), rig.stats(0).commits), (None, 0));
    rig.world.release();
    assert_eq!(rig.finish_commit(txn), Err(Failure::Conflict));
    assert_eq!(rig.get(loyal, x), [2]);
    rig.assert_sound();
}

#[test]
fn a_shard_without_a_majority_refuses_by_name_within_the_deadline() {
    for links_close in [false, true] {
        let mut rig = Rig::new();
        let (client, x) = (rig.client(), rig.key(0));
        rig.push(client, x, 1).unwrap();
        for node in [1, 2] {
            rig.world.pause(Host::Node(node));
            if links_close {
                rig.world.close_links(node);
            }
        }
        rig.world.run_for(SECOND);
        let txn = rig.begin(client);
        rig.start_read(txn, x);
        let refusal = Err(Failure::Unavailable(Awaited::Shard(ShardId(0))));
        let took_ns = rig.time_ns(|rig| assert_eq!(rig.wait(txn), refusal));
        assert!(took_ns <= uncached().timeout_ns + 20 * MS);
        let took_ns = rig.time_ns(|rig| assert_eq!(rig.put(client, x, None), refusal));
        assert!(took_ns <= uncached().timeout_ns + 20 * MS);

        rig.world.resume(Host::Node(1));
        rig.world.open_links(1);
        assert_eq!(rig.get(client, x), [1]);
    }
}

#[test]
fn every_node_can_lose_its_memory_in_turn() {
    let mut rig = Rig::new();
    let client = rig.client();
    let keys = [0, 1, 2].map(|shard| rig.key(shard));
    for (element, node) in (0..6).zip([0, 1, 2].repeat(2)) {
        rig.world.crash(node);
        rig.world.restart(node);
        for key in keys {
            rig.push(client, key, element).unwrap();
        }
        rig.world.run_for(500 * MS);
    }
    assert_eq!(rig.count("snapshots_installed"), 18);
    assert_eq!(rig.get(client, keys[0]), [0, 1, 2, 3, 4, 5]);
    rig.assert_sound();
}

#[test]
fn a_shard_that_may_have_lost_a_commit_stops_rather_than_serve_without_it() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.network.cuts = vec![(Host::Node(0), Host::Node(2))];
    rig.push(client, x, 1).unwrap();
    (0..2).for_each(|node| rig.world.crash(node));
    rig.world.network.cuts.clear();
    (0..2).for_each(|node| rig.world.restart(node));
    let txn = rig.begin(client);
    rig.start_read(txn, x);
    let refusal = Failure::Unavailable(Awaited::Shard(ShardId(0)));
    assert_eq!(rig.wait(txn), Err(refusal));
}

#[test]
fn a_commit_that_lacks_a_link_holds_no_key_and_names_what_it_lacks() {
    let mut rig = Rig::with(separate_validator());
    let client = rig.client();
    for node in [3, 4] {
        rig.world.crash(node);
        rig.world.close_links(node);
    }
    rig.world.run_for(MS);
    let txn = rig.begin(client);
    for key in [0, 1].map(|shard| rig.key(shard)) {
        rig.create(txn, key, 1);
    }
    rig.start_commit(txn);
    rig.world.run_for(MS);
    assert_eq!(rig.shard(1).staged, 0);
    let refusal = Failure::Unavailable(Awaited::Validator(ValidatorId(0)));
    assert_eq!(rig.finish_commit(txn), Err(refusal));
}

#[test]
fn without_the_registry_only_failover_stops() {
    let mut rig = Rig::new();
    let client = rig.client();
    let [leaderless, led] = [0, 1].map(|shard| rig.key(shard));
    rig.world.registry.health = Health::Down;
    rig.push(client, leaderless, 1).unwrap();
    rig.world.crash(0);
    rig.world.run_for(3 * SECOND);
    rig.push(client, led, 1).unwrap();
    assert_eq!(rig.world.primary(ShardId(0)), None);
    rig.world.registry.health = Health::Up;
    rig.push(client, leaderless, 2).unwrap();
    rig.assert_sound();
}

#[test]
fn a_cut_between_two_nodes_moves_no_role() {
    let mut rig = Rig::new();
    let client = rig.client();
    let keys = [0, 1, 2].map(|shard| rig.key(shard));
    let [a, b] = [0, 1].map(Host::Node);
    rig.world.network.cuts = vec![(a, b), (b, a)];
    for element in 0..10 {
        rig.world.run_for(300 * MS);
        for key in keys {
            rig.push(client, key, element).unwrap();
        }
    }
    assert_eq!(rig.world.primary(ShardId(0)), Some(SiteId(0)));
    assert_eq!(
        (rig.count("failovers"), rig.count("validators_started")),
        (0, 3)
    );
}

#[test]
fn validators_that_cannot_hear_each_other_do_not_trade_the_role() {
    let mut rig = Rig::with(separate_validator());
    let (client, x) = (rig.client(), rig.key(0));
    let [a, b] = [3, 4].map(Host::Node);
    rig.world.network.cuts = vec![(a, b), (b, a)];
    rig.world.run_for(2 * SECOND);
    rig.push(client, x, 1).unwrap();
    assert_eq!(rig.count("validators_started"), 1);
}

#[test]
fn a_validator_that_is_cut_from_its_metadata_shard_goes_on_validating() {
    let mut rig = Rig::with(separate_validator());
    let (client, x) = (rig.client(), rig.key(0));
    let [a, b] = [0, 3].map(Host::Node);
    rig.world.network.cuts = vec![(a, b), (b, a)];
    for element in 0..10 {
        rig.push(client, x, element).unwrap();
        rig.world.run_for(300 * MS);
    }
    rig.assert_sound();
}

#[test]
fn a_staged_write_is_settled_across_a_cut_between_two_primaries() {
    let mut rig = Rig::new();
    let (doomed, keys) = (rig.client(), [0, 1].map(|shard| rig.key(shard)));
    let [a, b] = [0, 1].map(Host::Node);
    rig.world.network.cuts = vec![(a, b), (b, a)];
    let txn = rig.begin(doomed);
    keys.into_iter().for_each(|key| rig.append(txn, key, 1));
    (rig.world).hold(sent_by(doomed, |r| matches!(r, Request::Resolve(_))));
    rig.commit(txn).unwrap();
    assert_eq!(rig.shard(1).staged, 1);
    rig.world.run_for(SECOND);
    assert_eq!(rig.shard(1).staged, 0);
    rig.assert_sound();
}
