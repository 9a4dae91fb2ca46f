//! Messages between the replicas of one shard.

use serde::{Deserialize, Serialize};

use super::codec::{Item, List};
use super::log::{Logged, Part};
use crate::types::{Epoch, IdSet, Position, ShardId, Timestamp};

/// The state of one replica, as heartbeats carry it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The shard.
    pub shard: ShardId,
    /// The highest epoch that it has promised.
    pub epoch: Epoch,
    /// Whether it leads that epoch, or is about to.
    pub leading: bool,
    /// Whether it thinks that the shard needs a new primary.
    pub leaderless: bool,
    /// Whether it holds the shard's data.
    pub caught_up: bool,
    /// The end of all that it ever acknowledged, unless it has forgotten.
    pub last: Option<Position>,
    /// The last entry that it knows to be committed.
    pub commit: u64,
    /// Its watermark.
    pub watermark: Timestamp,
    /// Its `closed`.
    pub closed: Timestamp,
    /// The homes of the attempts that are staged there, and dated up to `closed`.
    pub awaited_homes: IdSet,
    /// How long the shard's entries have lately taken to commit, as far as it knows.
    pub replication_ns: u64,
    /// Whether its disk has stopped answering.
    pub stalled: bool,
    /// Whether it wants another replica to lead, because of its disk.
    pub resigning: bool,
    /// What its region can hold.
    pub capacity: Capacity,
    /// It keeps the tombstones above this while it writes a checkpoint.
    pub purge_limit: Option<Timestamp>,
}

impl Item<'_> for Report {}

/// How much of a region may be in use. Both parts grow with the region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Capacity {
    /// Past this, puts are refused.
    pub puts_bytes: usize,
    /// Past this, no more tombstones fit.
    pub deletes_bytes: usize,
}

/// Replication, elections and catching up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReplicaMessage<'a> {
    /// Log entries from the primary. With none it is a probe, which asks where the backup stands.
    Append(#[serde(borrow)] Append<'a>),
    /// A piece of the primary's state, for a backup that the log cannot bring up to date.
    Chunk(#[serde(borrow)] Chunk<'a>),
    /// Answers an append or a chunk.
    Ack(Ack),
    /// A candidate asks for a promise to refuse older epochs.
    Prepare {
        /// Echoed in the promise.
        nonce: u64,
    },
    /// Answers [`ReplicaMessage::Prepare`].
    Promise(Promise),
    /// A replica that has lost its memory asks for the epoch.
    Recovery(Recovery),
    /// Answers [`ReplicaMessage::Recovery`].
    RecoveryResponse {
        /// The question.
        question: Recovery,
        /// The sender's boot number, if it has lost its memory too.
        recovering: Option<u64>,
    },
}

/// A recovering replica's question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// Identifies its new life.
    pub boot: u64,
    /// Tells the questions of that life apart.
    pub nonce: u64,
}

/// A replica's word that it refuses older epochs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promise {
    /// From the message that it answers.
    pub nonce: u64,
    /// Identifies this life of the replica.
    pub boot: u64,
    /// Its [`Report::last`].
    pub last: Option<Position>,
}

/// A run of log entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append<'a> {
    /// How often the primary has gone back in its log for this backup.
    pub rewinds: u64,
    /// The entry before the first of these.
    pub previous: Position,
    /// Entries up to here are committed.
    pub commit: u64,
    /// Every replica holds the entries up to here.
    pub min_match_index: u64,
    /// Whether the answer should give the backup's capacity.
    pub wants_capacity: bool,
    /// The entries.
    #[serde(borrow)]
    pub entries: List<'a, Logged<'a>>,
}

/// A backup's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    /// From the message that it answers, so that the primary can ignore old answers.
    pub rewinds: u64,
    /// Identifies this life of the backup.
    pub boot: u64,
    /// What its region can hold, if the primary has asked.
    pub capacity: Option<Capacity>,
    /// Where it stands.
    pub progress: Progress,
}

/// Where a backup stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Progress {
    /// Its log matches the primary's up to this index, and counts toward a quorum.
    Matched(u64),
    /// Its log matches up to this index, but it does not have all the data yet.
    CatchingUp(u64),
    /// It needs the entries after this index.
    Rejected(u64),
    /// It needs the whole state.
    NeedsSnapshot,
    /// It has loaded the chunk with this sequence number.
    ChunkLoaded(u64),
    /// It needs the whole state, which did not fit the last time.
    OverCapacity,
}

/// One step of a snapshot's transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk<'a> {
    /// The count of rewinds when the transfer began.
    pub transfer: u64,
    /// The life of the backup for which it is meant.
    pub boot: u64,
    /// The committed entry at which the snapshot was taken.
    pub base: Position,
    /// Counts from zero.
    pub sequence: u64,
    /// The contents.
    #[serde(borrow)]
    pub part: Part<'a>,
}
