//! Messages between a client and a site.

use serde::{Deserialize, Serialize};

use super::codec::{Bytes, Item, List};
use super::history::{Page, Pinned, Scan};
use super::log::Acknowledgement;
use super::route::Route;
use super::validation::{
    EarlyValidate, ListWrites, Listing, Reserve, TimeSample, Validate, Verdict,
};
use super::write::Write;
use crate::reference::Agreement;
use crate::types::{Epoch, IdSet, KeyHash, ShardId, Timestamp, TxnId, ValidatorId, word};

/// What a client asks of a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request<'a> {
    /// Asks for routes, watermarks and the time, and keeps the watermarks moving. It says what the
    /// client takes the nodes' clocks to follow.
    Ping(Ping, Agreement),
    /// Reads a key through the server.
    Get(#[serde(borrow)] Get<'a>),
    /// Asks a validator for its verdict.
    Validate(#[serde(borrow)] Validate<'a>),
    /// Tells a validator how an attempt with writes ended.
    Release {
        /// The validator.
        validator: ValidatorId,
        /// The attempt.
        txn: TxnId,
        /// Whether it committed.
        committed: bool,
        /// The keys that it asked to write.
        #[serde(borrow)]
        writes: List<'a, KeyHash>,
    },
    /// Has a shard hold writes until their home decides.
    Stage {
        /// The shard that stores the keys.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
        /// The shard that will decide.
        home: ShardId,
        /// The writes.
        #[serde(borrow)]
        writes: List<'a, Write<'a>>,
    },
    /// Asks the home to commit.
    Decide {
        /// The home.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
        /// The shards at which it is staged.
        participants: IdSet,
        /// The home's own writes, unless they are staged there.
        #[serde(borrow)]
        writes: List<'a, Write<'a>>,
    },
    /// Tells a shard how a staged attempt ended.
    Resolve(Resolve),
    /// Reads a key through the server, and asks for [`Reply::Invalidate`] once it is written.
    Share(#[serde(borrow)] Get<'a>),
    /// Asks the home how an attempt ended. It aborts one that has not committed.
    Inquire {
        /// The home.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
        /// The reply gives this in place of the attempt's number, which may be another client's.
        token: u64,
    },
    /// Asks for [`Reply::Echo`] and nothing more, to time a link.
    Echo,
    /// Asks a validator to protect reads that are still under way.
    ValidateEarly(#[serde(borrow)] EarlyValidate<'a>),
    /// Asks a validator for the writes that it has passed lately.
    ListWrites(ListWrites),
    /// Has a shard stage an attempt whose writes follow in pieces, however long they take.
    Intend {
        /// The shard that stores the keys. It may be the home.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
        /// The shard that will decide.
        home: ShardId,
        /// The keys that will be written.
        #[serde(borrow)]
        keys: List<'a, KeyHash>,
    },
    /// Some of the writes that [`Request::Intend`] has announced.
    Piece {
        /// The shard that stores the keys.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
        /// Its home. If the same site leads that, this counts as a [`Request::Renew`].
        home: ShardId,
        /// Tells the attempt's pieces at this shard apart.
        number: u8,
        /// The writes.
        #[serde(borrow)]
        writes: List<'a, Write<'a>>,
    },
    /// Tells a home that the client of an attempt which is staged there is still at work.
    Renew {
        /// The home.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
    },
    /// Tells a home which of its decisions a client will never ask about.
    Acknowledge(ShardId, Acknowledgement),
    /// Asks a validator to keep younger writers off some keys, or to go on doing so.
    Reserve(#[serde(borrow)] Reserve<'a>),
    /// Ends the reservation that has this priority.
    Unreserve(ValidatorId, TxnId),
    /// Asks a shard to keep what it holds at the pin's timestamp, or to go on doing so.
    Pin(ShardId, TxnId),
    /// Ends a pin.
    Unpin(ShardId, TxnId),
    /// Reads a key as it was at [`Get::at_least`].
    GetPast(#[serde(borrow)] Get<'a>),
    /// Lists some of a shard's keys as they were at one timestamp.
    Scan(#[serde(borrow)] Scan<'a>),
}

/// What a pong echoes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ping {
    /// Orders all the pings of one client.
    pub serial: u64,
    /// The client's monotonic clock, some time before the ping left.
    pub sent_ns: u64,
}

/// A two-sided read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Get<'a> {
    /// Echoed in the reply.
    #[serde(with = "word")]
    pub token: u64,
    /// The key.
    #[serde(borrow)]
    pub key: Bytes<'a>,
    /// The server holds the request, for a while, until it can promise this freshness.
    pub at_least: Timestamp,
}

/// The outcome of a staged attempt, from its client or its home.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resolve {
    /// The shard at which it is staged.
    pub shard: ShardId,
    /// The attempt.
    pub txn: TxnId,
    /// Whether it committed.
    pub committed: bool,
}

/// What a site tells a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply<'a> {
    /// Corrects a [`Request::Ping`]. Unlike the pong it leaves at once, so a client that has been
    /// idle has it before the verdicts that it asked for next.
    Agreement(Agreement),
    /// Answers [`Request::Ping`].
    Pong {
        /// The request.
        ping: Ping,
        /// Identifies this life of the site.
        boot: u64,
        /// The cluster's time.
        time: TimeSample,
        /// Who holds the roles.
        #[serde(borrow)]
        routes: List<'a, Route>,
        /// The shards that this site leads.
        #[serde(borrow)]
        views: List<'a, View>,
    },
    /// Answers [`Request::Get`], [`Request::Share`] or [`Request::GetPast`].
    Got {
        /// From the request.
        #[serde(with = "word")]
        token: u64,
        /// `None` if this site does not serve the key's shard, or cannot answer yet.
        #[serde(borrow)]
        found: Option<Found<'a>>,
    },
    /// Answers [`Request::Validate`].
    Validated {
        /// The validator.
        validator: ValidatorId,
        /// The attempt.
        #[serde(with = "word")]
        attempt: u64,
        /// What it found.
        #[serde(borrow)]
        verdict: Verdict<'a>,
    },
    /// Answers [`Request::Decide`] or [`Request::Inquire`].
    Written {
        /// The shard.
        shard: ShardId,
        /// The attempt.
        #[serde(with = "word")]
        attempt: u64,
        /// What became of the writes.
        answer: Answer,
    },
    /// Ends a [`Request::Share`]: the key was written, or the primary has no space to track it.
    Invalidate(KeyHash),
    /// Answers [`Request::Echo`].
    Echo,
    /// Answers [`Request::ValidateEarly`].
    Bounds {
        /// The validator.
        validator: ValidatorId,
        /// From the request.
        #[serde(with = "word")]
        batch: u64,
        /// For each key in turn, a time that no write which has passed is later than. Empty if
        /// the request was refused.
        #[serde(borrow)]
        bounds: List<'a, Timestamp>,
    },
    /// Answers [`Request::ListWrites`]. A site that is not the validator says nothing.
    Listed(#[serde(borrow)] Listing<'a>),
    /// Answers [`Request::Stage`] or [`Request::Intend`]. A home may send both this and
    /// [`Reply::Written`] for one attempt, and a late copy of this must not pass for its decision.
    Staged {
        /// The shard.
        shard: ShardId,
        /// The attempt.
        #[serde(with = "word")]
        attempt: u64,
        /// What became of the writes.
        answer: Answer,
    },
    /// Answers [`Request::Piece`].
    PieceWritten {
        /// The shard.
        shard: ShardId,
        /// The attempt.
        attempt: u64,
        /// From the request.
        number: u8,
        /// What became of the writes.
        answer: Answer,
    },
    /// Says, ahead of its answer, that a read has waited in vain for a staged write.
    Blocked {
        /// From the request.
        token: u64,
        /// The home of that write.
        home: ShardId,
    },
    /// Answers [`Request::Reserve`], once it is the asker's turn, with [`Reserve::token`].
    Reserved(ValidatorId, u64),
    /// Answers [`Request::Pin`], with the pin's attempt number.
    Pinned(ShardId, u64, Pinned),
    /// Answers the [`Request::GetPast`] with this token: the shard no longer has that past.
    Lost(u64),
    /// Answers the [`Request::Scan`] with this token.
    Page(u64, #[serde(borrow)] Page<'a>),
}

/// What a reader must know to find and check the blocks of one store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub(crate) salt: u64,
    /// A reader's count may be out of date. The bucket that it reads then corrects it.
    pub(crate) buckets: u32,
}

/// All that a client needs to read one primary's memory. Its parts are only valid together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// The shard.
    pub shard: ShardId,
    /// The epoch in which the sender leads it.
    pub epoch: Epoch,
    /// Which of the site's exported regions holds the shard.
    pub region: u16,
    /// How to find and check records there.
    pub geometry: Geometry,
    /// Every write dated up to this is in that memory already.
    pub watermark: Timestamp,
    /// Whether the primary hears from a majority.
    pub has_quorum: bool,
    /// How long the shard's entries have lately taken to commit.
    pub replication_ns: u64,
}

/// The result of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found<'a> {
    /// `None` if the key is absent.
    #[serde(borrow)]
    pub value: Option<Bytes<'a>>,
    /// When the value was written. For an absent key, only an upper bound.
    pub version: Timestamp,
    /// No other write to the key is dated after `version` and up to this.
    pub fresh: Timestamp,
    /// The mean gap between writes to the key, or zero if it was written only once.
    #[serde(with = "word")]
    pub write_gap_ns: u64,
}

/// A shard's answer to a stage or a decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// Staged, or committed.
    Done,
    /// Refused for good, since the timestamp does not fit the cluster's time, given here.
    Mistimed(Timestamp),
    /// Refused for good, since the shard has no space.
    Full,
    /// The home no longer remembers whether the attempt committed.
    Forgotten,
    /// This site cannot take writes for the shard now. It says nothing of the outcome.
    Unavailable,
    /// Refused for good, since the shard's transaction table has no room for now.
    Crowded,
}

impl Item<'_> for View {}
