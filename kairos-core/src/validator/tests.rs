use super::*;
use crate::types::ValidatorId;

fn txn(ts: u64) -> TxnId {
    TxnId {
        ts: Timestamp(ts),
        client: 1,
        attempt: ts,
    }
}

/// `Err` holds the read conflicts, which are none when only a write was refused.
fn judge(
    validator: &mut Validator,
    ts: u64,
    reads: &[(u64, u64)],
    writes: &[u64],
) -> Result<(), Vec<ReadConflict>> {
    let [mut a, mut b, mut out] = [(); 3].map(|()| ListBuffer::default());
    let request = Validate {
        validator: ValidatorId(0),
        txn: txn(ts),
        clock: Timestamp(ts),
        error_ns: 0,
        priority: None,
        reads: a.fill(reads.iter().map(|&(key, fresh)| Read {
            hash: KeyHash(key),
            fresh: Timestamp(fresh),
        })),
        writes: b.fill(writes.iter().map(|&key| KeyHash(key))),
    };
    match validator.validate(&request, Timestamp(ts), &mut out) {
        Verdict::Valid => Ok(()),
        Verdict::Refused { conflicts, .. } => Err(conflicts.iter().collect()),
        other => panic!("{other:?}"),
    }
}

fn release(validator: &mut Validator, ts: u64, key: u64, committed: bool) {
    validator.release(
        txn(ts),
        committed,
        ListBuffer::default().fill([KeyHash(key)]),
        0,
    );
}

#[test]
fn a_prepared_write_blocks_older_reads_until_it_aborts() {
    let validator = &mut Validator::new(64, 1, Timestamp(0));
    judge(validator, 10, &[], &[2]).unwrap();
    let conflicts = judge(validator, 11, &[(2, 5)], &[]);
    assert_eq!(conflicts, Err(vec![ReadConflict::Contended(KeyHash(2))]));
    release(validator, 10, 2, false);
    assert_eq!(judge(validator, 12, &[(2, 5)], &[]), Ok(()));
}

#[test]
fn a_forgotten_write_still_stops_older_reads_and_writes() {
    let validator = &mut Validator::new(1, 1, Timestamp(0));
    for key in 1..=8 {
        judge(validator, key * 10, &[], &[key * 2]).unwrap();
        release(validator, key * 10, key * 2, true);
    }
    assert_eq!(judge(validator, 9, &[], &[2]), Err(vec![]));
    let conflicts = judge(validator, 100, &[(2, 9), (4, 19)], &[]).unwrap_err();
    let forgotten = ReadConflict::Unproven(KeyHash(2), Timestamp(10));
    assert_eq!(conflicts, [forgotten, ReadConflict::Stale(KeyHash(4))]);
    assert_eq!(judge(validator, 100, &[(2, 10), (4, 20)], &[]), Ok(()));
}

#[test]
fn a_write_overtaken_while_undecided_outlives_its_successors_abort() {
    let validator = &mut Validator::new(64, 1, Timestamp(0));
    judge(validator, 10, &[], &[2]).unwrap();
    judge(validator, 20, &[], &[2]).unwrap();
    release(validator, 20, 2, false);
    let conflicts = judge(validator, 30, &[(2, 5)], &[]);
    assert_eq!(
        conflicts,
        Err(vec![ReadConflict::Unproven(KeyHash(2), Timestamp(10))])
    );
}
