//! Messages between sites, and the entries of a shard's log.

use serde::{Deserialize, Serialize};

use super::{Bytes, Item, List, Resolve, Write};
use crate::routes::{Holder, Route};
use crate::types::{Epoch, IdSet, Position, ShardId, SiteId, Timestamp, TxnId, ValidatorId};

/// What one site says to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PeerMessage<'a> {
    /// Says that the sender is alive, and what it knows.
    Heartbeat {
        /// The sender's own clock, if it trusts it.
        clock: Option<Timestamp>,
        /// The cluster's time at the sender.
        time: Timestamp,
        /// Who holds the roles.
        #[serde(borrow)]
        routes: List<'a, Route>,
        /// The state of the sender's replicas.
        #[serde(borrow)]
        reports: List<'a, Report>,
    },
    /// From one replica of a shard to another.
    Replica {
        /// The shard.
        shard: ShardId,
        /// The highest epoch that the sender has promised.
        epoch: Epoch,
        /// The message.
        #[serde(borrow)]
        message: ReplicaMessage<'a>,
    },
    /// A shard left with a staged attempt asks its home to settle it.
    Inquire {
        /// The home.
        home: ShardId,
        /// The shard that asks.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
    },
    /// Answers [`PeerMessage::Inquire`].
    Resolve(Resolve),
    /// A validator asks its grantor for its role, or for a higher ceiling.
    Petition(Petition),
    /// Answers [`PeerMessage::Petition`] with the grant as it stands, whoever holds it.
    Granted(ValidatorId, Grant),
    /// One of the four messages above, by way of a third site, because its sender does not hear
    /// from its destination.
    Relay {
        /// The site that wrote it.
        from: SiteId,
        /// The site that it is for.
        to: SiteId,
        /// The encoded message.
        #[serde(borrow)]
        message: Bytes<'a>,
    },
}

/// The state of one replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The shard.
    pub shard: ShardId,
    /// The highest epoch that it has promised.
    pub epoch: Epoch,
    /// Whether it leads that epoch, or is about to.
    pub leading: bool,
    /// Whether it thinks that the shard needs a new primary.
    pub orphaned: bool,
    /// Whether it holds the shard's data, as opposed to catching up.
    pub whole: bool,
    /// The end of all that it ever acknowledged, unless it has forgotten.
    pub vouch: Option<Position>,
    /// Its watermark.
    pub watermark: Timestamp,
    /// Whether its disk has stopped answering.
    pub stalled: bool,
    /// What its region can hold.
    pub room: Room,
    /// It keeps the tombstones above this while it writes a snapshot.
    pub purge_limit: Option<Timestamp>,
}

/// How much of a region may be in use. Both parts grow with the region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Room {
    /// Past this, puts are refused.
    pub puts_bytes: usize,
    /// Past this, no more tombstones fit.
    pub deletes_bytes: usize,
}

/// Replication, elections and catching up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReplicaMessage<'a> {
    /// Log entries from the primary. With none, it asks where the backup stands.
    Append(#[serde(borrow)] Append<'a>),
    /// A piece of the primary's state, for a backup that the log cannot bring up to date.
    Chunk(#[serde(borrow)] Chunk<'a>),
    /// Answers an append or a chunk.
    Ack {
        /// From the message that it answers.
        round: u64,
        /// Identifies this life of the backup.
        boot: u64,
        /// Where the backup stands.
        progress: Progress,
    },
    /// A candidate asks for a promise to refuse older epochs.
    Seal,
    /// That promise, with the sender's [`Report::vouch`].
    Sealed(Option<Position>),
    /// A replica that lost its memory asks for the epoch, giving its boot number.
    Probe(u64),
    /// Answers a probe.
    Probed(u64),
}

/// A run of log entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append<'a> {
    /// Rises whenever the primary rewinds, so that it can ignore answers from before.
    pub round: u64,
    /// The entry before the first of these.
    pub previous: Position,
    /// Entries up to here are committed.
    pub commit: u64,
    /// Every replica holds the entries up to here.
    pub everywhere: u64,
    /// The entries.
    #[serde(borrow)]
    pub entries: List<'a, Logged<'a>>,
}

