//! For each rule, a schedule whose history is sound with the rule and wrong without it.

use kairos_core::client::Reach;
use kairos_core::reference::Reference::Grandmaster;
use kairos_core::rules::Rule;
use kairos_core::types::{MICROSECOND, SECOND, ValidatorId};
use kairos_core::wire::Request;
use kairos_sim::world::{Body, Clock, Host};

use crate::rig::*;

const SLOW_NS: i64 = -2 * MS as i64;

/// Starts a transaction that reads one key and creates another, in shard 2. The read is
/// validated, and the write's validation is held back.
fn half_validated(rig: &mut Rig, client: usize, read: u64, written: u64) -> Txn {
    let txn = rig.begin(client);
    rig.read(txn, read);
    rig.create(txn, written, 1);
    rig.world.hold(sent_by(
        client,
        |request| matches!(request, Request::Validate(v) if v.validator == ValidatorId(2)),
    ));
    rig.start_commit(txn);
    rig.world.run_for(100 * MICROSECOND);
    txn
}

fn let_finish(mut rig: Rig, txn: Txn) -> Rig {
    rig.world.release();
    _ = rig.finish_commit(txn);
    rig
}

#[test]
fn rule_1_a_timestamp_is_above_everything_read() {
    needs(Rule::TimestampAboveReads, || {
        let mut rig = Rig::new();
        let [a, b, c] = [0, 0, SLOW_NS].map(|offset_ns| rig.client_at(unbounded(offset_ns)));
        let [x, z, w] = [0, 1, 2].map(|shard| rig.key(shard));
        let b = half_validated(&mut rig, b, z, w);
        let a = rig.begin(a);
        rig.create(a, x, 1);
        rig.create(a, z, 1);
        rig.commit(a).unwrap();
        let c = rig.begin(c);
        assert_eq!((rig.read(c, x), rig.read(c, w)), (vec![1], vec![]));
        rig.commit(c).unwrap();
        let_finish(rig, b)
    });
}

#[test]
fn rule_2_last_read_only_rises() {
    needs(Rule::LastReadOnlyRises, || {
        let mut rig = Rig::new();
        let [writer, newer, older] = [0, 0, SLOW_NS].map(|ns| rig.client_at(unbounded(ns)));
        let [y, x] = [1, 2].map(|shard| rig.key(shard));
        let writer = half_validated(&mut rig, writer, y, x);
        let newer = rig.begin(newer);
        rig.read(newer, x);
        rig.create(newer, y, 1);
        rig.commit(newer).unwrap();
        rig.get(older, x);
        let_finish(rig, writer)
    });
}

#[test]
fn rule_3_a_read_uses_a_watermark_from_before_it() {
    needs(Rule::WatermarkBeforeRead, || {
        let mut rig = Rig::new();
        let reader = rig.client_with(uncached(), Reach::Memory, Clock::default());
        let (writer, x) = (rig.client(), rig.key(0));
        let txn = rig.begin(reader);
        rig.world.hold(|p| matches!(p.body, Body::Copied(..)));
        rig.start_read(txn, x);
        rig.world.run_for(MS);
        rig.push(writer, x, 1).unwrap();
        rig.world.run_for(100 * MS);
        rig.world.release();
        assert_eq!(rig.finish_read(txn, x), [0; 0]);
        rig.append(txn, x, 2);
        let_commit(rig, txn)
    });
}

fn let_commit(mut rig: Rig, txn: Txn) -> Rig {
    _ = rig.commit(txn);
    rig
}

/// An append to a new key, which another client's append then overtakes.
fn overtaken(rig: &mut Rig, client: usize) -> (Txn, u64) {
    let (txn, x) = (rig.begin(client), rig.key(0));
    rig.append(txn, x, 1);
    (txn, x)
}

