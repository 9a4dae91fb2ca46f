//! Clocks that are each within their bound of a different grandmaster.

use kairos_core::outbox::Peer;
use kairos_core::reference::Reference::{self, Grandmaster, Stated, Traceable};
use kairos_core::types::{SECOND, SiteId};
use kairos_sim::world::{Clock, Host, Setup};

use crate::rig::*;

fn follow(rig: &mut Rig, references: [Reference; 3]) {
    for (node, reference) in references.into_iter().enumerate() {
        rig.world.clock(Host::Node(node)).reference = reference;
    }
    rig.world.run_for(SECOND);
}

fn follower(rig: &mut Rig, reference: Reference) -> usize {
    rig.client_at(Clock {
        reference,
        ..Clock::default()
    })
}

fn puts_strictly(rig: &mut Rig, client: usize) -> bool {
    let (txn, key) = (rig.begin(client), rig.key(0));
    rig.create(txn, key, 1);
    rig.commit(txn).unwrap().strict
}

#[test]
fn a_client_is_strict_only_with_the_reference_of_the_nodes() {
    let (one, two) = (Grandmaster(1), Grandmaster(2));
    for (nodes, strict) in [
        ([one, one, one], [true, false, true, false]),
        ([one, one, Stated], [true, false, true, false]),
        ([one, Stated, Stated], [true, false, false, false]),
        ([one, one, two], [false; 4]),
        ([Traceable, Traceable, one], [false; 4]),
        ([Traceable; 3], [true, true, false, false]),
        ([Stated; 3], [true, true, false, false]),
    ] {
        let mut rig = Rig::new();
        follow(&mut rig, nodes);
        let found = [Stated, Traceable, one, two].map(|reference| {
            let client = follower(&mut rig, reference);
            puts_strictly(&mut rig, client)
        });
        assert_eq!(found, strict, "{nodes:?}");
        rig.assert_sound();
    }
}

/// Each first commit is a blind write, whose verdict comes before the pong.
#[test]
fn an_idle_client_learns_of_a_split_and_a_merge_by_its_next_commit() {
    let (mut rig, one) = (Rig::new(), Grandmaster(1));
    let client = follower(&mut rig, one);
    for (third, is_strict) in [(one, true), (Grandmaster(2), false), (one, true)] {
        follow(&mut rig, [one, one, third]);
        assert_eq!(puts_strictly(&mut rig, client), is_strict);
    }
    assert!(rig.branch("grandmasters_differ") > 0);
}

#[test]
fn a_dead_node_neither_splits_the_others_nor_counts_toward_their_majority() {
    let (mut rig, one) = (Rig::new(), Grandmaster(1));
    let client = follower(&mut rig, one);
    follow(&mut rig, [one, one, Grandmaster(2)]);
    rig.kill(2);
    rig.world.run_for(SECOND);
    assert!(puts_strictly(&mut rig, client));
    follow(&mut rig, [one, Stated, one]);
    assert!(!puts_strictly(&mut rig, client));
}

#[test]
fn a_commit_that_was_dated_by_an_earlier_grandmaster_is_not_strict() {
    let mut rig = Rig::new();
    follow(&mut rig, [Grandmaster(1); 3]);
    let (client, x) = (follower(&mut rig, Grandmaster(2)), rig.key(0));
    let txn = rig.begin(client);
    rig.append(txn, x, 1);
    rig.start_commit(txn);
    let clock = rig.world.clock(Host::Client(client));
    (clock.reference, clock.generation) = (Grandmaster(1), 1);
    assert!(!rig.finish_commit(txn).unwrap().strict);
    assert!(puts_strictly(&mut rig, client));
}

#[test]
fn a_node_counts_while_any_of_its_workers_is_heard() {
    let (mut setup, one) = (Setup::default(), Grandmaster(1));
    setup.nodes[2].workers = 2;
    let mut rig = Rig::with(setup);
    follow(&mut rig, [one, one, Grandmaster(2)]);
    (rig.world).hold(|packet| packet.from == Peer::Site(SiteId(3)));
    let splits = rig.branch("grandmasters_differ");
    rig.world.run_for(5 * SECOND);
    assert_eq!(rig.branch("grandmasters_differ"), splits);
}
