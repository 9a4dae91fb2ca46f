//! One small history for each anomaly.

use kairos_sim::history::Dependency::{ReadWrite, RealTime, WriteRead, WriteWrite};
use kairos_sim::history::Outcome::{Aborted, Committed, Unknown};
use kairos_sim::history::Violation::*;
use kairos_sim::history::{Dependency, History, Op, Outcome, Transaction, Violation, check};

const X: u64 = 10;
const Y: u64 = 20;

fn append(key: u64, element: u64) -> Op {
    Op::Append { key, element }
}

fn read(key: u64, list: &[u64]) -> Op {
    Op::Read {
        key,
        list: list.to_vec(),
    }
}

/// A transaction that overlaps every other, unless `at` moves it.
fn ended(outcome: Outcome, ops: &[Op]) -> Transaction {
    Transaction {
        client: 0,
        start_ns: 0,
        end_ns: u64::MAX,
        outcome,
        real_time: true,
        ops: ops.to_vec(),
    }
}

fn ok(ops: &[Op]) -> Transaction {
    ended(Committed, ops)
}

fn at(start_ns: u64, end_ns: u64, transaction: Transaction) -> Transaction {
    Transaction {
        start_ns,
        end_ns,
        ..transaction
    }
}

fn unbound(transaction: Transaction) -> Transaction {
    Transaction {
        real_time: false,
        ..transaction
    }
}

fn found(transactions: &[Transaction]) -> Vec<Violation> {
    check(&History {
        transactions: transactions.to_vec(),
    })
}

/// The only violation, a cycle, as each transaction and why it precedes the next.
fn cycle(transactions: &[Transaction]) -> Vec<(usize, Dependency)> {
    let violations = found(transactions);
    let [Cycle { steps }] = &violations[..] else {
        panic!("{violations:?}")
    };
    let mut steps: Vec<_> = steps
        .iter()
        .map(|step| (step.from, step.dependency))
        .collect();
    let lowest = (0..steps.len())
        .min_by_key(|&index| steps[index].0)
        .unwrap();
    steps.rotate_left(lowest);
    steps
}

#[test]
fn writes_in_opposite_orders_are_a_cycle() {
    let history = [
        ok(&[append(X, 1), append(Y, 1)]),
        ok(&[append(X, 2), append(Y, 2)]),
        ok(&[read(X, &[1, 2])]),
        ok(&[read(Y, &[2, 1])]),
    ];
    assert_eq!(cycle(&history), [(0, WriteWrite(X)), (1, WriteWrite(Y))]);
}

#[test]
fn reading_each_other_is_a_cycle() {
    let history = [
        ok(&[append(X, 1), read(Y, &[1])]),
        ok(&[append(Y, 1), read(X, &[1])]),
    ];
    assert_eq!(cycle(&history), [(0, WriteRead(X)), (1, WriteRead(Y))]);
}

#[test]
fn read_skew_is_a_cycle() {
    let history = [
        ok(&[append(X, 1), append(Y, 1)]),
        ok(&[read(X, &[1]), read(Y, &[])]),
    ];
    assert_eq!(cycle(&history), [(0, WriteRead(X)), (1, ReadWrite(Y))]);
}

#[test]
fn write_skew_on_absent_keys_is_a_cycle() {
    let history = [
        ok(&[read(X, &[]), append(Y, 1)]),
        ok(&[read(Y, &[]), append(X, 1)]),
        ok(&[append(X, 2), append(Y, 2)]),
    ];
    assert_eq!(cycle(&history), [(0, ReadWrite(X)), (1, ReadWrite(Y))]);
}

#[test]
fn a_lost_update_is_a_cycle_even_if_nobody_reads_the_result() {
    let update = |element| ok(&[read(X, &[]), append(X, element)]);
    assert_eq!(
        cycle(&[update(1), update(2)]),
        [(0, ReadWrite(X)), (1, ReadWrite(X))]
    );
    assert_eq!(found(&[update(1), ok(&[append(X, 2)])]), []);
}

