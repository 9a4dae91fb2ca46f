//! An RDMA link that has lost a packet delivers nothing until the NIC has sent it again.

use kairos_core::outbox::Peer;
use kairos_core::types::{SECOND, SiteId};
use kairos_sim::world::Setup;

use crate::rig::*;

const RESEND_NS: u64 = 540 * MS;

/// Each shard's epoch, and each site's validators.
fn roles(rig: &Rig) -> impl PartialEq + use<> {
    let layout = rig.world.layout();
    let epochs = layout.shards().map(|shard| rig.shard(shard.0).epoch);
    let servers = layout.sites().filter_map(|site| rig.world.server(site));
    let validators = servers.map(|server| server.status().validators);
    (Vec::from_iter(epochs), Vec::from_iter(validators))
}

/// Whether a role moves while the links from one site to the sites `to` stall.
fn fails_over(setup: &Setup, (from, to): (u16, Vec<u16>), phase_ns: u64) -> bool {
    let mut rig = Rig::with(setup.clone());
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.run_for(3 * SECOND + phase_ns);
    let (before, peer) = (roles(&rig), |site| Peer::Site(SiteId(site)));
    (rig.world).hold(move |it| it.from == peer(from) && to.iter().any(|&to| it.to == peer(to)));
    let txn = rig.start_appends(client, &[x], 1);
    rig.world.run_for(RESEND_NS);
    rig.world.release();
    rig.finish_commit(txn).unwrap();
    rig.world.run_for(SECOND);
    roles(&rig) != before
}

#[test]
fn lost_packets_move_no_role_if_the_sites_allow_for_the_resend() {
    let mut hasty = Setup::default();
    hasty.server.failure_timeout_ns = 100 * MS;
    // Node 0 both grants validator 2 and is next in turn for it, so its word alone counts.
    let granting = Setup {
        shards: 1,
        ..Setup::default()
    };
    for (setup, links) in [
        (granting, (2, vec![0])),
        (Setup::default(), (0, vec![1, 2])),
        (hasty, (0, vec![1, 2])),
        (separate_validator(), (3, vec![0, 4])),
    ] {
        let patient = Setup {
            resend_ns: RESEND_NS,
            ..setup.clone()
        };
        for phase_ns in [0, 30 * MS, 79 * MS] {
            assert!(fails_over(&setup, links.clone(), phase_ns), "{links:?}");
            assert!(!fails_over(&patient, links.clone(), phase_ns), "{links:?}");
        }
    }
}

#[test]
fn a_dead_machine_is_still_replaced_within_1_3_s() {
    let mut rig = Rig::with(Setup {
        resend_ns: RESEND_NS,
        ..Setup::default()
    });
    let (client, x) = (rig.client(), rig.key(0));
    rig.push(client, x, 0).unwrap();
    rig.world.run_for(3 * SECOND);
    rig.world.crash(0);
    let took_ns = rig.time_ns(|rig| _ = rig.push(client, x, 1).unwrap());
    assert_under(took_ns, 1_300 * MS);
}

#[test]
fn the_first_packet_of_a_link_that_returns_to_verbs_may_be_lost_too() {
    let mut rig = Rig::new();
    rig.world.run_for(3 * SECOND);
    let before = roles(&rig);
    (rig.world).hold(|packet| packet.from == Peer::Site(SiteId(0)));
    rig.world.run_for(MS);
    for site in [1, 2].map(SiteId) {
        (rig.world).round(site, |server| {
            server.handle_site_connected(SiteId(0), RESEND_NS)
        });
    }
    rig.world.run_for(RESEND_NS);
    rig.world.release();
    rig.world.run_for(SECOND);
    assert!(roles(&rig) == before);
}
