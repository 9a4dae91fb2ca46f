//! Races between reads, deletes, decides and the watermark, and the edges of a shard's life.

use std::sync::Arc;

use kairos_core::client::{Config, Failure, Reach};
use kairos_core::lease::Naive;
use kairos_core::types::{SECOND, ShardId};
use kairos_core::wire::{PeerMessage, Reply, Request};
use kairos_sim::world::{Body, Clock, Host, Setup};

use crate::rig::*;

fn is_decide(request: Request) -> bool {
    matches!(request, Request::Decide { .. })
}

fn is_resolve(request: Request) -> bool {
    matches!(request, Request::Resolve(_))
}

#[test]
fn a_deposed_primarys_record_is_not_paired_with_its_successors_watermark() {
    let mut rig = Rig::new();
    let reader = rig.client_with(uncached(), Reach::Memory, Clock::default());
    let (writer, x) = (rig.client(), rig.key(0));
    rig.push(writer, x, 1).unwrap();
    rig.get(reader, x);
    rig.world.hold(news_for(reader));
    rig.world.pause(Host::Node(0));
    rig.world.run_for(SECOND);
    rig.push(writer, x, 2).unwrap();

    // One read ends before the news of the failover comes, and one after.
    let [before, after] = [(); 2].map(|()| rig.begin(reader));
    assert_eq!(rig.read(before, x), [1]);
    assert!(rig.count("reads_of_stopped_nodes") > 0);
    rig.world.take_held();
    rig.world.hold(|p| matches!(p.body, Body::Copied(..)));
    rig.start_read(after, x);
    rig.world.run_for(100 * MS);
    rig.world.release();
    assert_eq!(rig.finish_read(after, x), [1, 2]);
    assert_eq!(rig.commit(before), Err(Failure::Conflict));
    rig.assert_sound();
}

#[test]
fn an_older_staged_put_does_not_revive_a_deleted_key() {
    let mut rig = Rig::new();
    let [putter, deleter] = [(); 2].map(|()| rig.client());
    let [home, x] = [0, 1].map(|shard| rig.key(shard));
    rig.world.hold(sent_by(putter, is_resolve));
    let txn = rig.begin(putter);
    rig.write(txn, home, Some(b"put"));
    rig.write(txn, x, Some(b"put"));
    rig.commit(txn).unwrap();
    rig.put(deleter, x, None).unwrap();
    rig.world.run_for(200 * MS);
    assert_eq!((rig.shard(1).staged, rig.shard(1).records), (1, 1));
    rig.world.release();
    rig.world.run_for(200 * MS);
    assert_eq!((rig.shard(1).staged, rig.shard(1).records), (0, 0));
    assert_eq!(rig.get(deleter, x), b"");
}

#[test]
fn an_absence_is_dated_after_the_purged_delete() {
    let mut rig = Rig::new();
    let (writer, x) = (rig.client(), rig.key(0));
    rig.put(writer, x, Some(b"old")).unwrap();
    rig.world.run_for(100 * MS);
    let reader = rig.client_with(uncached(), Reach::Memory, unbounded(0));
    rig.world.hold(news_for(reader));
    let deleted = rig.put(writer, x, None).unwrap();
    rig.world.run_for(200 * MS);
    assert_eq!(rig.shard(0).records, 0);

    // Neither the reader's watermark nor its clock has reached the delete.
    *rig.world.clock(Host::Client(reader)) = unbounded(-(SECOND as i64));
    let txn = rig.begin(reader);
    assert_eq!(rig.read(txn, x), b"");
    assert!(rig.commit(txn).unwrap().ts > deleted.ts);
    assert_eq!(rig.world.client(reader).stats().server_reads, 0);
}

#[test]
fn a_lost_reply_to_a_decide_never_reads_as_an_abort() {
    for (lost_ns, unclaimed_max, failure) in [
        (SECOND, 0, None),
        (5 * SECOND, 1, None),
        (5 * SECOND, 0, Some(Failure::Unknown(ShardId(0)))),
    ] {
        let mut setup = Setup::default();
        setup.server.unclaimed_max = unclaimed_max;
        let mut rig = Rig::with(setup);
        let config = Config {
            timeout_ns: 20 * SECOND,
            ..uncached()
        };
        let client = rig.client_with(config, Reach::Messages, Clock::default());
        let (txn, x) = (rig.begin(client), rig.key(0));
        rig.append(txn, x, 1);
        (rig.world).hold(|p| matches!(p.reply(), Some(Reply::Written { .. })));
        rig.start_commit(txn);
        rig.world.run_for(lost_ns);
        assert!(rig.shard(0).watermark_lag_ns < 500 * MS);
        rig.world.take_held();
        let took_ns = rig.time_ns(|rig| assert_eq!(rig.finish_commit(txn).err(), failure));
        assert!(took_ns < 3 * SECOND, "the home answered");
        assert_eq!(rig.get(client, x), [1]);
    }
}

#[test]
fn a_decide_behind_an_uncommitted_close_is_refused() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    let txn = rig.begin(client);
    rig.append(txn, x, 1);
    rig.world.hold(sent_by(client, is_decide));
    rig.start_commit(txn);
    rig.world.run_for(MS);
    let decide = rig.world.take_held().remove(0);
    let Some(Request::Decide { txn: late, .. }) = decide.request() else {
        panic!("{decide}");
    };

    rig.world.hold(acks());
    rig.world.run_for(100 * MS);
    assert!(rig.watermark(0) < late.ts, "still unpublished");
    rig.world.inject(decide);
    rig.world.run_for(MS);
    assert_eq!(rig.poll(txn), None);
    rig.world.release();
    assert!(rig.finish_commit(txn).unwrap().ts > late.ts + 100 * MS);
    assert_eq!(rig.stats(0).refused_mistimed, 1);
    assert_eq!(rig.get(client, x), [1]);
}

