//! A host that stalls has a late reading of its clock. That must not pass for a wrong clock.

use kairos_core::types::{SECOND, SiteId};
use kairos_sim::world::{Clock, Host, ORIGIN, Setup};

use crate::rig::*;

/// Has the client ask every site for news, in a moment.
fn ping(rig: &mut Rig, client: usize) {
    rig.world.with_client(client, |client| client.refresh());
}

/// Whether the client keeps to its own clock after every packet of the next `duration_ns`.
fn stays_strict(rig: &mut Rig, client: usize, duration_ns: u64) -> bool {
    (0..duration_ns / 2_000).all(|_| {
        rig.world.run_for(2_000);
        rig.world.client(client).is_strict()
    })
}

#[test]
fn a_client_that_stalls_before_it_polls_stays_strict() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.run_for(SECOND);
    (0..3).for_each(|node| rig.world.pause(Host::Node(node)));
    ping(&mut rig, client);
    rig.world.stall(Host::Client(client));
    rig.world.run_for(100 * MS);
    (0..3).for_each(|node| rig.world.resume(Host::Node(node)));
    rig.world.run_for(MS);
    rig.world.resume(Host::Client(client));
    assert!(stays_strict(&mut rig, client, MS));
    assert!(rig.push(client, x, 1).unwrap().strict);
}

#[test]
fn a_node_that_stalls_before_it_polls_leaves_its_clients_strict() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.stall(Host::Node(0));
    rig.world.run_for(100 * MS);
    let txn = rig.begin(client);
    rig.create(txn, x, 1);
    rig.start_commit(txn);
    rig.world.run_for(MS);
    rig.world.resume(Host::Node(0));
    assert!(stays_strict(&mut rig, client, MS));
    assert!(rig.finish_commit(txn).unwrap().strict);
}

#[test]
fn a_node_whose_time_has_yet_to_catch_up_leaves_its_clients_strict() {
    let mut setup = Setup::default();
    setup.server.durable = true;
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));
    // Like founders, the nodes start from a time that is long past, and hear each other late.
    let nodes = rig.world.crash_all();
    rig.world.run_for(10 * SECOND);
    rig.world.hold(|packet| packet.peer_message().is_some());
    nodes.into_iter().for_each(|node| rig.world.restart(node));
    assert!(stays_strict(&mut rig, client, MS));
    rig.world.run_for(100 * MS);
    rig.world.release();
    rig.world.run_for(MS / 10);
    ping(&mut rig, client);
    assert!(stays_strict(&mut rig, client, MS));
    assert!(rig.push(client, x, 1).unwrap().strict);
}

#[test]
fn late_heartbeats_do_not_slow_the_clusters_time() {
    let mut rig = Rig::new();
    for _ in 0..5 {
        rig.world.hold(is_heartbeat);
        rig.world.run_for(150 * MS);
        rig.world.release();
        let time = rig.world.round(SiteId(0), |server| server.time());
        assert_eq!(time, ORIGIN + rig.world.now_ns());
    }
}

#[test]
fn a_client_that_stalls_in_its_commit_wait_is_still_strict() {
    let mut rig = Rig::new();
    let client = rig.client_at(Clock {
        error_ns: Some(10 * MS),
        ..Clock::default()
    });
    let (txn, x) = (rig.begin(client), rig.key(0));
    rig.create(txn, x, 1);
    rig.start_commit(txn);
    rig.world.run_for(15 * MS);
    assert_eq!((rig.stats(0).commits, rig.poll(txn)), (1, None));
    rig.world.pause(Host::Client(client));
    rig.world.run_for(10 * SECOND);
    rig.world.resume(Host::Client(client));
    assert!(rig.finish_commit(txn).unwrap().strict);
}

#[test]
fn nodes_that_start_without_a_majority_of_clocks_serve_and_are_not_strict() {
    let mut setup = separate_validator();
    (setup.validators, setup.server.durable) = (0, true);
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.crash_all();
    rig.world.run_for(10 * SECOND);
    (0..2).for_each(|node| rig.world.restart(node));
    assert!(!rig.push(client, x, 1).unwrap().strict);
    (2..5).for_each(|node| rig.world.restart(node));
    rig.world.run_for(SECOND);
    ping(&mut rig, client);
    rig.world.run_for(MS);
    assert!(rig.push(client, x, 2).unwrap().strict);
}
