//! Schedules in which one fault too few would lose a commit, if a replica were careless.

use kairos_core::outbox::Peer;
use kairos_core::rules::{Rule, without};
use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_core::wire::ReplicaMessage;
use kairos_sim::world::{Epochs, Host, Packet, Setup};

use crate::rig::*;

fn cut_off(rig: &mut Rig, node: usize, from: &[usize]) {
    for &other in from {
        let (a, b) = (Host::Node(node), Host::Node(other));
        rig.world.network.cuts.extend([(a, b), (b, a)]);
    }
}

/// One shard whose log is trimmed as soon as it can be.
fn short_log() -> Rig {
    let mut setup = one_shard(false);
    setup.server.log_keep_bytes = 0;
    Rig::with(setup)
}

fn later_chunks() -> impl Fn(&Packet) -> bool {
    replication(|_, message| matches!(message, ReplicaMessage::Chunk(chunk) if chunk.sequence > 0))
}

/// Node 1 rejects an append that overtook another. The rejection is late, and by the time that it
/// arrives, commits rest on nodes 0 and 1 alone. Then node 0 dies.
fn late_rejection_and_a_crash() -> (Rig, usize, u64) {
    let mut rig = short_log();
    let (client, x) = (rig.client(), rig.key(0));
    let rejection = overtake_an_append(&mut rig, client, x);
    cut_off(&mut rig, 2, &[0]);
    (2..30).for_each(|element| _ = rig.push(client, x, element).unwrap());
    rig.world.hold(later_chunks());
    (rejection.into_iter()).for_each(|packet| rig.world.inject(packet));
    rig.world.run_for(MS);
    rig.world.crash(0);
    rig.world.take_held();
    (rig, client, x)
}

#[test]
fn a_late_rejection_does_not_empty_the_only_current_backup() {
    let (mut rig, client, x) = late_rejection_and_a_crash();
    assert!(rig.is_caught_up(1));
    rig.push(client, x, 30).unwrap();
    rig.assert_sound();
}

#[test]
fn a_backup_that_gives_up_a_commit_is_caught_and_its_shard_serves_nothing_older() {
    let (mut rig, ..) = without(Rule::BackupKeepsCommits, late_rejection_and_a_crash);
    rig.world.restart(0);
    rig.world.run_for(5 * SECOND);
    assert_eq!(rig.world.primary(ShardId(0)), None);
    let violations = rig.violations();
    assert!(violations[0].contains("a lost commit"), "{violations:?}");
}

/// Node 1 has every entry, but of its answers only an old rejection reaches the primary, which has
/// trimmed its log by then.
fn needless_snapshot() -> (Rig, usize, u64) {
    let mut setup = one_shard(false);
    setup.server.log_keep_bytes = 4 << 10;
    let mut rig = Rig::with(setup);
    let (client, [x, y]) = (rig.client(), [0, 0].map(|shard| rig.key(shard)));
    rig.push(client, x, 0).unwrap();
    rig.world.hold(appends_to(1));
    rig.put(client, y, Some(&[7; 5 << 10])).unwrap();
    rig.put(client, y, None).unwrap();
    let appends = rig.world.take_held();
    let is_ack = acks();
    (rig.world).hold(move |packet| is_ack(packet) && packet.from == Peer::Site(SiteId(1)));
    for packet in appends.last().into_iter().chain(&appends) {
        rig.world.inject(packet.clone());
    }
    rig.world.run_for(MS / 10);
    let rejection = rig.world.take_held().remove(0);
    rig.world.hold(later_chunks());
    rig.world.inject(rejection);
    rig.world.run_for(MS);
    cut_off(&mut rig, 2, &[0]);
    (rig, client, x)
}

#[test]
fn a_backup_that_has_a_snapshots_base_declines_it() {
    let (careless, ..) = without(Rule::BackupKeepsCommits, needless_snapshot);
    assert!(!careless.is_caught_up(1));
    let (mut rig, client, x) = needless_snapshot();
    assert_eq!(rig.world.branches()["snapshot_declined"], 1);
    rig.push(client, x, 30).unwrap();
    rig.world.crash(0);
    rig.world.take_held();
    rig.push(client, x, 31).unwrap();
    rig.assert_sound();
}

