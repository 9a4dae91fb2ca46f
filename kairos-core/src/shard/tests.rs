use super::*;
use crate::store::REGION_MIN_BYTES;
use crate::types::{ShardId, SiteId};
use crate::wire::{GrantRequest, ListBuffer};

fn shard() -> Shard {
    Shard::new(
        Store::new(Box::new(vec![0; REGION_MIN_BYTES]), 1, 2),
        1 << 20,
    )
}

fn txn(ts: u64) -> TxnId {
    TxnId {
        ts: Timestamp(ts),
        client: 1,
        attempt: ts,
    }
}

fn stage(shard: &mut Shard, ts: u64, key: &[u8]) -> Applied {
    let mut buffer = ListBuffer::default();
    let entry = Entry::Stage {
        txn: txn(ts),
        home: ShardId(1),
        writes: buffer.fill([Write::new(key, Some(b"staged"))]),
    };
    shard.apply(entry).unwrap()
}

/// Decides a write to `k` that is also staged at shard 1.
fn decide(shard: &mut Shard, ts: u64, value: Option<&[u8]>) -> Outcome {
    let (mut buffer, mut participants) = (ListBuffer::default(), IdSet::default());
    participants.insert(1);
    let entry = Entry::Decide {
        txn: txn(ts),
        participants,
        writes: buffer.fill([Write::new(b"k", value)]),
    };
    match shard.apply(entry).unwrap() {
        Applied::Committed(_) => Outcome::Committed,
        Applied::Decided(_, outcome) => outcome,
        other => panic!("{other:?}"),
    }
}

fn close(shard: &mut Shard, ts: u64) {
    shard.apply(Entry::Close(Timestamp(ts))).unwrap();
    shard.store.purge(shard.txn_table.watermark());
}

fn resolve(shard: &mut Shard, ts: u64, committed: bool) {
    let txn = txn(ts);
    shard.apply(Entry::Resolve { txn, committed }).unwrap();
}

fn read(shard: &Shard, key: &[u8]) -> (bool, u64) {
    let mut buffer = Vec::new();
    let found = shard.get(shard.store.hash(key), key, &mut buffer);
    (found.value.is_some(), found.fresh.0)
}

#[test]
fn nothing_is_staged_or_decided_behind_a_close_in_the_log() {
    let shard = &mut shard();
    close(shard, 10);
    assert_eq!(stage(shard, 10, b"k"), Applied::Staged(txn(10), false));
    assert_eq!(decide(shard, 10, Some(b"v")), Outcome::Aborted);
    assert_eq!(read(shard, b"k"), (false, 10));
}

#[test]
fn a_repeated_decide_finds_its_record_until_every_participant_has_passed_it() {
    let shard = &mut shard();
    assert_eq!(decide(shard, 10, Some(b"v")), Outcome::Committed);
    close(shard, 50);
    for (participant, expected) in [(9, Outcome::Committed), (10, Outcome::Forgotten)] {
        let mut buffer = ListBuffer::default();
        let entry = Entry::Forget {
            horizon: Timestamp(20),
            watermarks: buffer.fill([Timestamp(50), Timestamp(participant)]),
        };
        shard.apply(entry).unwrap();
        assert_eq!(decide(shard, 10, Some(b"v")), expected);
    }
}

#[test]
fn a_logged_abort_stops_a_decide_that_is_still_on_its_way() {
    let shard = &mut shard();
    shard.apply(Entry::Abort(txn(10))).unwrap();
    assert_eq!(decide(shard, 10, Some(b"v")), Outcome::Aborted);
    assert!(!read(shard, b"k").0);
}

#[test]
fn a_staged_put_that_resolves_after_a_later_delete_stays_deleted() {
    let shard = &mut shard();
    stage(shard, 5, b"k");
    decide(shard, 10, None);
    close(shard, 50);
    resolve(shard, 5, true);
    assert_eq!(read(shard, b"k"), (false, 50));
}