#[test]
fn a_long_fork_is_a_cycle() {
    let history = [
        ok(&[append(X, 1)]),
        ok(&[read(X, &[1]), read(Y, &[])]),
        ok(&[append(Y, 1)]),
        ok(&[read(X, &[]), read(Y, &[1])]),
    ];
    assert_eq!(
        cycle(&history),
        [
            (0, WriteRead(X)),
            (1, ReadWrite(Y)),
            (2, WriteRead(Y)),
            (3, ReadWrite(X))
        ]
    );
}

#[test]
fn a_stale_read_is_a_cycle_only_where_real_time_binds() {
    let (write, stale, witness) = (
        at(0, 5, ok(&[append(X, 1)])),
        ok(&[read(X, &[])]),
        ok(&[read(X, &[1])]),
    );
    let history = |write: &Transaction, stale| [write.clone(), stale, witness.clone()];
    let late = at(6, 9, stale.clone());
    assert_eq!(
        cycle(&history(&write, late.clone())),
        [(0, RealTime), (1, ReadWrite(X))]
    );
    assert_eq!(
        found(&history(&write, at(5, 9, stale))),
        [],
        "equal times overlap"
    );
    assert_eq!(found(&history(&write, unbound(late.clone()))), []);
    assert_eq!(found(&history(&unbound(write), late)), []);
}

#[test]
fn real_time_orders_transactions_that_share_no_key() {
    let history = [
        at(1, 2, ok(&[append(X, 1)])),
        at(3, 4, ok(&[read(Y, &[])])),
        ok(&[read(X, &[]), append(Y, 1)]),
    ];
    assert_eq!(
        cycle(&history),
        [(0, RealTime), (1, ReadWrite(Y)), (2, ReadWrite(X))]
    );
}

#[test]
fn a_cycle_along_a_very_long_list_is_reported_in_two_steps() {
    const LENGTH: u64 = 50_000;
    let mut history: Vec<_> = (0..LENGTH)
        .map(|n| at(2 * n, 2 * n + 1, ok(&[append(X, n)])))
        .collect();
    history.last_mut().unwrap().ops.push(append(Y, 1));
    history.push(ok(&[read(X, &[]), read(Y, &[1])]));
    history.push(ok(&[read(X, &Vec::from_iter(0..LENGTH))]));
    let last = LENGTH as usize - 1;
    assert_eq!(
        cycle(&history),
        [(last, WriteRead(Y)), (last + 1, ReadWrite(X))]
    );
}

#[test]
fn an_aborted_append_must_not_be_seen() {
    let history = [ended(Aborted, &[append(X, 1)]), ok(&[read(X, &[1])])];
    assert_eq!(
        found(&history),
        [AbortedRead {
            reader: 1,
            writer: 0,
            key: X,
            element: 1
        }]
    );
}

#[test]
fn a_transaction_is_seen_whole_and_in_order() {
    let history = |list| [ok(&[append(X, 1), append(X, 2)]), ok(&[read(X, list)])];
    assert_eq!(
        found(&history(&[1])),
        [IntermediateRead {
            reader: 1,
            writer: 0,
            key: X,
            element: 1
        }]
    );
    for torn in [&[2][..], &[2, 1]] {
        assert_eq!(
            found(&history(torn)),
            [TornAppends {
                reader: 1,
                writer: 0,
                key: X,
                element: 2
            }]
        );
    }
}

#[test]
fn an_element_appears_once_and_only_where_it_was_appended() {
    let history = |op| [ok(&[append(X, 1)]), ok(&[op])];
    assert_eq!(
        found(&history(read(X, &[1, 1]))),
        [Duplicate {
            reader: 1,
            key: X,
            element: 1
        }]
    );
    assert_eq!(
        found(&history(read(Y, &[1]))),
        [Phantom {
            reader: 1,
            key: Y,
            element: 1
        }]
    );
}