#[test]
fn no_commit_rests_on_a_backup_that_has_no_capacity_for_it() {
    let mut rig = Rig::with(one_shard(false));
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.hardware(1).region_bytes = Some(8 << 20);
    rig.wipe(1);
    // No heartbeat tells the primary how small node 1 is.
    rig.world.hold(appends_to(2));
    rig.world.hold(|packet| {
        let heartbeat = packet.peer_message().is_some() && !replication(|_, _| true)(packet);
        heartbeat && packet.from == Peer::Site(SiteId(1))
    });
    rig.world.run_for(200 * MS);
    rig.push(client, x, 1).unwrap();
    let txn = rig.begin(client);
    (1_000..1_009).for_each(|key| rig.write(txn, key, Some(&vec![7; 1 << 20])));
    _ = rig.commit(txn);
    rig.world.run_for(200 * MS);
    rig.world.crash(0);
    rig.world.take_held();
    rig.push(client, x, 2).unwrap();
    rig.assert_sound();
}

#[test]
fn a_registry_that_has_lost_an_epoch_revives_no_deposed_primary() {
    for restored in [false, true] {
        let mut rig = Rig::with(one_shard(false));
        let (client, x) = (rig.client(), rig.key(0));
        // Node 0 comes to lead epoch 4, which the registry knows of.
        for (element, node) in (0..3).zip(0..) {
            rig.wipe(node);
            rig.push(client, x, element).unwrap();
            rig.world.run_for(SECOND);
        }
        assert_eq!(rig.world.primary(ShardId(0)), Some(SiteId(0)));
        let (copy, loyal) = (rig.world.registry.epochs.clone(), rig.client());
        for node in [1, 2] {
            let (a, b) = (Host::Client(loyal), Host::Node(node));
            rig.world.network.cuts.extend([(a, b), (b, a)]);
        }
        cut_off(&mut rig, 0, &[1, 2]);
        rig.push(client, x, 3).unwrap();

        // Node 2 restarts empty, and reaches only the deposed primary.
        rig.world.registry.epochs = if restored { copy } else { Epochs::default() };
        let with_2 = |&(a, b): &(Host, Host)| a == Host::Node(2) || b == Host::Node(2);
        rig.world.network.cuts.retain(|cut| !with_2(cut));
        cut_off(&mut rig, 2, &[1]);
        rig.wipe(2);
        rig.world.run_for(SECOND);
        let y = rig.key(0);
        let txn = rig.begin(loyal);
        rig.create(txn, y, 1);
        assert!(rig.commit(txn).is_err());
        rig.world.network.cuts.clear();
        rig.push(client, x, 4).unwrap();
        rig.assert_sound();
    }
}

fn five_replicas() -> Rig {
    let mut setup = one_shard(false);
    setup.nodes = vec![setup.nodes[0]; 5];
    Rig::with(Setup {
        replicas: 5,
        ..setup
    })
}

#[test]
fn one_of_five_replicas_recovers_while_another_is_down() {
    let mut rig = five_replicas();
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.crash(4);
    rig.wipe(1);
    rig.push(client, x, 1).unwrap();
    rig.world.run_for(SECOND);
    assert!(rig.is_caught_up(1));
    rig.assert_sound();
}

