//! Holding what the clients saw against each promise that Kairos makes them.

use std::collections::{BTreeMap, BTreeSet};

use super::observation::Observation;
use super::registers::RegisterOp;
use crate::history::{self, History, Op, Outcome, Transaction};

/// What is wrong, if anything. Transactions are named by their places in `observations`.
pub(super) fn check(observations: &[Observation]) -> Vec<String> {
    let transactions = observations.iter().map(|o| o.txn.clone()).collect();
    let history = History { transactions };
    let violations = history::check(&history);
    let mut found = Vec::from_iter(violations.iter().map(|v| v.explain(&history)));
    found.extend(missed_appends(observations));
    found.extend(wrong_registers(observations));
    found.extend(misdated(observations));
    found
}

fn committed(observations: &[Observation]) -> impl Iterator<Item = (usize, &Observation)> {
    (observations.iter().enumerate()).filter(|(_, observation)| observation.is_committed())
}

fn reads(txn: &Transaction) -> impl Iterator<Item = (u64, &[u64])> {
    txn.ops.iter().filter_map(|op| match op {
        Op::Read { key, list } => Some((*key, &list[..])),
        Op::Append { .. } => None,
    })
}

/// Why `reader` must see what `writer` wrote, given that it took effect, if it must.
fn obligation(writer: &Observation, reader: &Observation) -> Option<&'static str> {
    let (written, read) = (&writer.txn, &reader.txn);
    let answered_ns = writer.gave_up_ns.unwrap_or(written.end_ns);
    let is_earlier = writer.was_answered && answered_ns < read.start_ns;
    if is_earlier && writer.application == reader.application {
        Some("misses its client's own write")
    } else if is_earlier && reader.is_audit {
        Some("is the last read, and shows a lost commit")
    } else if written.real_time && reader.stale_bound_ns.is_some_and(|ns| written.end_ns <= ns) {
        Some("is older than its bound")
    } else {
        None
    }
}

/// Reads that serializability alone would allow, and a further promise does not.
fn missed_appends(observations: &[Observation]) -> Vec<String> {
    let all_reads = committed(observations).flat_map(|(_, reader)| reads(&reader.txn));
    let seen: BTreeSet<u64> = all_reads.flat_map(|(_, list)| list).copied().collect();
    let mut appends = BTreeMap::<u64, Vec<(usize, u64)>>::new();
    for (at, writer) in observations.iter().enumerate() {
        for op in &writer.txn.ops {
            if let &Op::Append { key, element } = op
                && (writer.is_committed() || seen.contains(&element))
            {
                appends.entry(key).or_default().push((at, element));
            }
        }
    }
    let miss = |(at, reader): (usize, &Observation)| {
        reads(&reader.txn).find_map(|(key, list)| {
            appends.get(&key)?.iter().find_map(|&(writer, element)| {
                let why = obligation(&observations[writer], reader)?;
                // A sound list is sorted.
                let missing = list.binary_search(&element).is_err() && !list.contains(&element);
                missing.then(|| format!("T{at} {why}, {element} by T{writer}: {}", reader.txn))
            })
        })
    };
    committed(observations).filter_map(miss).collect()
}

/// A register's value does not show its past, so this goes by the timestamps that commits report.
/// A read must see the last put before it, or one whose outcome and timestamp nobody learned.
fn wrong_registers(observations: &[Observation]) -> Vec<String> {
    let mut puts = BTreeMap::<usize, Vec<(&Observation, Option<u64>)>>::new();
    for writer in observations {
        for &op in &writer.registers {
            if let RegisterOp::Put(register, value) = op {
                puts.entry(register).or_default().push((writer, value));
            }
        }
    }
    let mut found = Vec::new();
    for (at, reader) in committed(observations) {
        for &op in &reader.registers {
            let RegisterOp::Get(register, seen) = op else {
                continue;
            };
            let puts = || puts.get(&register).into_iter().flatten();
            let before =
                puts().filter(|(writer, _)| writer.is_committed() && writer.ts <= reader.ts);
            let last = before.max_by_key(|(writer, _)| writer.ts);
            let is_unknown = |&(writer, value): &(&Observation, _)| {
                value == seen
                    && writer.txn.outcome == Outcome::Unknown
                    && writer.txn.start_ns <= reader.txn.end_ns
            };
            let is_missed = |&(writer, _): &(&Observation, _)| {
                writer.is_committed()
                    && writer.application == reader.application
                    && writer.txn.end_ns < reader.txn.start_ns
                    && writer.ts > reader.ts
            };
            if reader.is_loose && puts().any(is_missed) {
                found.push(format!(
                    "T{at} read register {register} before its client's own put"
                ));
            }
            let expected = last.and_then(|&(_, value)| value);
            if seen != expected && !puts().any(is_unknown) {
                found.push(format!(
                    "T{at} read {seen:?} in register {register}, where the last put was {expected:?}"
                ));
            }
        }
    }
    found
}

