//! Random histories, against a serial store and against an exhaustive search.

use std::collections::HashMap;

use kairos_sim::history::{History, Op, Outcome, Transaction, check};
use proptest::{prop_assert_eq, proptest};
use rand::prelude::*;

type Lists = HashMap<u64, Vec<u64>>;

/// Runs transactions one at a time, each at some instant between its start and its end.
fn serial(rng: &mut SmallRng, count: u64, keys: u64) -> History {
    let mut lists = Lists::new();
    let mut transactions = Vec::new();
    for n in 0..count {
        let outcome = *[Outcome::Aborted, Outcome::Unknown]
            .get(rng.random_range(0..8))
            .unwrap_or(&Outcome::Committed);
        // The keys drift, so that lists stay short however long the run.
        let base = n / (16 * keys) * keys;
        let mut draft = Lists::new();
        let ops = (0..rng.random_range(1..=5)).map(|index| {
            let key = base + rng.random_range(0..keys);
            let list = draft
                .entry(key)
                .or_insert_with(|| lists.get(&key).cloned().unwrap_or_default());
            if rng.random() {
                return Op::Read {
                    key,
                    list: list.clone(),
                };
            }
            list.push(8 * n + index);
            Op::Append {
                key,
                element: 8 * n + index,
            }
        });
        let ops = ops.collect();
        let instant_ns = 100 + 10 * n;
        let start_ns = instant_ns - rng.random_range(0..25);
        let end_ns = if outcome == Outcome::Unknown {
            start_ns
        } else {
            instant_ns + rng.random_range(0..25)
        };
        if outcome == Outcome::Committed || (outcome == Outcome::Unknown && rng.random()) {
            lists.extend(draft);
        }
        transactions.push(Transaction {
            client: 0,
            start_ns,
            end_ns,
            outcome,
            real_time: true,
            ops,
        });
    }
    History { transactions }
}

fn damage(rng: &mut SmallRng, history: &mut History) {
    let transaction = history.transactions.choose_mut(rng).unwrap();
    match (
        rng.random_range(0..8),
        transaction.ops.choose_mut(rng).unwrap(),
    ) {
        (0, _) => {
            transaction.outcome = *[Outcome::Committed, Outcome::Aborted, Outcome::Unknown]
                .choose(rng)
                .unwrap()
        }
        (1, Op::Read { list, .. }) => list.shuffle(rng),
        (2, Op::Read { list, .. }) => {
            list.push(8 * rng.random_range(0..5) + rng.random_range(0..3))
        }
        (3, Op::Read { list, .. }) => list.retain(|_| rng.random()),
        (_, Op::Read { list, .. }) => list.truncate(rng.random_range(0..=list.len())),
        _ => {
            transaction.start_ns = rng.random_range(80..160);
            transaction.end_ns = transaction.start_ns + 5;
        }
    }
}

/// Tries every order of the committed transactions and any of the unknown ones.
fn has_serial_order(left: &[&Transaction], lists: &Lists) -> bool {
    let committed = || left.iter().filter(|t| t.outcome == Outcome::Committed);
    committed().next().is_none()
        || left.iter().enumerate().any(|(index, next)| {
            let too_early =
                next.real_time && committed().any(|t| t.real_time && t.end_ns < next.start_ns);
            if next.outcome == Outcome::Aborted || too_early {
                return false;
            }
            let mut lists = lists.clone();
            let replays = next.ops.iter().all(|op| match op {
                Op::Read { key, list } => lists.entry(*key).or_default() == list,
                Op::Append { key, element } => {
                    lists.entry(*key).or_default().push(*element);
                    true
                }
            });
            replays && has_serial_order(&[&left[..index], &left[index + 1..]].concat(), &lists)
        })
}

proptest! {
    #[test]
    fn a_serial_history_passes_in_any_order(seed: u64, count in 0..200u64, keys in 1..8u64) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut history = serial(&mut rng, count, keys);
        history.transactions.shuffle(&mut rng);
        history.transactions.iter_mut().for_each(|t| t.real_time = rng.random_bool(0.8));
        prop_assert_eq!(check(&history), []);
    }
}

#[test]
fn the_checker_agrees_with_an_exhaustive_search() {
    const RUNS: u64 = 30_000;
    let mut wrong = 0;
    for seed in 0..RUNS {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut history = serial(&mut rng, 3 + seed % 4, 1 + seed % 3);
        (0..rng.random_range(1..4)).for_each(|_| damage(&mut rng, &mut history));
        let real_time = rng.random();
        history
            .transactions
            .iter_mut()
            .for_each(|t| t.real_time = real_time);
        let violations = check(&history);
        let right = has_serial_order(&Vec::from_iter(&history.transactions), &Lists::new());
        assert_eq!(
            violations.is_empty(),
            right,
            "seed {seed}: {violations:?} in {history:#?}"
        );
        wrong += u64::from(!right);
    }
    assert!(
        (RUNS / 10..RUNS * 9 / 10).contains(&wrong),
        "{wrong} wrong histories is a poor mix"
    );
}

#[test]
fn one_stale_read_is_found_in_a_long_history() {
    let mut history = serial(&mut SmallRng::seed_from_u64(1), 20_000, 64);
    for clean in [true, false] {
        assert_eq!(check(&history).is_empty(), clean);
        // Real time now ties the whole history into one knot.
        let ops = vec![Op::Read {
            key: 0,
            list: Vec::new(),
        }];
        let (start_ns, end_ns) = (u64::MAX, u64::MAX);
        history.transactions.push(Transaction {
            client: 0,
            start_ns,
            end_ns,
            outcome: Outcome::Committed,
            real_time: true,
            ops,
        });
    }
}
