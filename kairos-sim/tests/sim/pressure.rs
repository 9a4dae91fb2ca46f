//! Shards that are short of space, and primaries with more to do than fits in a round.

use kairos_core::client::{Config, Failure, Reach};
use kairos_core::types::{SECOND, ShardId, SiteId, Timestamp};
use kairos_core::wire::{Bytes, Get, Reply, Request, encode};
use kairos_sim::world::{Body, Clock, Packet, Setup};

use crate::rig::*;

const SMALL_BYTES: usize = 8 << 20;
const VALUE: &[u8] = &[7; 100 << 10];
/// The tombstones of this many batches of deletes take 12 MiB.
const BATCHES: u64 = 32;
const FULL: Failure = Failure::Full(ShardId(0));

fn with_regions(region_bytes: usize, setup: Setup) -> Rig {
    Rig::with(Setup {
        region_bytes,
        ..setup
    })
}

fn shrink(rig: &mut Rig, node: usize) {
    rig.world.hardware(node).region_bytes = Some(SMALL_BYTES);
    rig.wipe(node);
    rig.world.run_for(SECOND);
}

/// Puts keys from 0 on, and returns the first that is refused.
fn fill(rig: &mut Rig, client: usize) -> u64 {
    let refusal = (0..).find_map(|key| Some((key, rig.put(client, key, Some(VALUE)).err()?)));
    let (key, failure) = refusal.unwrap();
    assert_eq!(failure, FULL);
    key
}

/// Leaves as many tombstones as one transaction can.
fn delete_absent_keys(rig: &mut Rig, client: usize, batch: u64) {
    let txn = rig.begin(client);
    (0..10_000).for_each(|key| rig.write(txn, (batch + 1) * 10_000 + key, None));
    rig.commit(txn).unwrap();
    rig.world.run_for(25 * MS);
}

/// Has a site take `packets` in a single round.
fn deliver_at_once(rig: &mut Rig, site: u16, packets: &[Packet]) {
    rig.world.round(SiteId(site), |server| {
        for packet in packets {
            if let Body::Message(bytes) = &packet.body {
                server.handle(packet.from, bytes).unwrap();
            }
        }
    });
}

#[test]
fn a_shard_is_full_when_its_smallest_replica_is() {
    let mut rig = Rig::with(one_shard(false));
    let client = rig.client();
    (1..3).for_each(|node| shrink(&mut rig, node));
    fill(&mut rig, client);
    assert_eq!(rig.count("replicas_overflowed"), 0);
    assert!(rig.shard(0).capacity_bytes < SMALL_BYTES);
    rig.put(client, 0, None).unwrap();
}

#[test]
fn a_replica_that_the_data_has_outgrown_waits_until_it_fits_and_stops_no_put() {
    let mut rig = Rig::with(one_shard(false));
    let client = rig.client();
    (0..90).for_each(|key| _ = rig.put(client, key, Some(VALUE)).unwrap());
    shrink(&mut rig, 2);
    assert_eq!(rig.count("replicas_overflowed"), 1);
    rig.world.run_for(10 * SECOND);
    rig.put(client, 90, Some(VALUE)).unwrap();
    (0..90).for_each(|key| _ = rig.put(client, key, None).unwrap());
    rig.world.run_for(3 * SECOND);
    assert!(rig.is_caught_up(2));
    assert_eq!(rig.count("replicas_overflowed"), 1);
}