#[test]
fn a_staged_write_holds_back_only_its_own_key_for_two_sided_reads() {
    let shard = &mut shard();
    stage(shard, 5, b"k");
    close(shard, 50);
    assert_eq!(shard.txn_table.watermark(), Timestamp(4));
    assert_eq!(
        [read(shard, b"k"), read(shard, b"other")],
        [(false, 4), (false, 50)]
    );
}

#[test]
fn staging_reserves_space_which_a_snapshot_keeps_and_an_abort_returns() {
    let (original, copy) = (&mut shard(), &mut shard());
    stage(original, 5, b"k");
    assert!(original.claimed_bytes() > 0);
    copy.restore_txn_table(&original.encode_txn_table())
        .unwrap();
    assert_eq!(copy.claimed_bytes(), original.claimed_bytes());
    resolve(copy, 5, false);
    assert_eq!(copy.claimed_bytes(), 0);
}

#[test]
fn a_successor_starts_at_the_last_ceiling_and_its_predecessor_cannot_renew() {
    let mut txn_table = TxnTable::default();
    let mut ask = |nonce, succeeds, ceiling| {
        let grant = txn_table.request_grant(GrantRequest {
            validator: ValidatorId(0),
            site: SiteId(0),
            nonce,
            succeeds,
            ceiling: Timestamp(ceiling),
        });
        (grant.nonce, grant.floor.0, grant.ceiling.0)
    };
    assert_eq!(ask(7, 0, 100), (7, 0, 100));
    assert_eq!(ask(7, 0, 200), (7, 0, 200));
    assert_eq!(ask(8, 1, 150), (8, 200, 200));
    assert_eq!(ask(7, 0, 900), (8, 200, 200));
}

#[test]
fn a_transaction_table_of_format_1_loads_and_still_knows_what_it_has_forgotten() {
    let (original, copy) = (&mut shard(), &mut shard());
    for ts in [10, 30] {
        decide(original, ts, Some(b"v"));
    }
    stage(original, 40, b"staged");
    close(original, 50);
    let mut buffer = ListBuffer::default();
    let entry = Entry::Forget {
        horizon: Timestamp(20),
        watermarks: buffer.fill([Timestamp(50); 2]),
    };
    original.apply(entry).unwrap();
    let mut bytes = Vec::new();
    encode(&(1usize, &original.txn_table), &mut bytes);
    assert!(bytes.len() < original.encode_txn_table().len());

    copy.restore_txn_table(&bytes).unwrap();
    let outcomes = [10, 15, 25, 30, 60].map(|ts| copy.txn_table.outcome(txn(ts)));
    let [forgotten, aborted, committed] =
        [Outcome::Forgotten, Outcome::Aborted, Outcome::Committed].map(Some);
    assert_eq!(outcomes, [forgotten, forgotten, aborted, committed, None]);
    resolve(copy, 40, true);
    assert_eq!(read(copy, b"staged"), (true, 50));
}

#[test]
fn a_write_that_passes_the_budget_does_not_wait_for_versions_to_change_pins() {
    let (shard, until) = (&mut Shard::new(shard().store, 4 << 20), Timestamp(u64::MAX));
    let put = |shard: &mut Shard, ts: u64, key: u64| {
        let (key, mut buffer) = (key.to_le_bytes(), ListBuffer::default());
        let writes = buffer.fill([Write::new(&key, Some(&[7; 100]))]);
        shard.write(writes, Timestamp(ts)).unwrap();
    };
    let keys = (4 << 20) / 146;
    (0..=keys).for_each(|key| put(shard, 1, key));
    [2, 3]
        .into_iter()
        .for_each(|ts| _ = shard.pin(txn(ts), until));
    (0..keys).for_each(|key| put(shard, 4, key));
    shard.history.unpin(txn(3));
    assert_eq!(shard.history.pins(), 1);
    put(shard, 4, keys);
    assert_eq!(shard.history.pins(), 0);
    let mut left = 0;
    while shard.history.has_orphans() {
        shard.history.sweep();
        left += 1;
    }
    assert!(left > 100 && shard.history.used_bytes() == 0);
}
