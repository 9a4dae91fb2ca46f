//! The order of each key's appends, and which transactions committed, as the reads show them.
//!
//! Every read of a key must be a prefix of the longest. So a read costs one comparison of slices,
//! and each element is looked up only the first time it is seen.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use super::{History, Op, Outcome, Violation};

pub(super) struct Versions<'h> {
    /// In order of first use, so that reports do not depend on hashing.
    pub keys: Vec<Key<'h>>,
    pub appends: Vec<Append>,
    /// For each transaction, whether it was acknowledged or seen.
    pub committed: Vec<bool>,
}

#[derive(Default)]
pub(super) struct Key<'h> {
    pub name: u64,
    /// The appends that were seen, in order, as indices into `Versions::appends`.
    pub order: Vec<usize>,
    /// Every append to the key, seen or not.
    pub appends: Vec<usize>,
    pub reads: Vec<Read>,
    /// A violation was reported that leaves the order meaningless.
    pub broken: bool,
    forked: bool,
    longest: &'h [u64],
    longest_reader: usize,
}

pub(super) struct Append {
    pub writer: usize,
    pub element: u64,
    /// Whether the writer appended no more to this key.
    pub is_last: bool,
    pub seen: bool,
    /// The writer's previous element for this key.
    previous: Option<u64>,
}

/// What a committed transaction saw of other transactions' appends.
pub(super) struct Read {
    pub reader: usize,
    pub length: usize,
}

struct Inference<'h, 'v> {
    history: &'h History,
    versions: Versions<'h>,
    key_index: HashMap<u64, usize>,
    append_index: HashMap<(u64, u64), usize>,
    /// Phantom and aborted elements that were reported already.
    reported: HashSet<(u64, u64)>,
    /// Committed transactions whose reads are still to be judged.
    pending: Vec<usize>,
    violations: &'v mut Vec<Violation>,
}

pub(super) fn infer<'h>(history: &'h History, violations: &mut Vec<Violation>) -> Versions<'h> {
    let committed: Vec<_> = history
        .transactions
        .iter()
        .map(|t| t.outcome == Outcome::Committed)
        .collect();
    let mut inference = Inference {
        history,
        pending: (0..committed.len())
            .rev()
            .filter(|&index| committed[index])
            .collect(),
        versions: Versions {
            keys: Vec::new(),
            appends: Vec::new(),
            committed,
        },
        key_index: HashMap::new(),
        append_index: HashMap::new(),
        reported: HashSet::new(),
        violations,
    };
    let mut scratch = Vec::new();
    for (writer, transaction) in history.transactions.iter().enumerate() {
        by_key(&transaction.ops, &mut scratch).for_each(|ops| inference.index_appends(writer, ops));
    }
    while let Some(reader) = inference.pending.pop() {
        by_key(&history.transactions[reader].ops, &mut scratch)
            .for_each(|ops| inference.judge_reads(reader, ops));
    }
    inference.versions
}

/// A transaction's operations on each key, still in their order.
fn by_key<'h, 's>(
    ops: &'h [Op],
    scratch: &'s mut Vec<&'h Op>,
) -> impl Iterator<Item = &'s [&'h Op]> {
    scratch.clear();
    scratch.extend(ops);
    scratch.sort_by_key(|op| op.key());
    scratch.chunk_by(|a, b| a.key() == b.key())
}

fn elements(ops: &[&Op]) -> impl DoubleEndedIterator<Item = u64> {
    ops.iter().filter_map(|op| match op {
        Op::Append { element, .. } => Some(*element),
        Op::Read { .. } => None,
    })
}

/// The list without the appends in `earlier`, which it must end with.
fn before_own<'h>(list: &'h [u64], earlier: &[&Op]) -> Option<&'h [u64]> {
    elements(earlier)
        .rev()
        .try_fold(list, |list, element| list.strip_suffix(&[element]))
}

