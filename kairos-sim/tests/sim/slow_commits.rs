//! Large transactions, slow links and slow disks make commits slow, and not impossible.

use std::cell::Cell;
use std::rc::Rc;

use kairos_core::client::{Config, Failure, Mode, Reach};
use kairos_core::limits::{TXN_MAX_BYTES, TXN_MAX_KEYS};
use kairos_core::rules::{Rule, without};
use kairos_core::types::{SECOND, ShardId};
use kairos_core::wire::{Entry, PeerMessage, ReplicaMessage, Reply, Request};
use kairos_sim::world::{Clock, Packet, Setup, World};

use crate::rig::*;

/// 100 Mbit/s.
const LINK_BYTES_PER_S: u64 = 12_500_000;
const SYNC_NS: u64 = 300 * MS;

/// Commits the largest transaction over slow links, beside small ones on every shard.
fn commit_the_largest(rig: &mut Rig, shards: &[u16], keys: usize, small_max_ns: u64) {
    let (client, keys) = (rig.client(), rig.keys(shards, keys));
    let small_keys = rig.keys(&[0, 1, 2], 3);
    let small = rig.spawn(Job::raise(&small_keys).resting(10 * MS));
    let (txn, expected) = rig.start_fill(client, &keys, 1, TXN_MAX_BYTES / keys.len() - 8);
    let took_ns = rig.time_ns(|rig| _ = rig.finish_commit(txn).unwrap());
    assert_under(took_ns, 2 * SECOND);
    rig.stop_workers();
    assert_under(rig.worker(small).slowest_ns(), small_max_ns);
    assert_eq!(rig.count("failovers"), 0);
    rig.world.network.weather.bytes_per_s = None;
    assert!(rig.contents(&keys) == expected);
    rig.assert_invariants();
}

#[test]
fn the_largest_transaction_commits_over_slow_links() {
    for (shards, keys) in [(&[0][..], 16), (&[0, 1, 2], 16), (&[0, 1], TXN_MAX_KEYS)] {
        let mut rig = Rig::new();
        rig.world.network.weather.bytes_per_s = Some(LINK_BYTES_PER_S);
        commit_the_largest(&mut rig, shards, keys, 500 * MS);
    }
}

#[test]
fn the_largest_transaction_commits_from_beside_its_primary_to_distant_disks() {
    let mut setup = Setup::default();
    setup.server.durable = true;
    let mut rig = Rig::with(setup);
    for node in [1, 2] {
        rig.world.hardware(node).link_bytes_per_s = Some(LINK_BYTES_PER_S);
    }
    commit_the_largest(&mut rig, &[0], 16, 1_200 * MS);
}

/// A cluster whose syncs are slow from its start, or only from now on.
fn slow_disks(validators: u16, is_sudden: bool) -> Rig {
    let mut setup = Setup {
        validators,
        ..Setup::default()
    };
    setup.server.durable = true;
    let slow_down =
        |world: &mut World| (0..3).for_each(|node| world.hardware(node).sync_ns = Some(SYNC_NS));
    let mut world = World::new(setup, 1);
    if !is_sudden {
        slow_down(&mut world);
    }
    let mut rig = Rig::of(world);
    rig.run_for(3 * SECOND);
    slow_down(&mut rig.world);
    rig
}

fn each_slow_cluster(test: impl Fn(&mut Rig)) {
    for (validators, is_sudden) in [(0, false), (0, true), (3, false), (3, true)] {
        let mut rig = slow_disks(validators, is_sudden);
        test(&mut rig);
        assert_eq!(rig.count("failovers"), 0);
        rig.assert_invariants();
    }
}

#[test]
fn a_put_of_one_byte_commits_on_slow_disks() {
    each_slow_cluster(|rig| {
        let (client, keys) = (rig.client(), rig.keys(&[0], 1));
        for rest_ns in [0, 0, 0, SECOND, 10 * SECOND, 0] {
            rig.run_for(rest_ns);
            assert_under(
                rig.time_ns(|rig| _ = rig.fill(client, &keys, 1, 1)),
                3 * SECOND,
            );
        }
    });
}

