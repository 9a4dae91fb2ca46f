//! Rebuilding a replica while the writers outrun it.

use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_sim::world::Host;

use crate::load::Load;
use crate::rig::*;

const KEEP_BYTES: usize = 1 << 20;
const PIN_MAX_BYTES: usize = 4 * KEEP_BYTES;
/// A quarter of what each shard's writers produce.
const LINK_BYTES_PER_S: u64 = 2 << 20;

/// A cluster with 2 MiB of data, whose node 2 has just restarted empty behind a slow link.
fn rebuilding(durable: bool, shards: u16) -> (Rig, Load) {
    let mut setup = one_shard(durable);
    setup.shards = shards;
    (setup.server.log_keep_bytes, setup.server.chunk_bytes) = (KEEP_BYTES, 64 << 10);
    let mut rig = Rig::with(setup);
    let client = rig.client();
    (0..512).for_each(|key| _ = rig.put(client, 1 << 40 | key, Some(&[7; 4 << 10])).unwrap());
    let load = Load::new(&mut rig, 8, 4 << 10, 4 * MS);
    rig.world.hardware(2).link_bytes_per_s = Some(LINK_BYTES_PER_S);
    rig.wipe(2);
    (rig, load)
}

fn is_rebuilt(rig: &mut Rig) -> bool {
    let mut logs = rig.world.server(SiteId(2)).unwrap().logs();
    logs.all(|log| log.last().is_some())
}

/// The size of the log that node 0 keeps for shard 0.
fn log_bytes(rig: &Rig) -> usize {
    let log = rig.world.server(SiteId(0)).unwrap().logs().next().unwrap();
    let entries = (log.base().index + 1..).map_while(|index| log.entry(index));
    entries.map(|(_, bytes)| bytes.len()).sum()
}

fn restarts(rig: &Rig) -> u64 {
    let branches = rig.world.branches();
    branches["snapshot_restarted"] + branches["snapshot_abandoned"]
}

#[test]
fn a_rebuild_finishes_under_writes_that_outrun_its_link() {
    for (durable, shards) in [(false, 1), (true, 1), (false, 3)] {
        let (mut rig, mut load) = rebuilding(durable, shards);
        assert!(load.run_until(&mut rig, 20 * SECOND, is_rebuilt));
        assert_eq!(restarts(&rig), 0);
        assert!(rig.world.branches()["writers_throttled"] > 0);
        assert!(load.slowest_ns < 2_500 * MS, "{} ns", load.slowest_ns);
        rig.assert_sound();
    }
}

#[test]
fn a_rebuild_finishes_under_writes_that_outrun_its_disk() {
    let (mut rig, mut load) = rebuilding(true, 1);
    rig.world.hardware(2).link_bytes_per_s = None;
    rig.world.hardware(2).disk_bytes_per_s = Some(4 << 20);
    assert!(load.run_until(&mut rig, 20 * SECOND, is_rebuilt));
    assert_eq!(restarts(&rig), 0);
}

#[test]
fn a_throttle_holds_up_no_read() {
    let (mut rig, mut load) = rebuilding(false, 1);
    let (reader, x) = (rig.client(), rig.key(0));
    for _ in 0..20 {
        load.run_for(&mut rig, 100 * MS);
        assert!(rig.time_ns(|rig| _ = rig.get(reader, x)) < MS);
    }
    assert!(rig.world.branches()["writers_throttled"] > 0);
}

#[test]
fn a_short_silence_does_not_restart_a_transfer() {
    let (mut rig, _) = rebuilding(false, 1);
    let mut load = Load::new(&mut rig, 1, 4 << 10, 4 * MS);
    load.run_for(&mut rig, SECOND);
    rig.world.pause(Host::Node(2));
    load.run_for(&mut rig, 2 * SECOND);
    rig.world.resume(Host::Node(2));
    assert!(load.run_until(&mut rig, 20 * SECOND, is_rebuilt));
    assert_eq!(restarts(&rig), 0);
    assert_eq!(rig.world.branches()["snapshot_resumed"], 1);
}

#[test]
fn a_rebuild_that_makes_no_progress_frees_the_writers_and_the_log() {
    let faults: [fn(&mut Rig); 4] = [
        |rig| rig.world.crash(2),
        |rig| rig.world.pause(Host::Node(2)),
        |rig| rig.world.hold(replication(|to, _| to == 2)),
        |rig| {
            rig.world.hardware(2).sync_ns = Some(1_000 * SECOND);
            rig.wipe(2);
            rig.world.run_for(SECOND);
        },
    ];
    for (case, fault) in faults.into_iter().enumerate() {
        let (mut rig, mut load) = rebuilding(true, 1);
        load.run_for(&mut rig, 500 * MS);
        assert!(load.run_for(&mut rig, 500 * MS) < 400, "it is throttled");
        fault(&mut rig);
        load.run_for(&mut rig, 700 * MS);
        for _ in 0..20 {
            let commits = load.run_for(&mut rig, 100 * MS);
            assert!(commits >= 190, "{commits} in case {case}");
            assert!(log_bytes(&rig) < PIN_MAX_BYTES + (128 << 10), "{case}");
        }
    }
}

#[test]
fn a_replica_that_is_too_slow_for_good_throttles_half_the_time_at_most() {
    let (mut rig, mut load) = rebuilding(false, 1);
    rig.world.hardware(2).link_bytes_per_s = Some(LINK_BYTES_PER_S / 2);
    load.run_until(&mut rig, 60 * SECOND, |rig| {
        rig.count("snapshots_installed") > 0
    });
    let (span_ns, commits) = (rig.world.now_ns(), load.commits);
    assert!(rig.count("snapshots_installed") > 0);
    let later = load.run_for(&mut rig, span_ns * 3 / 4);
    assert!(later > 5 * commits, "{commits}, and then {later}");
}

#[test]
fn a_silent_rebuild_keeps_no_tombstone_that_a_writer_waits_for() {
    let mut setup = one_shard(false);
    setup.region_bytes = 8 << 20;
    let mut rig = Rig::with(setup);
    let client = rig.client();
    (0..20).for_each(|key| _ = rig.put(client, key, Some(&[7; 100 << 10])).unwrap());
    rig.world.hardware(2).link_bytes_per_s = Some(LINK_BYTES_PER_S);
    rig.wipe(2);
    rig.world.run_for(400 * MS);
    rig.world.pause(Host::Node(2));
    for batch in 1..32 {
        let txn = rig.begin(client);
        (0..10_000).for_each(|key| rig.write(txn, batch * 10_000 + key, None));
        assert!(rig.time_ns(|rig| _ = rig.commit(txn).unwrap()) < SECOND);
    }
    assert_eq!(rig.world.branches()["snapshot_abandoned"], 1);
    assert_eq!(rig.world.primary(ShardId(0)), Some(SiteId(0)));
}
