//! What a durable replica keeps on disk, and how it is laid out in files.
//!
//! A journal is one stream of items, cut into numbered files. A file that begins with a
//! snapshot becomes the *base* once the snapshot is complete, and the files before it can go.
//! Entries go on being written between the snapshot's parts. `docs/durability.md` has the format.

mod file;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub(crate) use file::Reader;
pub use file::{FORMAT, Fault, Framer, Source, Trouble};

use crate::types::{Epoch, Position, ShardId};
use crate::wire::{Item, List, Logged, Part, encode};

/// The encoding of these, and of all that they hold, is format 1 and must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum JournalItem<'a> {
    /// Stands in for the snapshot of a shard that has just been bootstrapped.
    Birth,
    /// The log in this file does not continue that of the files before it.
    Discontinuity,
    /// The replica refuses older epochs.
    Promise(Epoch),
    /// Entries, which replace any that they conflict with.
    Entries {
        previous: Position,
        commit: u64,
        #[serde(borrow)]
        entries: List<'a, Logged<'a>>,
    },
    Snapshot(#[serde(borrow)] Part<'a>),
}

impl<'a> Item<'a> for JournalItem<'a> {}

/// Items that the host must write as one frame and sync, and then hand back. A replica has
/// one batch out at a time, so all that it writes meanwhile shares the next sync.
#[derive(Debug)]
pub struct Batch {
    /// The replica's shard.
    pub shard: ShardId,
    /// Whether it must go into a new file.
    pub opens: bool,
    /// Whether it makes its file the base. That too must be on disk before it is handed back.
    pub completes: bool,
    /// The items.
    pub bytes: Vec<u8>,
}

impl Batch {
    /// What a founder writes before it takes part in its cluster.
    pub fn birth(shard: ShardId) -> Self {
        let mut bytes = Vec::new();
        encode(&JournalItem::Birth, &mut bytes);
        Self {
            shard,
            opens: true,
            completes: true,
            bytes,
        }
    }
}
