//! The entries of a shard's log, and the parts of its snapshots.
//!
//! Journals hold these, so their encoding is part of the format on disk and must not change.

use serde::{Deserialize, Serialize};

use super::codec::{Bytes, Item, List};
use super::route::Holder;
use super::write::Write;
use crate::types::{
    Epoch, IdSet, KeyHash, Position, ShardId, SiteId, Timestamp, TxnId, ValidatorId,
};

/// The parts of a snapshot, in the order in which they come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part<'a> {
    /// A slice of the encoded transaction table.
    TxnTable(#[serde(borrow)] Bytes<'a>),
    /// The transaction table is complete, and was taken at this position. The log resumes from
    /// there.
    Base(Position),
    /// Records, each at least as new as the base.
    Records(#[serde(borrow)] List<'a, Stored<'a>>),
    /// The replica has caught up once the log has reached this index.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GrantRequest {
    /// The validator.
    pub validator: ValidatorId,
    /// The site that asks.
    pub site: SiteId,
    /// Identifies one validator's memory: a new one never reuses it.
    pub nonce: u64,
    /// The term that the sender means to succeed.
    pub succeeds: u64,
    /// The ceiling wanted.
    pub ceiling: Timestamp,
}

/// The right to validate timestamps above `floor` and up to `ceiling`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Who has it.
    pub holder: Holder,
    /// The holder's [`GrantRequest::nonce`].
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
        /// The home's own writes, unless they are staged there.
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
    GrantRequest(GrantRequest),
    /// What format 1 has in place of [`Entry::Sweep`]. It keeps nothing for clients.
    Forget {
        /// Up to here, the lack of a decision does not mean an abort.
        horizon: Timestamp,
        /// Every shard's watermark.
        #[serde(borrow)]
        watermarks: List<'a, Timestamp>,
    },
    /// Drops old decisions.
    Sweep(#[serde(borrow)] Sweep<'a>),
    /// See [`super::Request::Intend`].
    Intend {
        /// The attempt.
        txn: TxnId,
        /// The shard that will decide.
        home: ShardId,
        /// The keys that will be written.
        #[serde(borrow)]
        keys: List<'a, KeyHash>,
    },
    /// See [`super::Request::Piece`].
    Piece {
        /// The attempt.
        txn: TxnId,
        /// Tells the attempt's pieces apart.
        number: u8,
        /// The writes.
        #[serde(borrow)]
        writes: List<'a, Write<'a>>,
    },
    /// See [`super::Request::Pin`].
    Pin {
        /// Its timestamp and its name.
        pin: TxnId,
        /// It ends when `closed` reaches this.
        until: Timestamp,
    },
    /// Ends a pin.
    Unpin(TxnId),
}

/// Which decisions a home no longer needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sweep<'a> {
    /// Later ones all stay.
    pub up_to: Timestamp,
    /// By shard: no attempt with this home and dated up to that is staged there, or ever will be.
    #[serde(borrow)]
    pub watermarks: List<'a, Timestamp>,
    /// What clients have heard.
    #[serde(borrow)]
    pub acknowledgements: List<'a, Acknowledgement>,
    /// How many commits are kept for clients that may not have heard of them.
    pub unclaimed_max: u32,
}

/// A client's word that it knows how its attempts at one home have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acknowledgement {
    /// Their [`TxnId::client`].
    pub client: u64,
    /// It speaks for those whose [`TxnId::attempt`] is less than this.
    pub below: u64,
}

impl Item<'_> for Acknowledgement {}

impl<'a> Item<'a> for Logged<'a> {}

impl<'a> Item<'a> for Stored<'a> {
    fn is_valid(&self) -> bool {
        self.write.is_valid()
    }
}
