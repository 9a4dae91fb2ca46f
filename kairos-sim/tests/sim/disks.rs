//! Elections and rebuilds when a disk is slow or hangs.

use kairos_core::rules::{Rule, without};
use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_core::wire::ReplicaMessage;

use crate::rig::*;

const FOR_EVER_NS: u64 = 1_000 * SECOND;

/// Has the primary log entries that reach node 1, but neither its own disk nor node 2.
fn ship_to_node_1_alone(rig: &mut Rig, client: usize) {
    rig.world.hardware(0).sync_ns = Some(FOR_EVER_NS);
    rig.world.hold(appends_to(2));
    let (txn, key) = (rig.begin(client), rig.key(0));
    rig.create(txn, key, 1);
    rig.start_commit(txn);
    rig.world.run_for(50 * MS);
    assert_eq!(rig.poll(txn), None);
}

fn restart_primary(rig: &mut Rig) {
    rig.world.crash(0);
    rig.world.take_held();
    rig.world.hardware(0).sync_ns = None;
    rig.world.restart(0);
}

#[test]
fn a_replica_that_gave_up_the_longest_log_blocks_no_election() {
    let mut setup = one_shard(true);
    setup.server.log_keep_bytes = 0;
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));

    let request = overtake_an_append(&mut rig, client, x);
    (2..30).for_each(|element| _ = rig.push(client, x, element).unwrap());

    ship_to_node_1_alone(&mut rig, client);
    rig.world.hold(replication(
        |_, message| matches!(message, ReplicaMessage::Chunk(chunk) if chunk.sequence > 0),
    ));
    (request.into_iter()).for_each(|packet| rig.world.inject(packet));
    // Nothing else empties a replica with the longest log so simply.
    without(Rule::BackupKeepsCommits, || rig.world.run_for(MS));
    assert!(!rig.is_caught_up(1));
    restart_primary(&mut rig);
    rig.push(client, x, 30).unwrap();
    rig.assert_sound();
}

#[test]
fn a_hung_disk_holds_up_no_election() {
    for has_best_log in [false, true] {
        let mut rig = Rig::with(one_shard(true));
        let (client, x) = (rig.client(), rig.key(0));
        rig.push(client, x, 1).unwrap();
        rig.world.run_for(SECOND);
        rig.world.hardware(1).sync_ns = Some(FOR_EVER_NS);
        if has_best_log {
            ship_to_node_1_alone(&mut rig, client);
        }
        restart_primary(&mut rig);
        let gap_ns = rig.time_ns(|rig| _ = rig.push(client, x, 2).unwrap());
        assert!(gap_ns < 2 * SECOND, "{gap_ns} ns");
        rig.assert_sound();
    }
}

#[test]
fn disks_that_are_all_slow_still_elect() {
    let mut rig = Rig::with(one_shard(true));
    restart_primary(&mut rig);
    for (node, sync_ms) in [(0, 3_000), (1, 3_300), (2, 2_700)] {
        rig.world.hardware(node).sync_ns = Some(sync_ms * MS);
    }
    rig.world.run_for(30 * SECOND);
    assert!(rig.world.primary(ShardId(0)).is_some());
}

#[test]
fn a_rebuild_takes_entries_no_faster_than_its_disk() {
    let mut setup = one_shard(true);
    setup.server.chunk_bytes = 1 << 10;
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.hardware(2).sync_ns = Some(SECOND);
    rig.wipe(2);
    let (value, mut largest) = (vec![7; 100 << 10], 0);
    for _ in 0..300 {
        rig.put(client, x, Some(&value)).unwrap();
        rig.world.run_for(10 * MS);
        largest = largest.max(rig.world.unsynced_bytes(SiteId(2), ShardId(0)));
    }
    // The primary sends up to 4 MiB ahead of the acknowledgements.
    assert!((value.len()..6 << 20).contains(&largest), "{largest}");
    rig.world.hardware(2).sync_ns = None;
    rig.world.run_for(3 * SECOND);
    assert!(rig.is_caught_up(2));
}
