//! Traffic stays bounded, and nothing waits for a message that will not come.

use kairos_core::server::Failover;
use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_core::wire::{PeerMessage, ReplicaMessage};
use kairos_sim::world::{Host, Packet, Setup};

use crate::rig::*;

/// Sends every packet `times` times, and counts those that `answers` picks among what follows.
fn answers_to(
    rig: &mut Rig,
    packets: &[Packet],
    times: usize,
    answers: impl Fn(&Packet) -> bool + 'static,
) -> usize {
    rig.world.hold(answers);
    for packet in packets.iter().cycle().take(times * packets.len()) {
        rig.world.inject(packet.clone());
    }
    rig.world.run_for(MS);
    rig.world.take_held().len()
}

#[test]
fn heartbeats_do_not_beget_grant_requests() {
    let is_request = |p: &Packet| matches!(p.peer_message(), Some(PeerMessage::GrantRequest(_)));
    let mut rig = Rig::with(separate_validator());
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.hold(is_heartbeat);
    rig.world.hold(is_request);
    let txn = rig.begin(client);
    rig.create(txn, x, 1);
    rig.start_commit(txn);
    rig.world.run_for(100 * MS);
    let mut heartbeats = rig.world.take_held();
    heartbeats.retain(is_heartbeat);
    let requests = answers_to(&mut rig, &heartbeats, 100, is_request);
    assert!(requests <= 8, "{requests}");
    rig.finish_commit(txn).unwrap();
}

#[test]
fn news_does_not_beget_heartbeats_without_bound() {
    let mut rig = Rig::new();
    rig.world.hold(is_heartbeat);
    for _ in 0..1_000 {
        (rig.world).round(SiteId(0), |server| server.handle_site_lost(SiteId(1)));
    }
    let heartbeats = rig.world.take_held().len();
    assert!(heartbeats <= 100, "{heartbeats}");
}

#[test]
fn a_backlog_on_a_link_that_reorders_is_not_sent_over_and_over() {
    let mut setup = Setup {
        replicas: 2,
        latency_ns: 2 * MS,
        ..one_shard(false)
    };
    setup.server.log_keep_bytes = 0;
    let mut rig = Rig::with(setup);
    let client = rig.client();
    let keys: Vec<_> = (0..300).map(|_| rig.key(0)).collect();
    rig.put(client, keys[0], None).unwrap();
    rig.world.hold(appends_to(1));
    for &key in &keys {
        let txn = rig.begin(client);
        rig.write(txn, key, Some(&[7; 300]));
        rig.start_commit(txn);
    }
    rig.world.run_for(20 * MS);
    let backlog = rig.world.take_held().len() as u64;
    assert!(backlog >= 300);
    rig.world.kill_client(client);
    rig.world.network.weather.jitter_ns = 8 * MS;
    let before = rig.count("packets");
    rig.world.run_for(5 * SECOND);
    assert_eq!(rig.shard(0).backups[0].lag_entries, 0);
    let packets = rig.count("packets") - before;
    assert!(
        packets < 20 * backlog,
        "{packets} packets for {backlog} appends"
    );
}

#[test]
fn a_client_does_not_wait_for_an_epoch_that_the_cluster_has_forgotten() {
    for forgotten in 7..10 {
        let mut setup = one_shard(true);
        setup.server.failover = Failover::Off;
        let mut rig = Rig::with(setup);
        let (client, x) = (rig.client(), rig.key(0));
        rig.push(client, x, 1).unwrap();

        // Epochs are claimed, and the client asks for news, but no disk takes a promise.
        (0..3).for_each(|node| rig.world.hardware(node).sync_ns = Some(1_000 * SECOND));
        for turn in 0.. {
            let epoch = rig.world.replicas(ShardId(0))[0].as_ref().unwrap().epoch;
            if epoch.0 >= forgotten {
                break;
            }
            assert!(turn < 100);
            let owner = rig.world.layout().primary(ShardId(0), epoch).0.into();
            rig.world.crash(owner);
            rig.world.restart(owner);
            rig.world.run_for(200 * MS);
        }
        rig.world.with_client(client, |client| client.refresh());
        rig.world.run_for(MS);

        let nodes = rig.world.crash_all();
        (0..3).for_each(|node| rig.world.hardware(node).sync_ns = None);
        nodes.into_iter().for_each(|node| rig.world.restart(node));
        rig.push(client, x, 2).unwrap();
        rig.assert_sound();
    }
}

#[test]
fn a_lost_commit_index_is_sent_again() {
    let mut rig = Rig::with(one_shard(false));
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.hold(replication(|to, message| {
        to == 1 && matches!(message, ReplicaMessage::Append(append) if append.entries.is_empty())
    }));
    rig.push(client, x, 1).unwrap();
    rig.world.pause(Host::Client(client));
    rig.world.run_for(SECOND);
    assert!(!rig.world.take_held().is_empty());
    rig.world.run_for(SECOND);
    let backup = rig.world.replicas(ShardId(0)).remove(1).unwrap();
    assert_eq!(backup.applied, rig.shard(0).applied);
}