#[test]
fn a_new_incarnation_drops_caches_and_open_transactions() {
    let mut rig = Rig::new();
    let config = Config {
        policy: Some(Arc::new(Naive)),
        ..uncached()
    };
    let client = rig.client_with(config, Reach::Memory, Clock::default());
    let x = rig.key(0);
    rig.push(client, x, 1).unwrap();
    (0..10).for_each(|_| assert_eq!(rig.get(client, x), [1]));
    assert!(rig.world.client(client).stats().hits > 0);
    let open = rig.begin(client);
    rig.append(open, x, 2);
    rig.world.bootstrap_again();
    assert_eq!(rig.commit(open), Err(Failure::Restarted));
    assert_eq!(rig.get(client, x), b"");
}

#[test]
fn a_commit_that_only_awaits_its_answer_survives_a_new_incarnation() {
    for elapsed_ns in [15 * MS, 50 * MS] {
        let mut rig = Rig::new();
        let client = rig.client_at(Clock {
            error_ns: Some(10 * MS),
            ..Clock::default()
        });
        let (txn, x) = (rig.begin(client), rig.key(0));
        rig.append(txn, x, 1);
        rig.start_commit(txn);
        rig.world.run_for(elapsed_ns);
        assert_eq!(rig.stats(0).commits, 1);
        rig.world.bootstrap_again();
        rig.finish_commit(txn).unwrap();
    }
}

#[test]
fn a_second_step_cannot_repeat_a_commit() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    let txn = rig.begin(client);
    rig.append(txn, x, 1);
    (rig.world).hold(|p| matches!(p.reply(), Some(Reply::Written { .. })));
    rig.start_commit(txn);
    rig.world.run_for(MS);
    rig.start_commit(txn);
    rig.world.release();
    rig.finish_commit(txn).unwrap();
    assert_eq!(rig.stats(0).commits, 1);
}

#[test]
fn a_full_shard_keeps_room_for_what_it_staged_and_for_deletes() {
    let mut rig = Rig::with(Setup {
        region_bytes: 8 << 20,
        ..Setup::default()
    });
    let [slow, filler] = [(); 2].map(|()| rig.client());
    let value = vec![7; 100 << 10];
    let across = |rig: &mut Rig| {
        let (txn, keys) = (rig.begin(slow), [0, 1].map(|shard| rig.key(shard)));
        keys.into_iter()
            .for_each(|key| rig.write(txn, key, Some(&value)));
        rig.start_commit(txn);
        (txn, keys)
    };
    rig.world.hold(sent_by(slow, is_resolve));
    let (staged, [_, reserved]) = across(&mut rig);
    rig.finish_commit(staged).unwrap();
    let full = loop {
        let key = rig.key(1);
        if let Err(failure) = rig.put(filler, key, Some(&value)) {
            break failure;
        }
    };
    assert_eq!((full, rig.shard(1).staged), (Failure::Full(ShardId(1)), 1));
    rig.world.release();
    assert!(rig.get(filler, reserved) == value);
    assert!(rig.shard(1).used_bytes <= rig.shard(1).capacity_bytes);

    let (refused, [home, other]) = across(&mut rig);
    assert_eq!(rig.finish_commit(refused), Err(full));
    assert_eq!(rig.get(filler, home), b"");
    rig.put(filler, reserved, None).unwrap();
    rig.put(filler, other, Some(&value[..50 << 10])).unwrap();
}

#[test]
fn a_staged_write_and_a_new_validator_leave_the_other_keys_readable() {
    let mut rig = Rig::with(separate_validator());
    let writer = rig.client();
    let reader = rig.client_with(uncached(), Reach::Memory, Clock::default());
    let [home, stuck, free] = [0, 1, 1].map(|shard| rig.key(shard));
    rig.push(writer, free, 1).unwrap();
    rig.world.hold(sent_by(writer, is_resolve));
    (rig.world).hold(|p| matches!(p.peer_message(), Some(PeerMessage::Inquire { .. })));
    let txn = rig.begin(writer);
    rig.create(txn, home, 1);
    rig.create(txn, stuck, 1);
    rig.commit(txn).unwrap();
    rig.world.crash(3);
    rig.world.run_for(SECOND);

    let txn = rig.begin(reader);
    assert_eq!(rig.read(txn, free), [1]);
    rig.commit(txn).unwrap();
    assert!(rig.stats(4).refused_reads > 0);
    assert_eq!(rig.shard(1).staged, 1);
    rig.world.release();
    rig.assert_sound();
}

#[test]
fn an_idle_cluster_logs_nothing() {
    let mut rig = Rig::new();
    let (client, x) = (rig.client(), rig.key(0));
    rig.push(client, x, 1).unwrap();
    let applied = |rig: &Rig| [0, 1, 2].map(|shard| rig.shard(shard).applied);
    // By then it has dropped the decision.
    rig.world.run_for(4 * SECOND);
    let settled = applied(&rig);
    rig.world.run_for(60 * SECOND);
    assert_eq!(applied(&rig), settled);
    assert!(rig.time_ns(|rig| _ = rig.push(client, x, 2).unwrap()) < MS);
}