#[test]
fn tombstones_that_a_backups_snapshot_keeps_do_not_overflow_it() {
    for rebuilds in [false, true] {
        let mut setup = one_shard(true);
        (setup.server.chunk_bytes, setup.server.journal_slack_bytes) = (1 << 10, 0);
        let mut rig = with_regions(16 << 20, setup);
        // Deletes wait for the slow disk's snapshot.
        let patient = Config {
            timeout_ns: 15 * SECOND,
            ..uncached()
        };
        let client = rig.client_with(patient, Reach::Messages, Clock::default());
        let keys = fill(&mut rig, client);
        rig.put(client, keys - 1, None).unwrap();
        rig.put(client, keys - 2, None).unwrap();
        rig.world.hardware(2).sync_ns = Some(40 * MS);
        if rebuilds {
            rig.wipe(2);
            rig.world.run_for(200 * MS);
        }
        // Overwrites make a snapshot due, and the fast disks finish theirs first.
        let written = rig.count("snapshots_written");
        while !rebuilds && rig.count("snapshots_written") < written + 2 {
            rig.put(client, 0, Some(VALUE)).unwrap();
            rig.world.run_for(40 * MS);
        }
        (0..BATCHES).for_each(|batch| delete_absent_keys(&mut rig, client, batch));
        rig.world.run_for(3 * SECOND);
        assert_eq!(rig.count("replicas_overflowed"), 0, "{rebuilds}");
        assert!(rig.is_caught_up(2));
    }
}

#[test]
fn a_backup_that_applies_a_long_run_at_once_purges_as_it_goes() {
    let mut rig = with_regions(SMALL_BYTES, one_shard(false));
    let client = rig.client();
    rig.world.hold(replication(|to, _| to == 2));
    (0..BATCHES).for_each(|batch| delete_absent_keys(&mut rig, client, batch));
    let run = rig.world.take_held();
    deliver_at_once(&mut rig, 2, &run);
    assert_eq!(rig.count("replicas_overflowed"), 0);
}

#[test]
fn a_full_shard_takes_a_delete_of_any_size() {
    let mut rig = with_regions(12 << 20, one_shard(false));
    let client = rig.client();
    let write_all = |rig: &mut Rig, value: Option<&[u8]>| {
        let txn = rig.begin(client);
        rig.world.with_client(client, |client| {
            for key in (0..4_000).map(|key| format!("{key:0999}")) {
                client.write(txn.handle, key.as_bytes(), value).unwrap();
            }
        });
        rig.commit(txn).map(drop)
    };
    assert_eq!(write_all(&mut rig, Some(b"v")), Ok(()));
    let kept = fill(&mut rig, client);
    let records = rig.shard(0).records;
    assert_eq!(write_all(&mut rig, None), Ok(()));
    rig.put(client, kept, Some(VALUE)).unwrap();
    assert!(rig.shard(0).records < records - 3_900);
    // Keys that are absent need space for their tombstones.
    fill(&mut rig, client);
    assert_eq!(write_all(&mut rig, None), Err(FULL));
    assert_eq!(rig.count("replicas_overflowed"), 0);
}

/// Fills the shard with the smallest of records, and deletes them all.
fn fill_with_tiny_records_and_empty(rig: &mut Rig, client: usize) {
    let write = |rig: &mut Rig, batch: u64, value| {
        let txn = rig.begin(client);
        (0..2_000).for_each(|key| rig.write(txn, batch * 2_000 + key, value));
        rig.commit(txn)
    };
    let refusal = (0..).find_map(|batch| Some((batch, write(rig, batch, Some(b"")).err()?)));
    let (batches, failure) = refusal.unwrap();
    assert_eq!(failure, FULL);
    assert!(batches > 20);
    (0..batches).for_each(|batch| _ = write(rig, batch, None).unwrap());
    rig.world.run_for(SECOND);
}

#[test]
fn an_emptied_shard_takes_as_much_as_a_new_one() {
    let start = || {
        let mut setup = one_shard(true);
        (
            setup.server.log_keep_bytes,
            setup.server.journal_slack_bytes,
        ) = (0, 0);
        let mut rig = with_regions(SMALL_BYTES, setup);
        (rig.client(), rig)
    };
    let (client, mut rig) = start();
    let when_new = fill(&mut rig, client);
    let go_on: fn(&mut Rig) = |_| {};
    let restart: fn(&mut Rig) = |rig| {
        (0..3).for_each(|node| rig.world.crash(node));
        (0..3).for_each(|node| rig.world.restart(node));
    };
    let rebuild_both_backups_and_fail_over: fn(&mut Rig) = |rig| {
        for node in 1..3 {
            rig.wipe(node);
            rig.world.run_for(2 * SECOND);
        }
        assert!(rig.count("snapshots_installed") >= 2);
        rig.world.crash(0);
    };
    for afterwards in [go_on, restart, rebuild_both_backups_and_fail_over] {
        let (client, mut rig) = start();
        fill_with_tiny_records_and_empty(&mut rig, client);
        assert!(rig.count("snapshots_written") > 0);
        afterwards(&mut rig);
        rig.world.run_for(3 * SECOND);
        assert_eq!(fill(&mut rig, client), when_new);
        assert_eq!(rig.count("replicas_overflowed"), 0);
    }
}