/// Node 1 stands for election. Node 2 promises, forgets, and goes back to the old primary, all
/// before node 3 hears of the candidate.
fn forgotten_promise() -> Rig {
    let mut rig = five_replicas();
    let (client, x) = (rig.client(), rig.key(0));
    rig.push(client, x, 1).unwrap();
    let from = |site| move |packet: &Packet| packet.from == Peer::Site(SiteId(site));
    let to = |site| move |packet: &Packet| packet.to == Peer::Site(SiteId(site));
    let is_prepare = || replication(|_, message| matches!(message, ReplicaMessage::Prepare { .. }));

    // Nodes 1, 2 and 3 lose the primary. Nodes 3 and 4 then hear nothing of the new epoch.
    cut_off(&mut rig, 0, &[1, 2, 3]);
    cut_off(&mut rig, 4, &[1, 2]);
    rig.world.hold(move |packet| {
        let news = packet.to_string().contains("Epoch(2)");
        news && (to(3)(packet) || matches!(packet.to, Peer::Client(_)))
    });
    rig.world.run_for(450 * MS);
    let prepare: Vec<_> = (rig.world.take_held().into_iter())
        .filter(|packet| from(1)(packet) && is_prepare()(packet))
        .collect();
    assert!(!prepare.is_empty());

    rig.world.network.cuts.clear();
    cut_off(&mut rig, 1, &[0, 2, 3, 4]);
    cut_off(&mut rig, 3, &[0]);
    let (a, b) = (Host::Client(client), Host::Node(1));
    rig.world.network.cuts.extend([(a, b), (b, a)]);
    rig.world.registry.epochs = Epochs::default();
    rig.wipe(2);
    rig.world.run_for(100 * MS);
    rig.push(client, x, 2).unwrap();

    // Node 3's promise makes a majority with the one that node 2 has forgotten.
    rig.world.network.cuts.clear();
    cut_off(&mut rig, 1, &[0, 2, 4]);
    cut_off(&mut rig, 3, &[0, 2, 4]);
    (prepare.into_iter()).for_each(|packet| rig.world.inject(packet));
    rig.world.run_for(MS);
    rig.world.network.cuts.clear();
    rig.world.run_for(2 * SECOND);
    rig
}

#[test]
fn a_promise_that_has_been_forgotten_elects_nobody() {
    forgotten_promise().assert_sound();
    let violations = without(Rule::PromisesConfirmed, forgotten_promise).violations();
    assert!(violations[0].contains("a lost commit"), "{violations:?}");
}

/// Node 2 hears from all four others, two of them while they are recovering, but not at once.
#[test]
fn replicas_that_recover_in_turn_do_not_pass_for_a_lost_majority() {
    let mut rig = five_replicas();
    let [client, loyal] = [(); 2].map(|()| rig.client());
    let [x, y] = [0, 0].map(|shard| rig.key(shard));
    rig.push(client, x, 1).unwrap();
    rig.world.run_for(SECOND);
    let link_only = |rig: &mut Rig, links: &[(usize, usize)]| {
        let (client, node) = (Host::Client(loyal), Host::Node);
        let away = [1, 3].map(|n| [(client, node(n)), (node(n), client)]);
        rig.world.network.cuts = away.concat();
        for a in 0..5 {
            let unlinked = Vec::from_iter((a + 1..5).filter(|&b| !links.contains(&(a, b))));
            cut_off(rig, a, &unlinked);
        }
    };
    link_only(&mut rig, &[(0, 4), (1, 2), (1, 3), (2, 3)]);
    rig.world
        .hold(move |p| p.to == peer(loyal) && p.from == Peer::Site(SiteId(2)));
    rig.push(client, x, 2).unwrap();

    link_only(&mut rig, &[(0, 4), (0, 2), (0, 3), (2, 4), (3, 4), (2, 3)]);
    (2..4).for_each(|node| rig.world.crash(node));
    rig.world.run_for(MS);
    (2..4).for_each(|node| rig.world.restart(node));
    rig.world.run_for(100 * MS);
    link_only(&mut rig, &[(0, 4), (0, 2), (2, 4), (1, 3)]);
    rig.world.run_for(SECOND);
    assert!(rig.is_caught_up(3));

    link_only(&mut rig, &[(0, 4), (0, 2), (2, 4), (1, 2)]);
    rig.wipe(1);
    rig.world.run_for(SECOND);
    let txn = rig.begin(loyal);
    rig.create(txn, y, 1);
    assert!(rig.commit(txn).is_err());
    assert_eq!(rig.world.broken_invariant(), None);
}

#[test]
fn a_primary_that_outlives_all_its_backups_rebuilds_them() {
    let mut rig = Rig::with(one_shard(false));
    let (client, x) = (rig.client(), rig.key(0));
    rig.push(client, x, 1).unwrap();
    (1..3).for_each(|node| rig.world.crash(node));
    (1..3).for_each(|node| rig.world.restart(node));
    rig.push(client, x, 2).unwrap();
    rig.assert_sound();
}