/// Timestamps must agree with real time, where that binds, and with each client's own writes.
fn misdated(observations: &[Observation]) -> Vec<String> {
    let writes = |o: &Observation| {
        o.txn.ops.iter().any(|op| matches!(op, Op::Append { .. }))
            || (o.registers.iter()).any(|op| matches!(op, RegisterOp::Put(..)))
    };
    let mut by_start = Vec::from_iter(committed(observations));
    let mut by_end = by_start.clone();
    by_start.sort_by_key(|(_, o)| o.txn.start_ns);
    by_end.sort_by_key(|(_, o)| o.txn.end_ns);
    let mut ended = by_end.into_iter().peekable();
    let (mut strict, mut own) = (None, BTreeMap::new());
    let mut found = Vec::new();
    for (at, later) in by_start {
        while let Some((number, o)) = ended.next_if(|(_, o)| o.txn.end_ns < later.txn.start_ns) {
            let dated = Some((o.ts, number));
            strict = strict.max(dated.filter(|_| o.txn.real_time));
            let latest = own.entry(o.application).or_insert(None);
            *latest = dated.filter(|_| writes(o)).max(*latest);
        }
        let own = own.get(&later.application).filter(|_| !later.is_loose);
        let own = own.copied().flatten();
        if let Some((ts, earlier)) = own.max(strict.filter(|_| later.txn.real_time))
            && later.ts < ts
        {
            found.push(format!(
                "T{at} is dated before T{earlier}, which it follows"
            ));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use kairos_core::types::Timestamp;

    use super::*;

    /// Commits that follow each other, each by a client and with a timestamp.
    fn in_turn<const N: usize>(commits: [(usize, u64); N]) -> [Observation; N] {
        let mut start_ns = 0;
        commits.map(|(client, ts)| {
            start_ns += 10;
            let mut observation = Observation::new(client, start_ns);
            (observation.txn.end_ns, observation.was_answered) = (start_ns + 5, true);
            (observation.txn.outcome, observation.ts) = (Outcome::Committed, Some(Timestamp(ts)));
            observation
        })
    }

    fn read(list: &[u64]) -> Op {
        let list = list.to_vec();
        Op::Read { key: 0, list }
    }

    const APPEND: Op = Op::Append { key: 0, element: 1 };

    #[track_caller]
    fn assert_finds(observations: &[Observation], what: &str) {
        let found = check(observations);
        assert!(found.len() == 1 && found[0].contains(what), "{found:?}");
    }

    #[test]
    fn a_read_that_misses_its_clients_unknown_write_is_found_if_that_took_effect() {
        let mut all = in_turn([(0, 1), (0, 2), (1, 3)]);
        (all[0].txn.ops, all[0].txn.outcome) = (vec![APPEND], Outcome::Unknown);
        all[1].txn.ops = vec![read(&[])];
        assert_eq!(check(&all), Vec::<String>::new());
        all[2].txn.ops = vec![read(&[1])];
        assert_finds(&all, "own write");
    }

    #[test]
    fn a_last_append_that_is_lost_is_found_even_if_it_was_not_strict() {
        let mut all = in_turn([(0, 1), (1, 2)]);
        (all[0].txn.ops, all[1].txn.ops) = (vec![APPEND], vec![read(&[])]);
        assert_eq!(check(&all), Vec::<String>::new());
        all[1].is_audit = true;
        assert_finds(&all, "a lost commit");
    }

    #[test]
    fn a_register_that_keeps_the_older_of_two_puts_is_found() {
        let mut all = in_turn([(0, 2), (1, 1), (2, 3)]);
        (0..2).for_each(|at| all[at].registers = vec![RegisterOp::Put(0, Some(at as u64))]);
        all[2].registers = vec![RegisterOp::Get(0, Some(0))];
        assert_eq!(check(&all), Vec::<String>::new());
        all[2].registers = vec![RegisterOp::Get(0, Some(1))];
        assert_finds(&all, "register 0");
    }

    #[test]
    fn a_loose_read_may_precede_its_clients_put_only_if_that_was_to_another_register() {
        let mut all = in_turn([(0, 2), (0, 1)]);
        all[0].registers = vec![RegisterOp::Put(0, Some(7))];
        all[1].registers = vec![RegisterOp::Get(1, None)];
        assert_finds(&all, "dated before");
        all[1].is_loose = true;
        assert_eq!(check(&all), Vec::<String>::new());
        all[1].registers = vec![RegisterOp::Get(0, None)];
        assert_finds(&all, "own put");
    }

    #[test]
    fn strict_commits_whose_timestamps_go_back_are_found() {
        let mut all = in_turn([(0, 2), (1, 1)]);
        assert_eq!(check(&all), Vec::<String>::new());
        all.iter_mut().for_each(|o| o.txn.real_time = true);
        assert_finds(&all, "dated before");
    }
}