/// Where a backup stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Progress {
    /// Its log matches the primary's up to this index, and counts toward a quorum.
    Holds(u64),
    /// Its log matches up to this index, but it is still catching up.
    Follows(u64),
    /// It needs the entries after this index.
    Lacks(u64),
    /// It needs the whole state.
    Blank,
    /// It has taken the chunk with this sequence number.
    Took(u64),
    /// It needs the whole state, which did not fit the last time.
    NoRoom,
}

/// One step of a state transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk<'a> {
    /// The round in which the transfer began.
    pub transfer: u64,
    /// The life of the backup for which it is meant.
    pub boot: u64,
    /// Counts from zero.
    pub sequence: u64,
    /// The contents.
    #[serde(borrow)]
    pub part: Part<'a>,
}

/// The parts of a snapshot, in the order in which they come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part<'a> {
    /// A slice of the encoded ledger.
    Ledger(#[serde(borrow)] Bytes<'a>),
    /// The ledger is complete, and was taken at this position. The log resumes from there.
    Base(Position),
    /// Records, each at least as new as the base.
    Records(#[serde(borrow)] List<'a, Stored<'a>>),
    /// The state is whole once the log has reached this index.
    End(u64),
}

/// A record as a snapshot carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored<'a> {
    /// The key, and its value unless this is a tombstone.
    #[serde(borrow)]
    pub write: Write<'a>,
    /// When it was written.
    pub version: Timestamp,
    /// The mean gap between writes to the key.
    pub write_gap_ns: u64,
}

/// A request for a validator's role or ceiling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Petition {
    /// The validator.
    pub validator: ValidatorId,
    /// The site that asks.
    pub site: SiteId,
    /// Identifies one validator's memory: a new one never reuses it.
    pub nonce: u64,
    /// The generation that the sender means to succeed.
    pub succeeds: u64,
    /// The ceiling wanted.
    pub ceiling: Timestamp,
}

/// The right to validate timestamps above `floor` and up to `ceiling`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Who has it.
    pub holder: Holder,
    /// The holder's [`Petition::nonce`].
    pub nonce: u64,
    /// The predecessor's last ceiling.
    pub floor: Timestamp,
    /// The highest timestamp that the holder may accept.
    pub ceiling: Timestamp,
}

/// An entry with the epoch in which it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logged<'a> {
    /// The epoch.
    pub epoch: Epoch,
    /// The entry.
    #[serde(borrow)]
    pub entry: Entry<'a>,
}

/// A step of a shard's state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry<'a> {
    /// A new primary's first entry.
    Begin,
    /// From here on, nothing is staged or decided at or below this timestamp.
    Close(Timestamp),
    /// See [`super::Request::Stage`].
    Stage {
        /// The attempt.
        txn: TxnId,
        /// The shard that will decide.
        home: ShardId,
        /// The writes.
        #[serde(borrow)]
        writes: List<'a, Write<'a>>,
    },
    /// See [`super::Request::Decide`].
    Decide {
        /// The attempt.
        txn: TxnId,
        /// The shards at which it is staged.
        participants: IdSet,
        /// The home's own writes.
        #[serde(borrow)]
        writes: List<'a, Write<'a>>,
    },
    /// The home aborts an attempt, unless it has committed.
    Abort(TxnId),
    /// Applies or drops a staged attempt.
    Resolve {
        /// The attempt.
        txn: TxnId,
        /// Whether it committed.
        committed: bool,
    },
    /// Renews or hands over a validator's grant.
    Petition(Petition),
    /// Drops the records up to `horizon` that no participant can still ask about.
    Forget {
        /// The new record horizon.
        horizon: Timestamp,
        /// Every shard's watermark.
        #[serde(borrow)]
        watermarks: List<'a, Timestamp>,
    },
}

impl Item<'_> for Report {}
impl<'a> Item<'a> for Logged<'a> {}

impl<'a> Item<'a> for Stored<'a> {
    fn is_valid(&self) -> bool {
        self.write.is_valid()
    }
}
