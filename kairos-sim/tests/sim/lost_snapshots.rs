//! A snapshot whose history is gone says so, and a history that nobody needs is freed.

use kairos_core::client::{Failure, Mode};
use kairos_core::limits::PIN_LEASE_NS;
use kairos_core::types::{SECOND, ShardId};
use kairos_sim::world::{Host, Setup};

use crate::rig::*;

const LOST: Result<Contents, Failure> = Err(Failure::SnapshotLost(Some(ShardId(0))));
const BUDGET_BYTES: usize = 100 << 10;

fn small_budget() -> Rig {
    let mut setup = one_shard(false);
    setup.server.history_bytes = Some(BUDGET_BYTES);
    Rig::with(setup)
}

/// The pins and the history's size on each live replica of shard 0.
fn kept(rig: &Rig) -> Vec<(usize, usize)> {
    let replicas = rig.world.replicas(ShardId(0)).into_iter().flatten();
    replicas.map(|s| (s.snapshots, s.history_bytes)).collect()
}

#[test]
fn past_the_budget_only_the_oldest_fails_and_writers_go_on() {
    let mut rig = small_budget();
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 7));
    rig.fill(writer, &keys, 1, 10 << 10);
    let older = rig.snapshot(reader);
    let expected = rig.fill(writer, &keys, 2, 10 << 10);
    let newer = rig.snapshot(reader);
    for key in keys.repeat(5) {
        let took_ns = rig.time_ns(|rig| _ = rig.fill(writer, &[key], 3, 10 << 10));
        assert!(took_ns < MS && kept(&rig).iter().all(|kept| kept.1 <= BUDGET_BYTES));
    }
    // A renewal must not bring it back.
    for _ in 0..2 {
        assert_eq!(rig.fetch(older, &keys), LOST);
        assert_eq!(Listing::of(older).complete(&mut rig), LOST);
        assert!(rig.fetch(newer, &keys).unwrap() == expected);
        rig.run_for(PIN_LEASE_NS / 2);
    }
}

#[test]
fn a_key_that_is_written_again_and_again_costs_one_version() {
    let mut rig = small_budget();
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 1));
    let expected = rig.fill(writer, &keys, 1, 10 << 10);
    let txn = rig.snapshot(reader);
    (0..50).for_each(|_| _ = rig.fill(writer, &keys, 2, 10 << 10));
    assert!(rig.shard(0).history_bytes < 11 << 10);
    assert!(rig.fetch(txn, &keys).unwrap() == expected);
    rig.commit(txn).unwrap();
    rig.run_for(200 * MS);
    assert_eq!(kept(&rig), [(0, 0); 3]);
}

#[test]
fn a_silent_clients_pin_ends_and_its_history_is_freed_even_on_an_idle_shard() {
    let mut rig = Rig::with(one_shard(false));
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 1_000));
    rig.fill(writer, &keys, 1, 8);
    let txn = rig.snapshot(reader);
    rig.fill(writer, &keys, 2, 8);
    rig.world.pause(Host::Client(reader));
    let freed_ns = rig.time_ns(|rig| {
        rig.run_for(PIN_LEASE_NS - SECOND);
        assert!(
            kept(rig)
                .iter()
                .all(|&(pins, bytes)| pins == 1 && bytes > 0)
        );
        rig.run_until(|rig| kept(rig) == [(0, 0); 3]);
    });
    assert_under(freed_ns, PIN_LEASE_NS + SECOND / 2);
    rig.world.resume(Host::Client(reader));
    assert_eq!(rig.fetch(txn, &keys), LOST);
}

#[test]
fn a_primary_that_has_restarted_from_a_checkpoint_says_that_it_is_lost() {
    let mut rig = Rig::with(Setup {
        replicas: 1,
        ..checkpointing()
    });
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0, 1], 2));
    let mut expected = rig.fill(writer, &keys, 1, 8);
    let txn = rig.snapshot(reader);
    rig.fill(writer, &keys, 2, 8);
    rig.force_checkpoints(0);
    rig.kill(0);
    rig.world.restart(0);
    rig.run_for(3 * SECOND);
    assert_eq!(rig.fetch(txn, &keys[..1]), LOST);
    assert_eq!(Listing::of(txn).complete(&mut rig), LOST);
    expected.remove(&keys[0]);
    assert_eq!(rig.fetch(txn, &keys[1..]), Ok(expected));
}

#[test]
fn a_successor_that_was_rebuilt_since_says_that_it_is_lost() {
    let mut rig = Rig::with(one_shard(false));
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 2));
    rig.fill(writer, &keys, 1, 8);
    let txn = rig.snapshot(reader);
    rig.fill(writer, &keys[..1], 2, 8);
    rig.delete(writer, &keys[1..]);
    for node in [1, 2] {
        rig.wipe(node);
        rig.run_for(2 * SECOND);
        assert!(rig.is_caught_up(node));
    }
    rig.kill(0);
    assert_eq!(rig.fetch(txn, &keys[..1]), LOST);
    assert_eq!(rig.fetch(txn, &keys[1..]), LOST);
    assert_eq!(Listing::of(txn).complete(&mut rig), LOST);
}