#[test]
fn reads_of_a_key_agree_on_its_order() {
    let history = [
        ok(&[append(X, 1)]),
        ok(&[append(X, 2)]),
        ok(&[read(X, &[1, 2])]),
        ok(&[read(X, &[2])]),
    ];
    assert_eq!(
        found(&history),
        [IncompatibleOrder {
            readers: [2, 3],
            key: X,
            position: 0
        }]
    );
}

#[test]
fn a_transaction_agrees_with_itself() {
    for ops in [
        [append(X, 1), read(X, &[])],
        [read(X, &[1]), append(X, 1)],
        [read(X, &[]), read(X, &[2])],
    ] {
        assert_eq!(
            found(&[ok(&ops), ok(&[append(X, 2)])]),
            [Internal {
                transaction: 0,
                key: X
            }]
        );
    }
}

#[test]
fn an_acknowledged_append_must_last_whatever_the_writers_clock_did() {
    let write = at(0, 1, ok(&[append(X, 1)]));
    for write in [write.clone(), unbound(write)] {
        let history = [write, at(2, 3, ok(&[read(X, &[])]))];
        assert_eq!(
            found(&history),
            [LostAppend {
                writer: 0,
                reader: 1,
                key: X,
                element: 1
            }]
        );
    }
}

#[test]
fn an_unknown_outcome_counts_only_once_it_is_seen_and_then_whole() {
    let unknown = at(0, 1, ended(Unknown, &[append(X, 1), append(Y, 1)]));
    let missed = at(2, 3, ok(&[read(X, &[]), read(Y, &[])]));
    assert_eq!(found(&[unknown.clone(), missed.clone()]), []);
    assert_eq!(
        found(&[unknown.clone(), missed, at(4, 5, ok(&[read(X, &[1])]))]),
        [],
        "it may land late"
    );
    let half = ok(&[read(X, &[1]), read(Y, &[])]);
    assert_eq!(
        cycle(&[unknown, half]),
        [(0, WriteRead(X)), (1, ReadWrite(Y))]
    );
}

#[test]
fn only_the_reads_of_what_committed_are_judged() {
    let wild = |outcome| ended(outcome, &[read(Y, &[9]), append(X, 1)]);
    assert_eq!(found(&[wild(Aborted)]), []);
    assert_eq!(found(&[wild(Unknown)]), []);
    assert_eq!(
        found(&[wild(Unknown), ok(&[read(X, &[1])])]),
        [Phantom {
            reader: 0,
            key: Y,
            element: 9
        }]
    );
}

#[test]
fn a_faulty_recording_does_not_pass() {
    let write = ok(&[append(X, 1)]);
    assert_eq!(
        found(&[write.clone(), write.clone()]),
        [ReusedElement {
            writers: [0, 1],
            key: X,
            element: 1
        }]
    );
    assert_eq!(
        found(&[at(2, 1, write)]),
        [EndsBeforeStart { transaction: 0 }]
    );
}

#[test]
fn a_report_shows_the_transactions() {
    let transactions = vec![
        at(1, 2, ok(&[read(X, &[1])])),
        at(3, 4, ok(&[append(X, 1)])),
    ];
    let history = History { transactions };
    assert_eq!(
        check(&history)[0].explain(&history),
        "not strictly serializable: T0 ended before T1 began; T1's append to key 10 was read by T0\n  \
         T0: client 0, 1 to 2 ns, Committed: read(10) = [1]\n  \
         T1: client 0, 3 to 4 ns, Committed: append(10, 1)"
    );
}

#[test]
fn json_lines_round_trip_and_a_cut_line_is_named() {
    let transactions = vec![
        ok(&[append(X, u64::MAX)]),
        unbound(ended(Unknown, &[read(X, &[1, 2])])),
    ];
    let (history, mut bytes) = (History { transactions }, Vec::new());
    history.write_json_lines(&mut bytes).unwrap();
    assert_eq!(History::read_json_lines(&bytes[..]).unwrap(), history);
    let error = History::read_json_lines(&bytes[..bytes.len() - 5]).unwrap_err();
    assert!(
        error.to_string().starts_with("line 2 is not a transaction"),
        "{error}"
    );
}