#[test]
fn a_transaction_across_shards_commits_on_slow_disks() {
    each_slow_cluster(|rig| {
        let keys = rig.keys(&[0, 1, 2], 3);
        let worker = rig.spawn(Job::raise(&keys));
        (0..20).for_each(|_| rig.await_commits(worker, 1));
        rig.stop_workers();
        let worker = rig.worker(worker);
        assert_eq!(worker.done[19].read, [19; 3]);
        assert_under(worker.slowest_ns(), 3 * SECOND);
        // Its reads wait for its own last commit to be resolved.
        assert_eq!(rig.world.client(worker.client).stats().conflicts, 0);
    });
}

#[test]
fn reads_of_every_kind_finish_on_slow_disks() {
    each_slow_cluster(|rig| {
        let keys = rig.keys(&[0, 1, 2], 3);
        let modes = [Mode::Plain, Mode::Early, Mode::Snapshot];
        let readers = modes.map(|mode| rig.spawn(Job::read(mode, &keys).resting(300 * MS)));
        rig.run_for(5 * SECOND);
        rig.stop_workers();
        for reader in readers {
            assert_under(rig.worker(reader).slowest_ns(), 2_500 * MS);
        }
    });
}

fn is_piece(packet: &Packet, pick: impl Fn(u8) -> bool) -> bool {
    matches!(packet.request(), Some(Request::Piece { number, .. }) if pick(number))
}

/// A commit of eight pieces to each of shards 0 and 1.
struct Upload {
    txn: Txn,
    keys: Vec<u64>,
    contents: Contents,
}

impl Upload {
    fn start(rig: &mut Rig) -> Self {
        let config = Config {
            whole_max_bytes: 100,
            ..uncached()
        };
        let client = rig.client_with(config, Reach::Messages, Clock::default());
        let keys = rig.keys(&[0, 1], 16);
        let (txn, contents) = rig.start_fill(client, &keys, 1, 100);
        Self {
            txn,
            keys,
            contents,
        }
    }

    /// Half of the pieces are staged, and the rest are held back.
    fn halfway(rig: &mut Rig) -> Self {
        rig.world.hold(|packet| is_piece(packet, |n| n >= 4));
        let upload = Self::start(rig);
        rig.run_for(20 * MS);
        assert_eq!([0, 1].map(|shard| rig.shard(shard).staged), [1, 1]);
        upload
    }

    #[track_caller]
    fn assert_applied(&self, rig: &mut Rig) {
        rig.run_until(|rig| (0..2).all(|shard| rig.shard(shard).staged == 0));
        assert_eq!(rig.contents(&self.keys), self.contents);
        rig.assert_invariants();
    }

    #[track_caller]
    fn assert_commits_at_first_attempt(&self, rig: &mut Rig) {
        rig.finish_commit(self.txn).unwrap();
        assert_eq!(rig.world.client(self.txn.client).stats().retries, 0);
        self.assert_applied(rig);
    }
}

#[test]
fn rule_17_an_attempt_that_is_staged_at_its_home_can_commit_below_closed() {
    let commit = || {
        let mut rig = Rig::new();
        rig.world.network.weather.bytes_per_s = Some(LINK_BYTES_PER_S);
        let (client, keys) = (rig.client(), rig.keys(&[0, 1], 4));
        let (txn, _) = rig.start_fill(client, &keys, 1, 1 << 20);
        let result = rig.finish_commit(txn);
        result.map(|_| rig.world.client(client).stats().retries)
    };
    assert_eq!(commit(), Ok(0));
    assert_ne!(without(Rule::StagedAtHomeIsUndecided, commit), Ok(0));
}

