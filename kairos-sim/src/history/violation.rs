//! What can be wrong with a history, in words.

use std::fmt;

use serde::Serialize;

use super::History;

/// Something that no serial order explains. Transactions are named by their index in the history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Violation {
    /// Each step's transaction must precede the next one's, and the last the first. Without a
    /// real-time step the history is not serializable; with one, it is not strictly so.
    Cycle { steps: Vec<Step> },
    /// `reader` saw an element of `writer`, which aborted.
    AbortedRead {
        reader: usize,
        writer: usize,
        key: u64,
        element: u64,
    },
    /// `reader` saw a list end at `element`, though `writer` went on to append more.
    IntermediateRead {
        reader: usize,
        writer: usize,
        key: u64,
        element: u64,
    },
    /// `reader` saw an element twice in one list.
    Duplicate {
        reader: usize,
        key: u64,
        element: u64,
    },
    /// `reader` saw an element that nobody appended to that key.
    Phantom {
        reader: usize,
        key: u64,
        element: u64,
    },
    /// Two reads of a key differ at `position`, so neither is a prefix of the other.
    IncompatibleOrder {
        readers: [usize; 2],
        key: u64,
        position: usize,
    },
    /// `reader` saw `element` without the one that `writer` appended just before it in its place.
    TornAppends {
        reader: usize,
        writer: usize,
        key: u64,
        element: u64,
    },
    /// A read disagrees with the transaction's own reads or appends of that key.
    Internal { transaction: usize, key: u64 },
    /// Nobody ever saw an acknowledged append, not even `reader`, which began later and is bound
    /// by real time. Durability rests on no clock, so `writer` need not be bound.
    LostAppend {
        writer: usize,
        reader: usize,
        key: u64,
        element: u64,
    },
    /// The recording is at fault: two appends to a key use one element.
    ReusedElement {
        writers: [usize; 2],
        key: u64,
        element: u64,
    },
    /// The recording is at fault: a committed transaction ends before it starts.
    EndsBeforeStart { transaction: usize },
}

/// Why one transaction must precede another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Step {
    /// The earlier transaction.
    pub from: usize,
    /// The later transaction.
    pub to: usize,
    /// The reason.
    pub dependency: Dependency,
}

/// A reason for an order, with the key that shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Dependency {
    /// The earlier one appended first.
    WriteWrite(u64),
    /// The later one read the earlier one's append.
    WriteRead(u64),
    /// The earlier one read the list without the later one's append.
    ReadWrite(u64),
    /// The earlier one ended before the later one began.
    RealTime,
}

impl Violation {
    /// The violation, and below it each transaction that takes part.
    pub fn explain(&self, history: &History) -> String {
        let mut involved = match *self {
            Self::Cycle { ref steps } => steps.iter().map(|step| step.from).collect(),
            Self::AbortedRead { reader, writer, .. }
            | Self::IntermediateRead { reader, writer, .. }
            | Self::TornAppends { reader, writer, .. }
            | Self::LostAppend { reader, writer, .. } => vec![writer, reader],
            Self::Duplicate { reader, .. } | Self::Phantom { reader, .. } => vec![reader],
            Self::IncompatibleOrder { readers: pair, .. }
            | Self::ReusedElement { writers: pair, .. } => pair.to_vec(),
            Self::Internal { transaction, .. } | Self::EndsBeforeStart { transaction } => {
                vec![transaction]
            }
        };
        involved.dedup();
        let describe = |index: usize| {
            Some(format!(
                "\n  T{index}: {}",
                history.transactions.get(index)?
            ))
        };
        format!(
            "{self}{}",
            involved
                .into_iter()
                .filter_map(describe)
                .collect::<String>()
        )
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cycle { steps } => {
                let timed = steps
                    .iter()
                    .any(|step| step.dependency == Dependency::RealTime);
                let steps: Vec<_> = steps.iter().map(Step::to_string).collect();
                write!(
                    f,
                    "not {}serializable: {}",
                    if timed { "strictly " } else { "" },
                    steps.join("; ")
                )
            }
            Self::AbortedRead {
                reader,
                writer,
                key,
                element,
            } => {
                write!(
                    f,
                    "aborted read: T{reader} saw {element} in key {key}, but T{writer} aborted"
                )
            }
            Self::IntermediateRead {
                reader,
                writer,
                key,
                element,
            } => {
                write!(
                    f,
                    "intermediate read: T{reader} saw key {key} end at {element}, midway through T{writer}"
                )
            }
            Self::Duplicate {
                reader,
                key,
                element,
            } => {
                write!(f, "duplicate: T{reader} saw {element} twice in key {key}")
            }
            Self::Phantom {
                reader,
                key,
                element,
            } => {
                write!(
                    f,
                    "phantom: T{reader} saw {element} in key {key}, and nobody appended it"
                )
            }
            Self::IncompatibleOrder {
                readers: [a, b],
                key,
                position,
            } => {
                write!(
                    f,
                    "incompatible orders: T{a} and T{b} saw different elements at position {position} of key {key}"
                )
            }
            Self::TornAppends {
                reader,
                writer,
                key,
                element,
            } => {
                write!(
                    f,
                    "torn appends: T{reader} saw {element} in key {key}, but not right after T{writer}'s previous append"
                )
            }
            Self::Internal { transaction, key } => {
                write!(
                    f,
                    "internal inconsistency: T{transaction}'s read of key {key} disagrees with its own operations"
                )
            }
            Self::LostAppend {
                writer,
                reader,
                key,
                element,
            } => {
                write!(
                    f,
                    "lost append: T{writer} committed {element} to key {key}, and the later T{reader} did not see it"
                )
            }
            Self::ReusedElement {
                writers: [a, b],
                key,
                element,
            } => {
                write!(
                    f,
                    "bad recording: T{a} and T{b} both append {element} to key {key}; give every attempt new elements"
                )
            }
            Self::EndsBeforeStart { transaction } => {
                write!(
                    f,
                    "bad recording: T{transaction} ends before it starts; use one monotonic clock"
                )
            }
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            from,
            to,
            dependency,
        } = self;
        match dependency {
            Dependency::WriteWrite(key) => write!(f, "T{from} appended to key {key} before T{to}"),
            Dependency::WriteRead(key) => {
                write!(f, "T{from}'s append to key {key} was read by T{to}")
            }
            Dependency::ReadWrite(key) => {
                write!(f, "T{from} read key {key} without T{to}'s append")
            }
            Dependency::RealTime => write!(f, "T{from} ended before T{to} began"),
        }
    }
}