/// Starts the commit of large values at `keys`, and returns its decide unsent.
fn prepare(rig: &mut Rig, client: usize, keys: std::ops::Range<u64>) -> Vec<Packet> {
    let txn = rig.begin(client);
    keys.for_each(|key| rig.write(txn, key, Some(&vec![7; 1 << 20])));
    (rig.world).hold(sent_by(client, |r| matches!(r, Request::Decide { .. })));
    rig.start_commit(txn);
    rig.world.run_for(MS);
    rig.world.take_held()
}

#[test]
fn a_close_that_falls_due_under_a_backlog_is_logged_after_it() {
    let mut rig = Rig::with(one_shard(false));
    let whole = Config {
        whole_max_bytes: usize::MAX,
        ..uncached()
    };
    let client = rig.client_with(whole, Reach::Messages, Clock::default());
    let decides = [0, 11, 22].map(|first| prepare(&mut rig, client, first..first + 11));
    rig.world.kill_client(client);
    rig.world.hold(acks());
    deliver_at_once(&mut rig, 0, &decides.concat());
    let backlogged = rig.world.server(SiteId(0)).unwrap().time();
    let has_closed_since = |rig: &mut Rig| {
        rig.world.run_for(200 * MS);
        rig.watermark(0) >= backlogged - MS
    };
    assert!(!has_closed_since(&mut rig) && !has_closed_since(&mut rig));
    rig.world.release();
    assert!((0..5).any(|_| has_closed_since(&mut rig)));
}

#[test]
fn a_decide_that_is_logged_twice_counts_as_one_commit() {
    let mut rig = Rig::with(one_shard(false));
    let client = rig.client();
    let decide = prepare(&mut rig, client, 0..1);
    deliver_at_once(&mut rig, 0, &[decide.clone(), decide].concat());
    rig.world.run_for(MS);
    assert_eq!(rig.stats(0).commits, 1);
}

#[test]
fn large_values_are_sent_a_few_to_a_round() {
    const GETS: usize = 24;
    for waits in [false, true] {
        let mut rig = Rig::with(one_shard(false));
        let client = rig.client();
        rig.put(client, 0, Some(&vec![7; 1 << 20])).unwrap();
        let time = rig.world.server(SiteId(0)).unwrap().time();
        let get = Request::Get(Get {
            token: 0,
            key: Bytes(&[0; 8]),
            at_least: if waits { time + MS } else { Timestamp(0) },
        });
        let mut bytes = Vec::new();
        encode(&get, &mut bytes);
        let packet = Packet {
            from: peer(client),
            to: kairos_core::outbox::Peer::Site(SiteId(0)),
            body: Body::Message(bytes),
        };
        let mut packets = vec![packet; GETS];
        if waits {
            rig.world.hold(acks());
            deliver_at_once(&mut rig, 0, &packets);
            rig.world.run_for(100 * MS);
            packets = rig.world.take_held();
        }
        let is_value = |p: &Packet| matches!(p.reply(), Some(Reply::Got { found: Some(_), .. }));
        rig.world.hold(is_value);
        deliver_at_once(&mut rig, 0, &packets);
        let at_once = rig.world.take_held().len();
        assert!((1..=5).contains(&at_once), "{at_once}");
        rig.world.hold(is_value);
        rig.world.run_for(MS);
        assert_eq!(at_once + rig.world.take_held().len(), GETS);
    }
}
