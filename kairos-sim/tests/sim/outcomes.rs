//! Asking later how a commit ended, whose answer never came.

use kairos_core::client::{Config, Failure, Reach, Receipt};
use kairos_core::rules::{Rule, without};
use kairos_core::types::{SECOND, ShardId};
use kairos_core::wire::{PeerMessage, Reply, Request};
use kairos_sim::world::{Clock, Packet, Setup};

use crate::rig::*;

const ABORTED: Result<(), Failure> = Err(Failure::Aborted);

fn impatient(rig: &mut Rig) -> usize {
    let config = Config {
        timeout_ns: 100 * MS,
        ..uncached()
    };
    rig.client_with(config, Reach::Messages, Clock::default())
}

/// An attempt on shards 0 and 1 that its client gave up on.
struct Doubt {
    receipt: Receipt,
    keys: [u64; 2],
    /// Its decide, or else the answer to that.
    lost: Vec<Packet>,
}

fn doubt(rig: &mut Rig, client: usize, commits: bool) -> Doubt {
    rig.world
        .hold(move |packet| match (packet.request(), packet.reply()) {
            (Some(Request::Decide { .. }), _) => !commits && packet.from == peer(client),
            (_, Some(Reply::Written { shard, .. })) => shard.0 == 0 && packet.to == peer(client),
            _ => false,
        });
    let keys = [0, 1].map(|shard| rig.key(shard));
    let txn = rig.start_appends(client, &keys, 1);
    assert_eq!(rig.wait(txn), Err(Failure::Unknown(ShardId(0))));
    let receipt = rig.world.client(client).receipt(txn.handle).unwrap();
    rig.finish_commit(txn).unwrap_err();
    Doubt {
        receipt,
        keys,
        lost: rig.world.take_held(),
    }
}

fn ask(rig: &mut Rig, client: usize, receipt: Receipt) -> Result<(), Failure> {
    let txn = rig.begin(client);
    (rig.world).with_client(client, |c| c.inquire(txn.handle, receipt));
    let result = rig.wait(txn);
    rig.world.with_client(client, |c| c.end(txn.handle));
    result.map(|commit| assert_eq!(commit.ts, receipt.txn.ts))
}

/// Lets time pass while `client` commits at shard 0, so that old decisions are dropped there.
fn work_for(rig: &mut Rig, client: usize, span_ns: u64) {
    let key = rig.key(0);
    for _ in 0..span_ns / (500 * MS) {
        rig.put(client, key, None).unwrap();
        rig.run_for(500 * MS);
    }
}

#[test]
fn any_client_learns_the_outcome_at_once_and_minutes_later() {
    let mut rig = Rig::new();
    let [client, other] = [(); 2].map(|()| impatient(&mut rig));
    let doubts = [true, false].map(|commits| doubt(&mut rig, client, commits));
    for later_ns in [0, 0, 180 * SECOND, 0] {
        work_for(&mut rig, client, later_ns);
        for asker in [client, other] {
            let outcomes = doubts.each_ref().map(|d| ask(&mut rig, asker, d.receipt));
            assert_eq!(outcomes, [Ok(()), ABORTED]);
        }
    }
    assert!(rig.branch("unclaimed_commit_found") > 0);
    let found = doubts.map(|doubt| rig.contents(&doubt.keys).len());
    assert_eq!(found, [2, 0]);
    rig.assert_sound();
}

#[test]
fn an_attempt_that_is_said_to_have_aborted_never_commits() {
    let mut rig = Rig::new();
    // Its decide would still be in time when the client has given up.
    let clock = Clock {
        error_ns: Some(30 * MS),
        ..Clock::default()
    };
    let config = Config {
        timeout_ns: 31 * MS,
        ..uncached()
    };
    let client = rig.client_with(config, Reach::Messages, clock);
    let doubt = doubt(&mut rig, client, false);
    assert_eq!(ask(&mut rig, client, doubt.receipt), ABORTED);
    assert!(rig.branch("aborted_by_inquiry") > 0);
    (doubt.lost.into_iter()).for_each(|decide| rig.world.inject(decide));
    rig.run_for(SECOND);
    assert_eq!(rig.contents(&doubt.keys), Contents::new());
}

#[test]
fn outcomes_survive_a_failover_a_rebuild_and_a_restart_from_checkpoints() {
    let mut rig = Rig::with(checkpointing());
    let (client, asker) = (impatient(&mut rig), rig.client());
    let receipts = [true, false].map(|commits| doubt(&mut rig, client, commits).receipt);
    work_for(&mut rig, client, 5 * SECOND);
    assert_eq!(rig.shard(0).unclaimed_commits, 1);
    let check = |rig: &mut Rig| assert_eq!(receipts.map(|r| ask(rig, asker, r)), [Ok(()), ABORTED]);
    for node in [1, 2] {
        rig.wipe(node);
        rig.run_for(2 * SECOND);
    }
    rig.world.crash(0);
    check(&mut rig);
    rig.world.restart(0);
    rig.force_checkpoints(0);
    rig.restart_all();
    check(&mut rig);
    rig.assert_sound();
}