#[test]
fn an_upload_outlasts_its_participants_patience() {
    let mut rig = Rig::new();
    let upload = Upload::halfway(&mut rig);
    rig.run_for(3 * SECOND);
    rig.world.release();
    upload.assert_commits_at_first_attempt(&mut rig);
    assert!(rig.branch("spared_by_renewal") > 0 && rig.branch("committed_below_closed") > 0);
}

#[test]
fn pieces_may_be_lost_repeated_and_reordered() {
    let mut rig = Rig::new();
    rig.world.hold(|packet| is_piece(packet, |_| true));
    let upload = Upload::start(&mut rig);
    rig.run_for(MS);
    let pieces = rig.world.take_held();
    assert_eq!(pieces.len(), 16);
    for piece in pieces.iter().rev().step_by(3).chain(&pieces[..4]) {
        rig.world.inject(piece.clone());
    }
    upload.assert_commits_at_first_attempt(&mut rig);
    assert!(rig.branch("pieces_resent") > 0);

    // Copies that come after the end change nothing.
    let later = rig.fill(upload.txn.client, &upload.keys, 2, 8);
    pieces.into_iter().for_each(|piece| rig.world.inject(piece));
    rig.run_for(MS);
    assert_eq!(rig.contents(&upload.keys), later);
    assert_eq!([0, 1].map(|shard| rig.shard(shard).staged), [0, 0]);
}

#[test]
fn a_repeated_answer_to_an_intent_is_not_taken_for_the_decision() {
    let mut rig = Rig::new();
    (rig.world).hold(|packet| matches!(packet.reply(), Some(Reply::Staged { .. })));
    let upload = Upload::start(&mut rig);
    rig.run_for(MS);
    let answers = rig.world.take_held();
    (rig.world).hold(|packet| matches!(packet.request(), Some(Request::Decide { .. })));
    for _ in 0..2 {
        (answers.iter()).for_each(|answer| rig.world.inject(answer.clone()));
        rig.run_for(MS);
    }
    assert_eq!(rig.poll(upload.txn), None);
    assert_eq!(rig.world.take_held().len(), 1);
    upload.assert_commits_at_first_attempt(&mut rig);
}

#[test]
fn an_upload_goes_on_after_a_failover_of_its_home_or_its_participant() {
    for (node, is_noticed) in [(0, false), (0, true), (1, false), (1, true)] {
        let mut rig = Rig::new();
        let upload = Upload::halfway(&mut rig);
        match is_noticed {
            true => rig.kill(node),
            false => rig.world.crash(node),
        }
        rig.world.take_held();
        upload.assert_commits_at_first_attempt(&mut rig);
    }
}

#[test]
fn an_upload_goes_on_from_the_intents_and_pieces_in_a_checkpoint() {
    let mut rig = Rig::with(Setup {
        replicas: 1,
        ..checkpointing()
    });
    let upload = Upload::halfway(&mut rig);
    for node in [0, 1] {
        rig.force_checkpoints(node as u16);
        rig.kill(node);
        rig.world.restart(node);
        rig.run_until(|rig| rig.world.primary(ShardId(node as u16)).is_some());
    }
    rig.world.take_held();
    upload.assert_commits_at_first_attempt(&mut rig);
}

#[test]
fn an_upload_commits_whole_across_a_restart_of_every_node() {
    let mut rig = Rig::with(checkpointing());
    let upload = Upload::halfway(&mut rig);
    (0..2).for_each(|shard| rig.force_checkpoints(shard));
    rig.restart_all();
    rig.finish_commit(upload.txn).unwrap();
    upload.assert_applied(&mut rig);
}

