//! What clients ask of a shard's past, and the answers.

use serde::{Deserialize, Serialize};

use super::codec::{Bytes, List};
use super::write::Write;
use crate::types::{ShardId, Timestamp};

/// A shard's answer to a request for a pin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pinned {
    /// It keeps what every key held at the pin's timestamp.
    Held,
    /// It already has a write with this later timestamp.
    Late(Timestamp),
    /// This site cannot take the pin now, or it is dated too far ahead.
    Unavailable,
}

/// A place in an order of a shard's keys that is the same on every replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// How many low bits of a hash chose a group of buckets when the scan started.
    pub(crate) bits: u8,
    pub(crate) position: u64,
}

/// A request for one page of a shard's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scan<'a> {
    /// The shard.
    pub shard: ShardId,
    /// Echoed in the reply.
    pub token: u64,
    /// The timestamp at which the keys are listed.
    pub at: Timestamp,
    /// `None` for the first page.
    pub cursor: Option<Cursor>,
    /// What the keys begin with.
    #[serde(borrow)]
    pub prefix: Bytes<'a>,
    /// Whether their values are wanted too.
    pub with_values: bool,
    /// Whether the page should be short, since writers are waiting behind it.
    pub is_short: bool,
}

/// The answer to a [`Scan`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Page<'a> {
    /// Some of the keys, or none.
    Keys {
        /// Each with its value, if that was wanted.
        #[serde(borrow)]
        keys: List<'a, Write<'a>>,
        /// `None` at the end.
        next: Option<Cursor>,
        /// The latest write that the shard has applied. It shows whether writers are at work.
        newest: Timestamp,
    },
    /// A staged write may yet change them. This is its home.
    Blocked(ShardId),
    /// The shard no longer has what it held at the timestamp.
    Lost,
    /// This site does not serve the shard, or has yet to close the timestamp.
    Unavailable,
}
