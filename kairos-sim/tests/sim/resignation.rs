//! A primary whose disk is hung or too slow, and a backup whose disk is hung.

use std::cell::RefCell;
use std::rc::Rc;

use kairos_core::outbox::Peer;
use kairos_core::server::Failover;
use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_sim::world::{Health, Host, Packet, Setup};

use crate::load::Load;
use crate::rig::*;

const FOR_EVER_NS: u64 = 1_000 * SECOND;

fn has_moved(rig: &mut Rig) -> bool {
    (rig.world.primary(ShardId(0))).is_some_and(|site| site != SiteId(0))
}

fn light_load(rig: &mut Rig) -> Load {
    Load::new(rig, 2, 100, MS)
}

/// 50 MiB a second.
fn heavy_load(rig: &mut Rig) -> Load {
    Load::new(rig, 2, 256 << 10, 10 * MS)
}

#[test]
fn a_primary_whose_disk_hangs_is_replaced_once_and_loses_nothing() {
    for replicas in [3, 5] {
        let mut setup = one_shard(true);
        (setup.nodes, setup.replicas) = (vec![setup.nodes[0]; replicas.into()], replicas);
        let mut rig = Rig::with(setup);
        let (client, x, mut load) = (rig.client(), rig.key(0), light_load(&mut rig));
        rig.world.hardware(0).sync_ns = Some(FOR_EVER_NS);
        rig.push(client, x, 1).unwrap();
        assert!(load.run_until(&mut rig, 1_200 * MS, has_moved));
        load.run_for(&mut rig, 3 * SECOND);
        assert!(load.slowest_ns < 150 * MS, "{} ns", load.slowest_ns);
        assert_eq!(rig.count("failovers"), 1);
        rig.push(client, x, 2).unwrap();
        rig.assert_sound();
    }
}

#[test]
fn a_primary_whose_disk_is_too_slow_for_the_load_is_replaced_though_its_log_is_newest() {
    let mut rig = Rig::with(one_shard(true));
    let mut load = heavy_load(&mut rig);
    // Each batch is under twice the last, so none counts as stalled.
    rig.world.hardware(0).disk_bytes_per_s = Some(30 << 20);
    assert!(load.run_until(&mut rig, 5 * SECOND, has_moved));
    assert_eq!(rig.world.branches()["resigned_for_slow_disk"], 1);
    load.run_for(&mut rig, 2 * SECOND);
    assert!(load.slowest_ns < 150 * MS, "{} ns", load.slowest_ns);
    assert_eq!(rig.count("failovers"), 1);
}

#[test]
fn a_primary_that_cannot_be_replaced_serves_reads_past_its_backlog() {
    let obstacles: [fn(&mut Rig); 3] = [
        |_| {},
        |rig| rig.world.registry.health = Health::Down,
        |rig| {
            (rig.world.network.cuts)
                .extend([(1, 2), (2, 1)].map(|(a, b)| (Host::Node(a), Host::Node(b))))
        },
    ];
    for (case, obstruct) in obstacles.into_iter().enumerate() {
        let mut setup = one_shard(true);
        if case == 0 {
            setup.server.failover = Failover::Off;
        }
        let mut rig = Rig::with(setup);
        let (client, x) = (rig.client(), rig.key(0));
        rig.push(client, x, 1).unwrap();
        obstruct(&mut rig);
        rig.world.hardware(0).sync_ns = Some(FOR_EVER_NS);
        let value = vec![7; 1 << 20];
        let puts = (0..100).take_while(|_| rig.put(client, 1 << 32, Some(&value)).is_ok());
        assert!((60..70).contains(&puts.count()));
        assert_eq!(rig.get(client, x), [1]);
        assert_eq!(rig.shard(0).epoch.0, 1);

        rig.world.registry.health = Health::Up;
        rig.world.network.cuts.clear();
        rig.world.run_for(SECOND);
        assert_eq!(has_moved(&mut rig), case > 0);
    }
}

#[test]
fn a_primary_stays_unless_a_majority_has_better_disks() {
    let cases: [&[u64]; 6] = [
        &[300, 300, 300],
        &[3_000, 3_300, 2_700],
        &[1_000, 900, 900],
        &[3_000, 3_000, 1],
        &[3_000, 1],
        &[3_000],
    ];
    for syncs_ms in cases {
        let mut rig = Rig::with(Setup {
            replicas: syncs_ms.len() as u8,
            ..one_shard(true)
        });
        let client = rig.client();
        for (node, sync_ms) in syncs_ms.iter().enumerate() {
            rig.world.hardware(node).sync_ns = Some(sync_ms * MS);
        }
        while rig.world.now_ns() < 30 * SECOND {
            // Whether it meets its deadline on such disks is another matter.
            _ = rig.put(client, 0, Some(b"v"));
        }
        assert_eq!(rig.shard(0).epoch.0, 1, "{syncs_ms:?}");
    }
}

#[test]
fn disks_that_stall_in_turn_do_not_pass_the_role_around() {
    let mut rig = Rig::with(one_shard(true));
    let mut load = Load::new(&mut rig, 1, 100, 10 * MS);
    for node in (0..3).cycle().take(12) {
        rig.world.hardware(node).sync_ns = Some(1_500 * MS);
        load.run_for(&mut rig, 100 * MS);
        rig.world.hardware(node).sync_ns = None;
        load.run_for(&mut rig, 2 * SECOND);
    }
    assert_eq!(rig.count("failovers"), 1);
}

/// The batch that node 2 writes when its disk, hung for 2 s under heavy load, comes back.
fn buffered_by_a_hung_backup(is_flooded: bool) -> usize {
    let mut rig = Rig::with(one_shard(true));
    let mut load = heavy_load(&mut rig);
    let (copies, is_for_node_1) = (Rc::new(RefCell::new(Vec::new())), appends_to(1));
    if is_flooded {
        let copies = copies.clone();
        rig.world.hold(replication(|to, _| to == 2));
        rig.world.hold(move |packet| {
            (copies.borrow_mut()).extend(is_for_node_1(packet).then(|| packet.clone()));
            false
        });
    }
    rig.world.hardware(2).sync_ns = Some(2 * SECOND);
    let mut largest = 0;
    load.run_until(&mut rig, 2_200 * MS, |rig| {
        let to = Peer::Site(SiteId(2));
        for packet in copies.take() {
            rig.world.inject(Packet { to, ..packet });
        }
        largest = largest.max(rig.world.unsynced_bytes(SiteId(2)));
        false
    });
    assert!(load.commits > 400);
    largest
}

#[test]
fn a_backup_whose_disk_hangs_buffers_a_bounded_amount_whatever_it_is_sent() {
    let [within_the_window, flooded] = [false, true].map(buffered_by_a_hung_backup);
    assert!(within_the_window < 6 << 20, "{within_the_window}");
    assert!((60 << 20..66 << 20).contains(&flooded), "{flooded}");
}
