//! What clients did and saw.

use std::fmt;
use std::io::{self, BufRead, BufWriter, Write};

use serde::{Deserialize, Serialize};

/// The transactions of one run, in any order. Every list starts empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// Reports call the transaction at index 5 `T5`.
    pub transactions: Vec<Transaction>,
}

/// One attempt at a transaction. A retry is another, with new elements.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    /// Who ran it. It appears in reports, and implies no order.
    pub client: u32,
    /// When it began, on the one true clock of the run, and not a clock under test.
    pub start_ns: u64,
    /// When the client learned the outcome. Ignored unless it committed.
    pub end_ns: u64,
    /// What the client was told.
    pub outcome: Outcome,
    /// Whether real-time order binds it: false for bounded staleness, or clocks out of bounds.
    pub real_time: bool,
    /// Its operations, in order.
    pub ops: Vec<Op>,
}

/// What a client was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It took effect.
    Committed,
    /// It had no effect.
    Aborted,
    /// It may take effect, at any time after its start.
    Unknown,
}

/// One step of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    /// Adds to the end of a list.
    Append {
        /// The list's key.
        key: u64,
        /// A number that no other append to this key uses.
        element: u64,
    },
    /// Reads a whole list.
    Read {
        /// The list's key.
        key: u64,
        /// What it held, with this transaction's earlier appends. An absent key is empty.
        list: Vec<u64>,
    },
}

impl Op {
    pub(super) fn key(&self) -> u64 {
        match *self {
            Self::Append { key, .. } | Self::Read { key, .. } => key,
        }
    }
}

impl History {
    /// Writes one JSON object a line. The files of several clients can be concatenated.
    pub fn write_json_lines(&self, writer: impl Write) -> io::Result<()> {
        let mut writer = BufWriter::new(writer);
        for transaction in &self.transactions {
            serde_json::to_writer(&mut writer, transaction)?;
            writer.write_all(b"\n")?;
        }
        writer.flush()
    }

    /// Reads what [`write_json_lines`](Self::write_json_lines) wrote. An error names its line.
    pub fn read_json_lines(reader: impl BufRead) -> io::Result<Self> {
        let mut transactions = Vec::new();
        for (line, number) in reader.lines().zip(1u64..) {
            let line = line
                .map_err(|cause| io::Error::new(cause.kind(), format!("line {number}: {cause}")))?;
            let line = line.trim_start_matches('\u{feff}').trim();
            if line.is_empty() {
                continue;
            }
            transactions.push(serde_json::from_str(line).map_err(|cause| {
                let cause = cause
                    .to_string()
                    .replace(" at line 1 column ", " at column ");
                io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("line {number} is not a transaction: {cause}"),
                )
            })?);
        }
        Ok(Self { transactions })
    }
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            client,
            start_ns,
            end_ns,
            outcome,
            ..
        } = self;
        let unbound = if self.real_time {
            ""
        } else {
            ", not bound by real time"
        };
        write!(
            f,
            "client {client}, {start_ns} to {end_ns} ns, {outcome:?}{unbound}:"
        )?;
        self.ops.iter().try_for_each(|op| write!(f, " {op}"))
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Append { key, element } => write!(f, "append({key}, {element})"),
            Self::Read { key, list } => match list.as_slice() {
                [earlier @ .., a, b, c] if earlier.len() > 3 => {
                    write!(f, "read({key}) = [({} more), {a}, {b}, {c}]", earlier.len())
                }
                _ => write!(f, "read({key}) = {list:?}"),
            },
        }
    }
}