#[test]
fn rule_18_a_commit_that_nobody_has_heard_of_is_not_taken_for_an_abort() {
    let outcome = || {
        let mut rig = Rig::new();
        let client = impatient(&mut rig);
        let receipt = doubt(&mut rig, client, true).receipt;
        work_for(&mut rig, client, 5 * SECOND);
        ask(&mut rig, client, receipt)
    };
    assert_eq!(outcome(), Ok(()));
    assert_eq!(without(Rule::UnclaimedCommitsStay, outcome), ABORTED);
}

#[test]
fn commits_that_their_clients_have_heard_of_are_not_kept() {
    let mut rig = Rig::new();
    let client = rig.client();
    for _ in 0..4 {
        let keys = rig.keys(&[0, 1], 2);
        rig.spawn_on(client, Job::overwrite(&keys).resting(7 * MS));
    }
    rig.run_for(SECOND);
    rig.stop_workers();
    assert!(rig.shard(0).decisions > 500);
    let other = rig.client();
    work_for(&mut rig, other, 5 * SECOND);
    let status = rig.shard(0);
    assert!(status.unclaimed_commits == 0 && status.decisions < 10);
}

#[test]
fn past_the_budget_the_oldest_are_forgotten_and_never_called_aborted() {
    let mut setup = Setup::default();
    setup.server.unclaimed_max = 2;
    let mut rig = Rig::with(setup);
    let client = impatient(&mut rig);
    let commits = [true, true, true, false, true];
    let receipts = commits.map(|commits| doubt(&mut rig, client, commits).receipt);
    work_for(&mut rig, client, 5 * SECOND);
    assert_eq!(rig.shard(0).unclaimed_commits, 2);
    let forgotten = Err(Failure::Forgotten(ShardId(0)));
    let expected = [forgotten, forgotten, Ok(()), ABORTED, Ok(())];
    assert_eq!(receipts.map(|r| ask(&mut rig, client, r)), expected);
}

#[test]
fn an_answer_about_another_clients_attempt_is_not_taken_for_the_askers_own() {
    let mut rig = Rig::new();
    let (client, asker) = (impatient(&mut rig), rig.client());
    let receipt = doubt(&mut rig, client, true).receipt;
    (rig.world).hold(sent_by(asker, |r| matches!(r, Request::Decide { .. })));
    let keys = [0, 1].map(|shard| rig.key(shard));
    let own = rig.start_appends(asker, &keys, 1);
    rig.run_for(MS);
    let decides = rig.world.take_held();
    let Some(Request::Decide { txn, .. }) = decides[0].request() else {
        unreachable!("only decides are held");
    };
    assert_eq!(txn.attempt, receipt.txn.attempt);
    assert_eq!(ask(&mut rig, asker, receipt), Ok(()));
    assert_eq!(rig.poll(own), None);
    rig.finish_commit(own).unwrap();
    rig.assert_sound();
}

#[test]
fn a_receipt_from_another_cluster_or_for_no_shard_gets_no_verdict() {
    let mut rig = Rig::new();
    let client = impatient(&mut rig);
    let mut receipts = [doubt(&mut rig, client, true).receipt; 2];
    receipts[0].incarnation += 1;
    receipts[1].home = ShardId(999);
    let outcomes = receipts.map(|receipt| ask(&mut rig, client, receipt));
    assert_eq!(outcomes, [Err(Failure::Restarted); 2]);
}

#[test]
fn an_acknowledged_commit_that_has_long_waited_for_a_participant_is_not_left_unclaimed() {
    let mut rig = Rig::new();
    let (client, keys) = (rig.client(), rig.keys(&[0, 1], 2));
    rig.world.hold(|packet| {
        matches!(packet.request(), Some(Request::Resolve(_)))
            || matches!(packet.peer_message(), Some(PeerMessage::Resolve(_)))
    });
    rig.fill(client, &keys, 1, 8);
    let other = rig.key(0);
    // Another client keeps the home sweeping.
    let busy = rig.client();
    for _ in 0..10 {
        rig.put(busy, other, Some(b"v")).unwrap();
        rig.run_for(SECOND);
    }
    assert_eq!(rig.shard(1).staged, 1);
    rig.world.release();
    rig.run_until(|rig| rig.shard(0).decisions == 0);
    assert_eq!(rig.shard(0).unclaimed_commits, 0);
}