#[test]
fn rule_4_an_undecided_write_counts_as_written() {
    needs(Rule::UndecidedCountsAsWritten, || {
        let mut rig = Rig::new();
        let [late, silent] = [(); 2].map(|()| rig.client());
        let (late, x) = overtaken(&mut rig, late);
        (rig.world).hold(sent_by(silent, |r| matches!(r, Request::Release { .. })));
        rig.push(silent, x, 2).unwrap();
        rig.world.run_for(SECOND);
        let_commit(rig, late)
    });
}

#[test]
fn rule_5_a_replaced_validator_stays_under_its_ceiling() {
    needs(Rule::CeilingAndFloor, || {
        let mut rig = Rig::with(separate_validator());
        let [loyal, informed] = [(); 2].map(|()| rig.client());
        let (late, x) = overtaken(&mut rig, loyal);
        rig.world.hold(news_for(loyal));
        for other in [0, 1, 2, 4].map(Host::Node) {
            let cuts = [(Host::Node(3), other), (other, Host::Node(3))];
            rig.world.network.cuts.extend(cuts);
        }
        rig.world.run_for(SECOND);
        rig.push(informed, x, 2).unwrap();
        assert!(rig.stats(4).validations > 0);
        let_commit(rig, late)
    });
}

#[test]
fn rule_5_a_new_validator_starts_from_the_last_ceiling() {
    needs(Rule::CeilingAndFloor, || {
        let mut rig = Rig::with(separate_validator());
        let [late, early] = [(); 2].map(|()| rig.client());
        let (late, x) = overtaken(&mut rig, late);
        rig.push(early, x, 2).unwrap();
        rig.world.crash(3);
        let_commit(rig, late)
    });
}

/// R begins after A has ended, and must not be ordered before C, which is before A.
fn reader_after_a_commit(error_ns: u64) -> Rig {
    let mut rig = Rig::new();
    let [c, a, r] = [0, 0, -(error_ns as i64)].map(|offset_ns| {
        rig.client_at(Clock {
            offset_ns,
            error_ns: Some(error_ns),
            ..Clock::default()
        })
    });
    read_after_a_commit(rig, [c, a, r])
}

fn read_after_a_commit(mut rig: Rig, [c, a, r]: [usize; 3]) -> Rig {
    let [x, y] = [0, 2].map(|shard| rig.key(shard));
    let c = half_validated(&mut rig, c, x, y);
    assert!(rig.push(a, x, 1).unwrap().strict);
    assert_eq!(rig.get(r, y), [0; 0]);
    let_finish(rig, c)
}

#[test]
fn rule_6_a_read_only_transaction_commits_now() {
    needs(Rule::ReadOnlyCommitsNow, || reader_after_a_commit(0));
}

#[test]
fn rule_7_the_clocks_error_is_waited_out() {
    needs(Rule::CommitWait, || reader_after_a_commit(MS));
}

#[test]
fn rule_19_a_strict_commit_shares_the_nodes_reference() {
    needs(Rule::ClocksShareReference, || {
        let mut rig = Rig::new();
        (0..3).for_each(|node| rig.world.clock(Host::Node(node)).reference = Grandmaster(1));
        rig.world.run_for(100 * MS);
        let [c, a, r] = [(1, 0), (1, 0), (2, -(MS as i64))].map(|(identity, offset_ns)| {
            rig.client_at(Clock {
                offset_ns,
                reference: Grandmaster(identity),
                ..Clock::default()
            })
        });
        read_after_a_commit(rig, [c, a, r])
    });
}

#[test]
fn a_primary_waits_for_its_quorum() {
    needs(Rule::Quorum, || {
        let mut rig = Rig::new();
        let (client, x) = (rig.client(), rig.key(0));
        rig.get(client, x);
        rig.world.run_for(MS);
        rig.world.network.cuts = [1, 2].map(|to| (Host::Node(0), Host::Node(to))).into();
        let txn = rig.begin(client);
        rig.append(txn, x, 1);
        rig.start_commit(txn);
        rig.world.run_for(10 * MS);
        rig.world.crash(0);
        rig.finish_commit(txn).unwrap();
        rig
    });
}