#[test]
fn it_does_not_go_on_in_a_cluster_that_has_been_restored() {
    let mut rig = Rig::with(checkpointing());
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0, 1], 2));
    let copied = rig.fill(writer, &keys, 1, 8);
    rig.run_for(100 * MS);
    rig.world.crash_all();
    let backup = rig.world.back_up();
    (0..3).for_each(|node| rig.world.restart(node));
    rig.run_for(SECOND);
    let undone = rig.fill(writer, &keys, 2, 8);
    let txn = rig.snapshot(reader);
    assert_eq!(rig.fetch(txn, &keys), Ok(undone));

    rig.world.crash_all();
    rig.world.registry.epochs = backup.epochs.clone();
    rig.world.restore(backup);
    (0..3).for_each(|node| rig.world.restart(node));
    let lost = Failure::SnapshotLost(None);
    assert_eq!(rig.fetch(txn, &keys), Err(lost));
    assert_eq!(Listing::of(txn).complete(&mut rig), Err(lost));
    assert_eq!(rig.commit(txn), Err(lost));
    let another = rig.snapshot(reader);
    assert_eq!(rig.fetch(another, &keys), Ok(copied));
}

#[test]
fn a_rerun_whose_snapshot_is_lost_goes_on_and_commits_only_one_instant() {
    for reads_before_loss in [false, true] {
        let mut rig = small_budget();
        let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 12));
        let txn = rig.begin_as(reader, Mode::Plain);
        for mark in 1..=2 {
            rig.fetch(txn, &keys).unwrap();
            rig.fill(writer, &keys, mark, 10 << 10);
            rig.run_for(5 * MS);
            rig.start_commit(txn);
            assert_eq!(rig.wait(txn), Err(Failure::Conflict));
            rig.world.with_client(reader, |c| c.rerun(txn.handle));
            rig.wait(txn).unwrap();
        }
        assert_eq!(rig.shard(0).snapshots, 1);
        rig.run_for(2 * MS);
        if reads_before_loss {
            rig.fetch(txn, &keys[..1]).unwrap();
        }
        let mut latest = rig.fill(writer, &keys, 3, 10 << 10);
        latest.remove(&keys[0]);
        assert!(rig.fetch(txn, &keys[1..]).unwrap() == latest);
        assert!(rig.branch("history_lost") > 0);
        let failure = rig.commit(txn).err();
        assert_eq!(failure, reads_before_loss.then_some(Failure::Conflict));
    }
}

#[test]
fn a_long_reader_finishes_though_no_snapshot_of_its_fits_the_budget() {
    let mut setup = one_shard(false);
    setup.server.history_bytes = Some(0);
    let mut rig = Rig::with(setup);
    let keys = rig.keys(&[0], 10);
    rig.spawn(Job::raise(&keys).resting(MS));
    let reader = rig.spawn(Job::read(Mode::Plain, &keys).thinking(10 * MS));
    rig.await_commits(reader, 2);
    assert!(rig.branch("history_lost") > 0);
    assert_under(rig.worker(reader).slowest_ns(), 250 * MS);
}

#[test]
fn a_page_that_is_collected_after_every_node_has_restarted_is_not_taken_for_the_last() {
    let mut rig = Rig::with(checkpointing());
    let (client, keys) = (rig.client(), rig.keys(&[0, 1], 2));
    rig.fill(client, &keys, 1, 8);
    let txn = rig.snapshot(client);
    Listing::of(txn).turn_page(&mut rig).unwrap();
    rig.restart_all();
    rig.run_until(|rig| rig.branch("started_afresh") > 0);
    let next = rig
        .world
        .client(client)
        .page(txn.handle)
        .1
        .expect("there is more");
    (rig.world).with_client(client, |c| c.scan(txn.handle, b"", true, next));
    assert_eq!(rig.wait(txn), Err(Failure::SnapshotLost(None)));
}

#[test]
fn a_rerun_that_strays_to_another_shard_has_a_snapshot_of_that_too_the_next_time() {
    let mut rig = Rig::new();
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0, 1], 2));
    let txn = rig.begin(reader);
    for (mark, count) in [(1, 1), (2, 1), (3, 2), (4, 2)] {
        rig.run_for(5 * MS);
        rig.fill(writer, &keys, mark, 8);
        rig.fetch(txn, &keys[..count]).unwrap();
        rig.fill(writer, &keys, mark, 8);
        rig.start_commit(txn);
        if rig.wait(txn).is_err() {
            rig.world.with_client(reader, |c| c.rerun(txn.handle));
            rig.wait(txn).unwrap();
        }
    }
    let stats = rig.world.client(reader).stats();
    assert_eq!(
        (stats.commits, stats.snapshots, stats.reservations),
        (1, 2, 0)
    );
}