impl<'h> Inference<'h, '_> {
    fn key(&mut self, name: u64) -> usize {
        *self.key_index.entry(name).or_insert_with(|| {
            self.versions.keys.push(Key {
                name,
                ..Key::default()
            });
            self.versions.keys.len() - 1
        })
    }

    fn condemn(&mut self, key_index: usize, violation: Violation) {
        self.versions.keys[key_index].broken = true;
        self.violations.push(violation);
    }

    fn index_appends(&mut self, writer: usize, ops: &[&Op]) {
        let key = ops[0].key();
        let last = elements(ops).next_back();
        let mut previous = None;
        for element in elements(ops) {
            let key_index = self.key(key);
            let appends = &mut self.versions.appends;
            match self.append_index.entry((key, element)) {
                Entry::Occupied(first) => {
                    let writers = [appends[*first.get()].writer, writer];
                    self.condemn(
                        key_index,
                        Violation::ReusedElement {
                            writers,
                            key,
                            element,
                        },
                    );
                }
                Entry::Vacant(entry) => {
                    self.versions.keys[key_index]
                        .appends
                        .push(*entry.insert(appends.len()));
                    appends.push(Append {
                        writer,
                        element,
                        is_last: last == Some(element),
                        seen: false,
                        previous,
                    });
                }
            }
            previous = Some(element);
        }
    }

    fn judge_reads(&mut self, reader: usize, ops: &[&'h Op]) {
        let first_own = elements(ops).next();
        let mut snapshot = None;
        for (index, &op) in ops.iter().enumerate() {
            let Op::Read { key, list } = op else { continue };
            let key_index = self.key(*key);
            let foreign = before_own(list, &ops[..index])
                .filter(|foreign| first_own.is_none_or(|own| !foreign.contains(&own)))
                .filter(|foreign| snapshot.is_none_or(|snapshot| snapshot == *foreign));
            let Some(foreign) = foreign else {
                return self.condemn(
                    key_index,
                    Violation::Internal {
                        transaction: reader,
                        key: *key,
                    },
                );
            };
            if snapshot.replace(foreign).is_none() {
                self.versions.keys[key_index].reads.push(Read {
                    reader,
                    length: foreign.len(),
                });
            }
            self.merge(key_index, reader, list);
        }
    }

    /// Holds a list against the longest so far, and takes in what is new.
    fn merge(&mut self, key_index: usize, reader: usize, list: &'h [u64]) {
        let state = &mut self.versions.keys[key_index];
        let (key, longest) = (state.name, state.longest);
        if longest.starts_with(list) {
            return;
        }
        if list.starts_with(longest) {
            (state.longest, state.longest_reader) = (list, reader);
            return (longest.len()..list.len())
                .for_each(|at| self.extend(key_index, reader, list, at));
        }
        let position = list.iter().zip(longest).take_while(|(a, b)| a == b).count();
        if !std::mem::replace(&mut state.forked, true) {
            let readers = [state.longest_reader, reader];
            self.condemn(
                key_index,
                Violation::IncompatibleOrder {
                    readers,
                    key,
                    position,
                },
            );
        }
        for &element in &list[position..] {
            self.observe(key_index, reader, element);
        }
    }

    fn extend(&mut self, key_index: usize, reader: usize, list: &[u64], at: usize) {
        let (key, element) = (self.versions.keys[key_index].name, list[at]);
        let Some(index) = self.observe(key_index, reader, element) else {
            return;
        };
        self.versions.keys[key_index].order.push(index);
        let append = &mut self.versions.appends[index];
        let writer = append.writer;
        if std::mem::replace(&mut append.seen, true) {
            self.condemn(
                key_index,
                Violation::Duplicate {
                    reader,
                    key,
                    element,
                },
            );
        } else if append
            .previous
            .is_some_and(|previous| !list[..at].ends_with(&[previous]))
        {
            self.condemn(
                key_index,
                Violation::TornAppends {
                    reader,
                    writer,
                    key,
                    element,
                },
            );
        }
    }

    /// The append behind an element, whose writer now counts as committed, unless it cannot.
    fn observe(&mut self, key_index: usize, reader: usize, element: u64) -> Option<usize> {
        let key = self.versions.keys[key_index].name;
        let violation = match self.append_index.get(&(key, element)) {
            None => Violation::Phantom {
                reader,
                key,
                element,
            },
            Some(&index) => {
                let writer = self.versions.appends[index].writer;
                if self.history.transactions[writer].outcome != Outcome::Aborted {
                    if !std::mem::replace(&mut self.versions.committed[writer], true) {
                        self.pending.push(writer);
                    }
                    return Some(index);
                }
                Violation::AbortedRead {
                    reader,
                    writer,
                    key,
                    element,
                }
            }
        };
        if self.reported.insert((key, element)) {
            self.condemn(key_index, violation);
        }
        None
    }
}
