//! A client that stays open while its cluster is stopped and put back to an earlier copy.

use std::sync::Arc;

use kairos_core::client::{Config, Failure, Reach};
use kairos_core::lease::Naive;
use kairos_core::rules::{Rule, without};
use kairos_core::types::SECOND;
use kairos_core::wire::{Reply, Request};
use kairos_sim::world::{Backup, Clock, Setup};

use crate::rig::*;

fn durable() -> Rig {
    let mut setup = Setup::default();
    setup.server.durable = true;
    Rig::with(setup)
}

fn start_all(rig: &mut Rig) {
    (0..3).for_each(|node| rig.world.restart(node));
}

fn back_up(rig: &mut Rig) -> Backup {
    rig.world.run_for(100 * MS);
    rig.world.crash_all();
    let backup = rig.world.back_up();
    start_all(rig);
    rig.world.run_for(SECOND);
    backup
}

fn restore(rig: &mut Rig, backup: Backup) {
    rig.world.crash_all();
    rig.world.take_held();
    rig.world.registry.epochs = backup.epochs.clone();
    rig.world.restore(backup);
    start_all(rig);
}

fn caching_client(rig: &mut Rig) -> usize {
    let config = Config {
        policy: Some(Arc::new(Naive)),
        ..uncached()
    };
    rig.client_with(config, Reach::Memory, Clock::default())
}

#[test]
fn a_client_follows_a_restored_cluster_back_to_earlier_epochs() {
    let mut rig = durable();
    let (client, x) = (rig.client(), rig.key(0));
    rig.put(client, x, Some(b"kept")).unwrap();
    let backup = back_up(&mut rig);
    for node in [1, 2, 0, 1] {
        rig.world.crash(node);
        rig.world.restart(node);
        rig.world.run_for(SECOND);
        rig.put(client, x, Some(b"lost")).unwrap();
    }
    restore(&mut rig, backup);
    assert_eq!(rig.get(client, x), b"kept");
    rig.put(client, x, Some(b"new")).unwrap();
}

#[test]
fn nothing_that_was_read_after_the_copy_passes_validation() {
    let mut rig = durable();
    let (client, x) = (caching_client(&mut rig), rig.key(0));
    rig.put(client, x, Some(b"kept")).unwrap();
    let backup = back_up(&mut rig);
    rig.put(client, x, Some(b"lost")).unwrap();
    (0..10).for_each(|_| assert_eq!(rig.get(client, x), b"lost"));
    assert!(rig.world.client(client).stats().hits > 0);
    let open = rig.begin(client);
    assert_eq!(rig.read(open, x), b"lost");

    // The cluster comes back to the very epochs that the client knows.
    restore(&mut rig, backup);
    rig.world.run_for(SECOND);
    assert_eq!(rig.commit(open), Err(Failure::Conflict));
    assert_eq!(rig.get(client, x), b"kept");
}

#[test]
fn a_decide_does_not_commit_where_its_staged_writes_are_gone() {
    assert_eq!(restore_under_a_decide(), [[1], [1]]);
    let torn = without(Rule::ClientStartsAfresh, restore_under_a_decide);
    assert_eq!(torn, [vec![1], vec![]]);
}

fn restore_under_a_decide() -> [Vec<u8>; 2] {
    let mut rig = durable();
    // Its timestamps are far enough ahead for the restored home to take the decide.
    let client = rig.client_at(Clock {
        offset_ns: 35 * MS as i64,
        ..Clock::default()
    });
    let keys = [0, 1].map(|shard| rig.key(shard));
    let backup = back_up(&mut rig);
    let txn = rig.begin(client);
    keys.iter().for_each(|&key| rig.create(txn, key, 1));
    (rig.world).hold(sent_by(client, |r| matches!(r, Request::Decide { .. })));
    rig.start_commit(txn);
    rig.world.run_for(3 * MS);
    assert_eq!(rig.shard(1).staged, 1);
    restore(&mut rig, backup);
    rig.finish_commit(txn).unwrap();
    keys.map(|key| rig.get(client, key))
}

#[test]
fn a_commit_learns_its_outcome_across_a_restart_of_every_node() {
    let mut rig = durable();
    let (client, x) = (rig.client(), rig.key(0));
    let txn = rig.begin(client);
    rig.append(txn, x, 1);
    (rig.world).hold(|p| matches!(p.reply(), Some(Reply::Written { .. })));
    rig.start_commit(txn);
    rig.world.run_for(20 * MS);
    rig.world.crash_all();
    assert_eq!(rig.world.take_held().len(), 1);
    start_all(&mut rig);
    rig.finish_commit(txn).unwrap();
    assert_eq!(rig.get(client, x), [1]);
}

#[test]
fn nodes_that_restart_in_turn_disturb_no_open_transaction() {
    let mut rig = durable();
    let (client, x) = (rig.client(), rig.key(0));
    let txn = rig.begin(client);
    rig.append(txn, x, 1);
    for node in 0..3 {
        rig.world.crash(node);
        rig.world.restart(node);
        rig.world.run_for(SECOND);
    }
    rig.world.with_client(client, |client| client.refresh());
    rig.world.run_for(MS);
    rig.commit(txn).unwrap();
    rig.assert_sound();
}

#[test]
fn a_distant_client_comes_to_trust_every_site() {
    let mut rig = Rig::with(separate_validator());
    let weather = &mut rig.world.network.weather;
    (weather.latency_ns, weather.jitter_ns) = (150 * MS, 10 * MS);
    let client = rig.client();
    rig.world.run_for(2 * SECOND);
    assert!(rig.world.client(client).knows_every_shard());
    assert_eq!(rig.world.branches()["started_afresh"], 0);
}

#[test]
fn a_thread_that_has_not_met_a_restore_commits_nothing_undone_once_another_has() {
    let mut rig = durable();
    let ([writer, informed], x) = ([(); 2].map(|()| rig.client()), rig.key(0));
    let backup = back_up(&mut rig);
    rig.put(writer, x, Some(b"lost")).unwrap();
    let idle = reader_of(&mut rig, Naive, &[x]);
    let own_writes = rig.world.client(informed).own_writes().clone();
    rig.world.client_mut(idle).join(own_writes);
    let commits_locally = |rig: &mut Rig| {
        let txn = rig.begin_within(idle, Some(60 * SECOND));
        assert_eq!(rig.read(txn, x), b"lost");
        rig.commit(txn).is_ok()
    };
    assert!(commits_locally(&mut rig));
    restore(&mut rig, backup);
    rig.world.hold(news_for(idle));
    assert_eq!(rig.get(informed, x), b"");
    assert!(!commits_locally(&mut rig));
}
