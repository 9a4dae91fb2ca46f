//! What can be wrong with a history, in words.

use std::fmt;

use super::History;

/// Something that no serial order explains. Transactions are named by their index in the history.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Violation {
    /// Each step's transaction must precede the next one's, and the last the first. Without a
    /// real-time step the history is not serializable; with one, it is not strictly so.
    #[error("{}", describe_cycle(.steps))]
    Cycle { steps: Vec<Step> },
    /// `reader` saw an element of `writer`, which aborted.
    #[error("aborted read: T{reader} saw {element} in key {key}, but T{writer} aborted")]
    AbortedRead {
        reader: usize,
        writer: usize,
        key: u64,
        element: u64,
    },
    /// `reader` saw a list end at `element`, though `writer` went on to append more.
    #[error(
        "intermediate read: T{reader} saw key {key} end at {element}, midway through T{writer}"
    )]
    IntermediateRead {
        reader: usize,
        writer: usize,
        key: u64,
        element: u64,
    },
    /// `reader` saw an element twice in one list.
    #[error("duplicate: T{reader} saw {element} twice in key {key}")]
    Duplicate {
        reader: usize,
        key: u64,
        element: u64,
    },
    /// `reader` saw an element that nobody appended to that key.
    #[error("phantom: T{reader} saw {element} in key {key}, and nobody appended it")]
    Phantom {
        reader: usize,
        key: u64,
        element: u64,
    },
    /// Two reads of a key differ at `position`, so neither is a prefix of the other.
    #[error("incompatible orders: T{} and T{} saw different elements at position {position} of key {key}", .readers[0], .readers[1])]
    IncompatibleOrder {
        readers: [usize; 2],
        key: u64,
        position: usize,
    },
    /// `reader` saw `element` without the one that `writer` appended just before it in its place.
    #[error(
        "torn appends: T{reader} saw {element} in key {key}, but not right after T{writer}'s previous append"
    )]
    TornAppends {
        reader: usize,
        writer: usize,
        key: u64,
        element: u64,
    },
    /// A read disagrees with the transaction's own reads or appends of that key.
    #[error(
        "internal inconsistency: T{transaction}'s read of key {key} disagrees with its own operations"
    )]
    Internal { transaction: usize, key: u64 },
    /// Nobody ever saw an acknowledged append, not even `reader`, which began later and is bound
    /// by real time. Durability rests on no clock, so `writer` need not be bound.
    #[error(
        "lost append: T{writer} committed {element} to key {key}, and the later T{reader} did not see it"
    )]
    LostAppend {
        writer: usize,
        reader: usize,
        key: u64,
        element: u64,
    },
    /// The recording is at fault: two appends to a key use one element.
    #[error("bad recording: T{} and T{} both append {element} to key {key}; give every attempt new elements", .writers[0], .writers[1])]
    ReusedElement {
        writers: [usize; 2],
        key: u64,
        element: u64,
    },
    /// The recording is at fault: a committed transaction ends before it starts.
    #[error("bad recording: T{transaction} ends before it starts; use one monotonic clock")]
    EndsBeforeStart { transaction: usize },
}

/// Why one transaction must precede another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The earlier transaction.
    pub from: usize,
    /// The later transaction.
    pub to: usize,
    /// The reason.
    pub dependency: Dependency,
}

/// A reason for an order, with the key that shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

fn describe_cycle(steps: &[Step]) -> String {
    let timed = steps
        .iter()
        .any(|step| step.dependency == Dependency::RealTime);
    let steps: Vec<_> = steps.iter().map(Step::to_string).collect();
    let strictly = if timed { "strictly " } else { "" };
    format!("not {strictly}serializable: {}", steps.join("; "))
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
