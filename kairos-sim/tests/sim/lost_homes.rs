//! A home without a majority harms the other shards as little as may be.

use kairos_core::client::{Awaited, Failure, Mode};
use kairos_core::limits::TXN_MAX_KEYS;
use kairos_core::types::{KeyHash, SECOND, ShardId, SiteId, TxnId};
use kairos_core::wire::{Answer, ListBuffer, Reply, Request, encode};
use kairos_sim::world::Setup;

use crate::rig::*;

const HOME: ShardId = ShardId(1);

/// Leaves a write staged at shard 0 whose home has lost its majority, and gives its key.
fn strand_a_write(rig: &mut Rig) -> u64 {
    let (client, keys) = (rig.client(), rig.keys(&[HOME.0, 0], 2));
    (rig.world).hold(sent_by(client, |r| matches!(r, Request::Decide { .. })));
    rig.start_appends(client, &keys, 1);
    rig.run_for(MS);
    [4, 5].into_iter().for_each(|node| rig.kill(node));
    rig.world.kill_client(client);
    rig.world.release();
    rig.run_for(SECOND);
    assert_eq!(rig.shard(0).staged, 1);
    keys[1]
}

#[test]
fn a_commit_for_a_home_without_a_majority_blames_it_and_holds_no_key_elsewhere() {
    for (dead, is_noticed) in [([4, 5], true), ([4, 5], false), ([3, 5], false)] {
        for is_new_client in [false, true] {
            // Shard 5 fails over meanwhile, and that news makes clients try again.
            let mut rig = Rig::with(Setup {
                shards: 6,
                ..six_nodes()
            });
            let (known, keys) = (rig.client(), rig.keys(&[HOME.0, 0], 2));
            rig.fill(known, &keys, 0, 8);
            for node in dead {
                match is_noticed {
                    true => rig.kill(node),
                    false => rig.world.crash(node),
                }
            }
            rig.run_for(SECOND);
            let client = if is_new_client { rig.client() } else { known };
            let (txn, _) = rig.start_fill(client, &keys, 1, 8);
            let bystander = rig.spawn(Job::raise(&keys[1..]).resting(20 * MS));
            let blame = Failure::Unavailable(Awaited::Shard(HOME));
            assert_eq!(rig.finish_commit(txn), Err(blame));
            rig.stop_workers();
            assert_eq!(rig.shard(0).staged, 0);
            assert_under(rig.worker(bystander).slowest_ns(), 250 * MS);
        }
    }
}

#[test]
fn a_read_of_a_stranded_write_blames_its_home_and_succeeds_once_that_is_back() {
    let mut setup = six_nodes();
    setup.server.durable = true;
    setup.sync_ns /= 10;
    let mut rig = Rig::with(setup);
    let (key, other, client) = (strand_a_write(&mut rig), rig.key(0), rig.client());
    let shard = ShardId(0);
    let blame = Failure::Unavailable(Awaited::Decision { shard, home: HOME });
    for mode in [Mode::Plain, Mode::Early] {
        let txn = rig.begin_as(client, mode);
        let result = rig.fetch(txn, &[key]).and_then(|_| rig.commit(txn));
        assert_eq!(result, Err(blame));
    }
    let snapshot = rig.snapshot(client);
    assert_eq!(rig.fetch(snapshot, &[key]), Err(blame));
    assert_eq!(Listing::of(snapshot).complete(&mut rig), Err(blame));
    assert_eq!(rig.fetch(snapshot, &[other]), Ok(Contents::new()));
    assert_under(
        rig.time_ns(|rig| _ = rig.push(client, other, 1).unwrap()),
        25 * MS,
    );
    rig.world.restart(4);
    assert_under(rig.time_ns(|rig| _ = rig.get(client, key)), SECOND);
    rig.assert_sound();
}

#[test]
fn a_stranded_write_makes_no_other_home_keep_its_decisions() {
    let mut rig = Rig::with(six_nodes());
    strand_a_write(&mut rig);
    for shards in [[2, 0], [0, 2]] {
        let keys = rig.keys(&shards, 2);
        rig.spawn(Job::overwrite(&keys).resting(20 * MS));
    }
    rig.run_for(15 * SECOND);
    assert_eq!(rig.shard(0).staged, 1);
    for status in [0, 2].map(|shard| rig.shard(shard)) {
        // Four seconds' worth.
        let kept = status.decisions + status.unclaimed_commits;
        assert!((100..200).contains(&kept), "{kept}");
    }
}

#[test]
fn a_home_with_too_many_decisions_refuses_only_attempts_with_participants_and_only_for_a_time() {
    let mut setup = Setup::default();
    setup.server.decisions_max = 500;
    let mut rig = Rig::with(setup);
    let (keys, alone) = (rig.keys(&[0, 1], 2), rig.keys(&[0], 1));
    let wide = rig.spawn(Job::raise(&keys).resting(MS));
    let narrow = rig.spawn(Job::raise(&alone).resting(100 * MS));
    for _ in 0..50 {
        rig.run_for(100 * MS);
        // The count is looked at once a tick, and refusals are decisions too.
        assert!(rig.shard(0).decisions < 750);
    }
    rig.stop_workers();
    assert!(rig.branch("txn_table_crowded") > 0);
    assert_under(rig.worker(narrow).slowest_ns(), MS);
    assert_under(rig.worker(wide).slowest_ns(), 3_500 * MS);
    let counted = rig.worker(wide).done.len() as u64;
    let values = rig.contents(&keys).into_values();
    assert!(values.map(|value| number(Some(&value))).eq([counted; 2]));
}

#[test]
fn a_shard_stages_no_more_than_a_checkpoint_can_hold() {
    let mut rig = Rig::with(Setup {
        replicas: 1,
        ..Setup::default()
    });
    let (client, site) = (rig.client(), SiteId(0));
    let mut keys = ListBuffer::default();
    let keys = keys.fill((0..TXN_MAX_KEYS as u64).map(|n| KeyHash(n.wrapping_mul(!0 / 9_973))));
    // An intent counts for far more than its message's size.
    let intend = |rig: &mut Rig, attempt: u64| {
        let (ts, mut bytes) = (rig.world.server(site).unwrap().time(), Vec::new());
        let request = Request::Intend {
            shard: ShardId(0),
            txn: TxnId {
                ts,
                client: 1,
                attempt,
            },
            home: ShardId(1),
            keys,
        };
        encode(&request, &mut bytes);
        (rig.world).hold(|packet| matches!(packet.reply(), Some(Reply::Staged { .. })));
        (rig.world
            .round(site, |server| server.handle(peer(client), &bytes)))
        .unwrap();
        rig.run_for(MS / 10);
        match rig.world.take_held()[0].reply() {
            Some(Reply::Staged { answer, .. }) => answer,
            _ => unreachable!("nothing else is held"),
        }
    };
    let refused = (0..300).find(|&attempt| intend(&mut rig, attempt) == Answer::Crowded);
    assert_eq!(refused, Some(rig.shard(0).staged as u64));
    assert!(refused > Some(250));
    rig.run_until(|rig| rig.shard(0).staged == 0);
    assert_eq!(intend(&mut rig, 300), Answer::Done);
}