#[test]
fn a_participant_applies_the_pieces_in_its_checkpoint_once_it_hears_of_the_commit() {
    let mut rig = Rig::with(checkpointing());
    rig.world.hold(|packet| {
        matches!(packet.request(), Some(Request::Resolve(_)))
            || matches!(packet.peer_message(), Some(PeerMessage::Resolve(_)))
    });
    let upload = Upload::start(&mut rig);
    rig.finish_commit(upload.txn).unwrap();
    rig.force_checkpoints(1);
    assert_eq!(rig.shard(1).staged, 1);
    rig.restart_all();
    rig.run_for(SECOND);
    upload.assert_applied(&mut rig);
}

#[test]
fn a_client_that_dies_in_the_middle_of_an_upload_frees_its_keys() {
    let mut rig = Rig::new();
    let upload = Upload::halfway(&mut rig);
    rig.run_for(SECOND);
    rig.world.kill_client(upload.txn.client);
    let late = rig.world.take_held();
    let reader = rig.spawn(Job::read(Mode::Plain, &upload.keys));
    rig.await_commits(reader, 1);
    rig.stop_workers();
    assert_under(rig.worker(reader).slowest_ns(), 1_300 * MS);
    late.into_iter().for_each(|piece| rig.world.inject(piece));
    rig.run_for(MS);
    assert_eq!(rig.contents(&upload.keys), Contents::new());
    for status in [0, 1].map(|shard| rig.shard(shard)) {
        assert_eq!(
            (status.staged, status.used_bytes),
            (0, rig.shard(2).used_bytes)
        );
    }
}

#[test]
fn an_upload_that_runs_out_of_time_has_a_known_outcome_and_frees_its_keys() {
    let mut rig = Rig::new();
    let upload = Upload::halfway(&mut rig);
    let result = rig.finish_commit(upload.txn);
    assert!(matches!(result, Err(Failure::Unavailable(_))), "{result:?}");
    rig.run_for(MS);
    assert_eq!([0, 1].map(|shard| rig.shard(shard).staged), [0, 0]);
    assert_eq!(rig.contents(&upload.keys), Contents::new());
}

#[test]
fn an_attempt_that_was_given_up_while_its_validation_was_held_does_not_conflict_with_the_next() {
    let mut rig = Rig::with(separate_validator());
    let (client, x) = (rig.client(), rig.key(0));
    rig.run_for(SECOND);
    (rig.world).hold(|p| matches!(p.peer_message(), Some(PeerMessage::Granted(..))));
    let txn = rig.start_appends(client, &[x], 1);
    rig.run_until(|rig| rig.world.client(client).stats().retries > 0);
    rig.run_for(MS);
    rig.world.release();
    rig.finish_commit(txn).unwrap();
    rig.assert_sound();
}

#[test]
fn repeated_inquiries_log_one_abort_and_one_resolve_however_slow_the_disks() {
    let mut setup = Setup::default();
    setup.server.durable = true;
    let mut rig = Rig::with(setup);
    let (client, keys) = (rig.client(), rig.keys(&[0, 1], 2));
    (rig.world).hold(|packet| matches!(packet.request(), Some(Request::Decide { .. })));
    let sent = Rc::new(Cell::new([0; 2]));
    let counts = sent.clone();
    rig.world.hold(replication(move |_, message| {
        if let ReplicaMessage::Append(append) = message {
            for logged in append.entries.iter() {
                let [aborts, resolves] = counts.get();
                match logged.entry {
                    Entry::Abort(_) => counts.set([aborts + 1, resolves]),
                    Entry::Resolve { .. } => counts.set([aborts, resolves + 1]),
                    _ => {}
                }
            }
        }
        false
    }));
    rig.start_fill(client, &keys, 1, 8);
    let staged = |rig: &Rig| rig.shard(0).staged + rig.shard(1).staged;
    rig.run_until(|rig| staged(rig) == 1);
    (0..3).for_each(|node| rig.world.hardware(node).sync_ns = Some(SYNC_NS));
    rig.run_until(|rig| staged(rig) == 0);
    assert_eq!(sent.get(), [2, 2], "each goes to two backups");
}
