//! What clients ask of validators, and the answers.

use serde::{Deserialize, Serialize};

use super::codec::{Item, List};
use crate::types::{KeyHash, Timestamp, TxnId, ValidatorId, word};

/// The part of an attempt that concerns one validator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Validate<'a> {
    /// The validator.
    pub validator: ValidatorId,
    /// The attempt.
    pub txn: TxnId,
    /// The client's idea of the time, before any margin was added.
    pub clock: Timestamp,
    /// How much of the rest is its error bound.
    pub error_ns: u64,
    /// That of the transaction's reservation, if it has one.
    pub priority: Option<TxnId>,
    /// The keys read.
    #[serde(borrow)]
    pub reads: List<'a, Read>,
    /// The keys to be written.
    #[serde(borrow)]
    pub writes: List<'a, KeyHash>,
}

/// A key that was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    /// The key.
    pub hash: KeyHash,
    /// No other write to it is dated after the version read and up to this.
    pub fresh: Timestamp,
}

/// A validator's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict<'a> {
    /// The reads hold at the timestamp, and the writes are prepared.
    Valid,
    /// Nothing was noted.
    Refused {
        /// The reads that do not hold, or are not known to.
        #[serde(borrow)]
        conflicts: List<'a, ReadConflict>,
        /// The writes need a timestamp above this.
        above: Timestamp,
        /// How long after their timestamp they came, if a listing had closed it. Otherwise zero.
        late_ns: u64,
    },
    /// The timestamp is too far ahead of the cluster's time, given here.
    Early(TimeSample),
    /// This site cannot validate those keys now.
    Unavailable,
    /// An older transaction has reserved a key that this one writes. Nothing was noted.
    Reserved,
}

/// The keys of one validator that a transaction which keeps losing expects to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reserve<'a> {
    /// The validator.
    pub validator: ValidatorId,
    /// Names the reservation. It is dated at the transaction's first loss, and the lowest goes
    /// first.
    pub priority: TxnId,
    /// Echoed in the reply. A higher one replaces the keys, and an equal one renews them.
    pub token: u64,
    /// The keys that it reads.
    #[serde(borrow)]
    pub reads: List<'a, KeyHash>,
    /// The keys that it writes.
    #[serde(borrow)]
    pub writes: List<'a, KeyHash>,
}

/// Why a read was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReadConflict {
    /// A later write has committed.
    Stale(KeyHash),
    /// A later write is being committed.
    Contended(KeyHash),
    /// The validator cannot rule out a write up to this time. The shard can.
    Unproven(KeyHash, Timestamp),
}

/// The cluster's time at a site, read after the request arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeSample {
    /// The time.
    pub time: Timestamp,
    /// False while the site has just started, and its time may be far behind the clocks.
    pub is_settled: bool,
}

/// The keys of one validator that some transactions are about to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EarlyValidate<'a> {
    /// The validator.
    pub validator: ValidatorId,
    /// Echoed in the reply.
    #[serde(with = "word")]
    pub batch: u64,
    /// From now on, writes to these keys must be dated after this.
    pub ts: Timestamp,
    /// The client's idea of the time.
    pub clock: Timestamp,
    /// Its error bound, which it has added to that.
    pub error_ns: u64,
    /// How many transactions the keys belong to. It is only counted.
    pub transactions: u16,
    /// The keys.
    #[serde(borrow)]
    pub keys: List<'a, KeyHash>,
}

/// A place in the sequence of the writes that a validator has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteCursor {
    /// Tells one holder's term from every other.
    #[serde(with = "word")]
    pub term: u64,
    /// How many writes come before it.
    pub count: u64,
}

/// A request for the writes that a validator has passed since it was last asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListWrites {
    /// The validator.
    pub validator: ValidatorId,
    /// Echoed in the reply.
    pub serial: u64,
    /// The end of the last listing.
    pub since: WriteCursor,
}

/// The writes that a validator has passed lately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing<'a> {
    /// The validator.
    pub validator: ValidatorId,
    /// From the request.
    pub serial: u64,
    /// The writes since the cursor that was given, if the validator still has them all.
    #[serde(borrow)]
    pub writes: List<'a, PassedWrite>,
    /// If it has not, a time that no write which has passed is later than.
    pub unlisted: Option<Timestamp>,
    /// Where the next listing starts.
    pub end: WriteCursor,
    /// No further write will pass that is dated at or below this.
    pub closed: Timestamp,
}

/// A write that a validator has passed. It may or may not commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PassedWrite {
    /// The key.
    pub hash: KeyHash,
    /// Its timestamp.
    pub ts: Timestamp,
}

impl Item<'_> for KeyHash {
    const FIXED_BYTES: Option<usize> = Some(8);
}

impl Item<'_> for Timestamp {
    const FIXED_BYTES: Option<usize> = Some(8);
}

impl Item<'_> for Read {
    const FIXED_BYTES: Option<usize> = Some(16);
}

impl Item<'_> for PassedWrite {
    const FIXED_BYTES: Option<usize> = Some(16);
}

impl Item<'_> for ReadConflict {}
