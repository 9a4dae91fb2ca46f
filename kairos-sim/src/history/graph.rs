//! The graph of who must precede whom.
//!
//! Node `n` is transaction `n`. After the transactions come *junctions*, which keep the graph
//! linear in size where each of many transactions precedes each of many others.

use std::collections::HashSet;

use petgraph::graph::{DiGraph, NodeIndex};

use super::versions::{Append, Key, Versions};
use super::{History, Outcome, Transaction, Violation};

pub(super) type Graph = DiGraph<(), Edge>;

/// A [`Dependency`](super::Dependency) in half the space: it holds the key's index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edge {
    WriteWrite(u32),
    WriteRead(u32),
    ReadWrite(u32),
    RealTime,
}

struct Builder<'a> {
    graph: Graph,
    transactions: &'a [Transaction],
    versions: &'a Versions<'a>,
    violations: &'a mut Vec<Violation>,
}

pub(super) fn build(
    history: &History,
    versions: &Versions<'_>,
    violations: &mut Vec<Violation>,
) -> Graph {
    let transactions = &history.transactions;
    let mut builder = Builder {
        graph: Graph::new(),
        transactions,
        versions,
        violations,
    };
    for _ in transactions {
        builder.add_node();
    }
    for (key, key_index) in versions.keys.iter().zip(0..).filter(|(key, _)| !key.broken) {
        builder.link_seen(key, key_index);
        builder.link_unseen(key, key_index);
    }
    builder.link_real_time();
    builder.graph
}

impl<'a> Builder<'a> {
    fn add_node(&mut self) -> usize {
        self.graph.add_node(()).index()
    }

    fn link(&mut self, from: usize, to: usize, edge: Edge) {
        if from != to {
            self.graph
                .add_edge(NodeIndex::new(from), NodeIndex::new(to), edge);
        }
    }

    /// The append that ends the key's first `length` elements.
    fn ending(&self, key: &Key<'_>, length: usize) -> Option<&'a Append> {
        key.order
            .get(length.checked_sub(1)?)
            .map(|&index| &self.versions.appends[index])
    }

    fn link_seen(&mut self, key: &Key<'_>, key_index: u32) {
        let appends = &self.versions.appends;
        for pair in key.order.windows(2) {
            self.link(
                appends[pair[0]].writer,
                appends[pair[1]].writer,
                Edge::WriteWrite(key_index),
            );
        }
        for read in &key.reads {
            let reader = read.reader;
            if let Some(&Append {
                writer,
                element,
                is_last,
                ..
            }) = self.ending(key, read.length)
            {
                if !is_last {
                    self.violations.push(Violation::IntermediateRead {
                        reader,
                        writer,
                        key: key.name,
                        element,
                    });
                    continue;
                }
                self.link(writer, reader, Edge::WriteRead(key_index));
            }
            if let Some(next) = self.ending(key, read.length + 1) {
                self.link(reader, next.writer, Edge::ReadWrite(key_index));
            }
        }
    }

    /// Committed appends that nobody saw come after everything that was seen, in unknown order.
    fn link_unseen(&mut self, key: &Key<'_>, key_index: u32) {
        let writers = self.unseen_writers(key);
        let Some(&any) = writers.first() else { return };
        let last = self.ending(key, key.order.len());
        let junction = if writers.len() == 1 {
            any
        } else {
            self.add_node()
        };
        for &writer in &writers {
            self.link(junction, writer, Edge::ReadWrite(key_index));
            if let Some(last) = last {
                self.link(last.writer, writer, Edge::WriteWrite(key_index));
            }
        }
        if last.is_some_and(|last| !last.is_last) {
            return;
        }
        // Through the junction, a reader that is also a writer would precede itself. The first
        // such gets edges of its own. Any second one closes a cycle with it: a lost update.
        let is_writer: HashSet<_> = writers.iter().collect();
        let mut first = None;
        for read in key
            .reads
            .iter()
            .filter(|read| read.length == key.order.len())
        {
            if !is_writer.contains(&read.reader) {
                self.link(read.reader, junction, Edge::ReadWrite(key_index));
            } else if let Some(first) = first {
                self.link(read.reader, first, Edge::ReadWrite(key_index));
            } else {
                first = Some(read.reader);
                writers
                    .iter()
                    .for_each(|&writer| self.link(read.reader, writer, Edge::ReadWrite(key_index)));
            }
        }
    }

    /// Leaves out, and reports, the appends that a later read proves lost.
    fn unseen_writers(&mut self, key: &Key<'_>) -> Vec<usize> {
        let (transactions, versions) = (self.transactions, self.versions);
        let readers = key.reads.iter().map(|read| read.reader);
        let latest = readers
            .filter(|&r| transactions[r].real_time)
            .max_by_key(|&r| transactions[r].start_ns);
        let mut writers = Vec::new();
        for &index in &key.appends {
            let Append {
                writer,
                element,
                seen,
                is_last,
                ..
            } = versions.appends[index];
            if seen || !is_last || !versions.committed[writer] {
                continue;
            }
            let missed = |&reader: &usize| {
                acknowledged_ns(&transactions[writer])
                    .is_some_and(|end_ns| end_ns < transactions[reader].start_ns)
            };
            match latest.filter(missed) {
                Some(reader) => self.violations.push(Violation::LostAppend {
                    writer,
                    reader,
                    key: key.name,
                    element,
                }),
                None => writers.push(writer),
            }
        }
        writers
    }

    /// Each acknowledgement is a junction on one chain, which a transaction leaves at its start.
    fn link_real_time(&mut self) {
        let mut ends = Vec::new();
        for (index, transaction) in self.transactions.iter().enumerate() {
            match acknowledged_ns(transaction) {
                Some(end_ns) if transaction.real_time => ends.push((end_ns, index)),
                None if transaction.outcome == Outcome::Committed => {
                    self.violations
                        .push(Violation::EndsBeforeStart { transaction: index });
                }
                _ => {}
            }
        }
        ends.sort_unstable();
        let chain = self.graph.node_count();
        for &(_, index) in &ends {
            let junction = self.add_node();
            self.link(index, junction, Edge::RealTime);
            if junction > chain {
                self.link(junction - 1, junction, Edge::RealTime);
            }
        }
        for (index, transaction) in self.transactions.iter().enumerate() {
            let ended = ends.partition_point(|&(end_ns, _)| end_ns < transaction.start_ns);
            if ended > 0 && transaction.real_time && self.versions.committed[index] {
                self.link(chain + ended - 1, index, Edge::RealTime);
            }
        }
    }
}

/// When the client learned of the commit. An unknown outcome has no such time.
fn acknowledged_ns(transaction: &Transaction) -> Option<u64> {
    let Transaction {
        outcome,
        start_ns,
        end_ns,
        ..
    } = *transaction;
    (outcome == Outcome::Committed && start_ns <= end_ns).then_some(end_ns)
}
