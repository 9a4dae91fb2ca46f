//! For each rule of snapshots, a schedule whose history is sound with it and wrong without it.

use kairos_core::rules::{Rule, without};
use kairos_core::types::{MICROSECOND, ShardId};
use kairos_core::wire::Request;

use crate::rig::*;

fn read_and_commit(mut rig: Rig, snapshot: Txn, keys: [u64; 2]) -> Rig {
    rig.read_many(snapshot, keys);
    rig.commit(snapshot).unwrap();
    rig
}

/// Commits to a key of shard 0 and one of shard 1, where the write stays staged.
fn commit_unresolved(rig: &mut Rig) -> [u64; 2] {
    let (writer, keys) = (rig.client(), [0, 1].map(|shard| rig.key(shard)));
    (rig.world).hold(sent_by(writer, |r| matches!(r, Request::Resolve(_))));
    let txn = rig.start_appends(writer, &keys, 1);
    rig.finish_commit(txn).unwrap();
    keys
}

#[test]
fn rule_14_a_pin_that_comes_after_a_later_write_is_refused() {
    needs(Rule::PinPrecedesWrites, || {
        let mut rig = Rig::new();
        let [reader, writer] = [(); 2].map(|()| rig.client());
        let keys = [0, 1].map(|shard| rig.key(shard));
        let txn = rig.start_appends(writer, &keys, 1);
        rig.finish_commit(txn).unwrap();
        (rig.world).hold(sent_by(reader, |r| {
            matches!(r, Request::Pin(ShardId(1), _))
        }));
        let snapshot = rig.start_snapshot(reader);
        rig.run_for(2 * MS);
        let txn = rig.start_appends(writer, &keys, 2);
        rig.finish_commit(txn).unwrap();
        rig.run_for(MS);
        rig.world.release();
        rig.wait(snapshot).unwrap();
        read_and_commit(rig, snapshot, keys)
    });
}

#[test]
fn rule_15_a_write_that_a_later_one_has_overtaken_reaches_the_history() {
    needs(Rule::LateWritesReachHistory, || {
        let mut rig = Rig::new();
        let [reader, later] = [(); 2].map(|()| rig.client());
        let keys = commit_unresolved(&mut rig);
        let snapshot = rig.snapshot(reader);
        let txn = rig.begin(later);
        rig.extend(txn, keys[1], vec![1], 2);
        rig.commit(txn).unwrap();
        assert_eq!(rig.shard(1).staged, 1);
        rig.world.release();
        read_and_commit(rig, snapshot, keys)
    });
}

#[test]
fn rule_16_a_read_waits_for_a_staged_write() {
    needs(Rule::SnapshotWaitsForWrites, || {
        let mut rig = Rig::new();
        let (reader, keys) = (rig.client(), commit_unresolved(&mut rig));
        let snapshot = rig.snapshot(reader);
        rig.run_for(50 * MS);
        read_and_commit(rig, snapshot, keys)
    });
}

#[test]
fn rule_16_a_read_waits_for_a_decide_that_may_still_come() {
    needs(Rule::SnapshotWaitsForWrites, || {
        let mut rig = Rig::new();
        let [reader, writer] = [(); 2].map(|()| rig.client());
        let [x, y] = [0, 1].map(|shard| rig.key(shard));
        (rig.world).hold(sent_by(writer, |r| matches!(r, Request::Decide { .. })));
        let txn = rig.start_appends(writer, &[x, y], 1);
        rig.run_for(MS);
        let snapshot = rig.start_snapshot(reader);
        rig.wait(snapshot).unwrap();
        rig.start_read(snapshot, x);
        rig.run_for(100 * MICROSECOND);
        rig.world.release();
        rig.finish_commit(txn).unwrap();
        rig.run_for(MS);
        rig.finish_read(snapshot, x);
        rig.read(snapshot, y);
        rig.commit(snapshot).unwrap();
        rig
    });
}

#[test]
fn rule_16_a_listing_waits_for_a_staged_write() {
    let listed_keys = || {
        let mut rig = Rig::new();
        let reader = rig.client();
        commit_unresolved(&mut rig);
        let listing = Listing::of(rig.snapshot(reader));
        listing.complete(&mut rig).unwrap().len()
    };
    assert_eq!(listed_keys(), 2);
    assert_eq!(without(Rule::SnapshotWaitsForWrites, listed_keys), 1);
}
