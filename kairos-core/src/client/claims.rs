//! What a transaction remembers from run to run, and what it has asked servers to keep for it.

use crate::types::{IdSet, KeyHash, ShardId, Timestamp, TxnId};
use crate::wire::Cursor;

/// The conflicts and refusals that a transaction has met. Only `count` is valid before the first.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Losses {
    pub count: u32,
    /// When the first was, by the monotonic clock and by the cluster's.
    pub since_ns: u64,
    pub since: Timestamp,
    /// Whether any run that lost had written.
    pub has_written: bool,
    /// Whether a run has lost its snapshot, as the next might too.
    pub has_lost_snapshot: bool,
    /// The shards that they read.
    pub shards: IdSet,
}

#[derive(Debug)]
pub(super) struct Reservation {
    pub priority: TxnId,
    /// That of the latest request.
    pub token: u64,
    /// Sorted.
    pub reads: Vec<KeyHash>,
    pub writes: Vec<KeyHash>,
    pub validators: IdSet,
    /// Those at which its turn has yet to come.
    pub waiting: IdSet,
    pub renew_ns: u64,
}

#[derive(Debug, Default)]
pub(super) struct Pin {
    /// Its timestamp is the snapshot's.
    pub id: TxnId,
    /// How far that was ahead, beyond the least.
    pub lead_ns: u64,
    /// Whether that allowed for a known clock error.
    pub bounded: bool,
    /// The shards that are asked to hold it.
    pub shards: IdSet,
    /// Those that have yet to say that they do.
    pub unanswered: IdSet,
    pub renew_ns: u64,
    pub page: Paging,
}

/// Where a listing of keys goes on. The default is its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bookmark {
    pub(super) shard: ShardId,
    pub(super) cursor: Option<Cursor>,
}

/// The page that a snapshot is fetching, or fetched last.
#[derive(Debug, Default)]
pub(super) struct Paging {
    pub prefix: Vec<u8>,
    pub with_values: bool,
    pub is_short: bool,
    pub from: Bookmark,
    pub token: u64,
    pub sent_ns: u64,
    /// The encoded keys.
    pub keys: Vec<u8>,
    pub next: Option<Bookmark>,
    /// The shard's latest write, as the last page gave it.
    pub newest: Timestamp,
    /// How long the last page took, if the shard was being written meanwhile. Otherwise zero.
    pub contended_ns: u64,
}
