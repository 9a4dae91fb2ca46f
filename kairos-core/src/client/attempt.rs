//! One try at committing, and what the tries so far have shown about its timestamp.

use std::ops::Range;

use super::{Awaited, Failure};
use crate::limits::LEAD_MAX_NS;
use crate::types::{IdSet, MICROSECOND, SECOND, ShardId, Timestamp, TxnId};

const MARGIN_MIN_NS: u64 = 2 * MICROSECOND;
/// The most that refusals by validators earn.
const MARGIN_MAX_NS: u64 = LEAD_MAX_NS / 2;
/// The most that time on the way earns.
const TRANSIT_MAX_NS: u64 = 2 * SECOND;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Attempt {
    pub id: TxnId,
    pub sent_ns: u64,
    /// Whether the timestamp allowed for a known clock error.
    pub bounded: bool,
    pub home: Option<ShardId>,
    pub participants: IdSet,
    /// The validators and shards that have yet to answer.
    pub validating: IdSet,
    pub staging: IdSet,
    /// Whether the participants are yet to be asked.
    pub stages_later: bool,
    /// Whether the home is yet to show that it serves.
    pub awaits_home: bool,
    /// The validators and shards that said no, and so hold nothing.
    pub refusing_validators: IdSet,
    pub refusing_shards: IdSet,
    /// What ends the transaction, once all have answered.
    pub failure: Option<Failure>,
    /// What makes it try again.
    pub retry: Option<Awaited>,
    /// Whether a validator has refused it because of other transactions.
    pub has_lost: bool,
    /// Whether a validator has asked for a fresher read.
    pub rereads: bool,
    /// Whether it stages at its home too, and sends its writes in pieces.
    pub is_slow: bool,
    /// Whether it has begun to send those.
    pub is_uploading: bool,
    /// When a slow one next tells its home that it is at work.
    pub renew_ns: u64,
    pub decide_sent: bool,
    /// Whether it asks for the outcome where it would send its decide again.
    pub only_inquires: bool,
    /// The attempt that it asks about, if it is no attempt itself but a query.
    pub inquiry: TxnId,
    /// The cluster in which it was made. It is set once its outcome is given up on.
    pub incarnation: u64,
    /// The shard at which a read last waited in vain for a staged write, that write's home, and when.
    pub blocked: Option<(ShardId, ShardId, u64)>,
}

/// Some of a slow attempt's writes to one shard.
#[derive(Clone, Debug)]
pub(super) struct Piece {
    pub shard: ShardId,
    pub number: u8,
    /// Among all the transaction's writes.
    pub writes: Range<usize>,
    pub bytes: usize,
    pub is_out: bool,
}

/// What the next attempt's timestamp must exceed, and by how much.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Dating {
    pub above: Timestamp,
    pub margin_ns: u64,
    /// How many of its decides have come too late.
    pub late_decides: u8,
}

impl Dating {
    /// A write was refused for not being above `bound`, which others go on raising while the next
    /// attempt is on its way. So the margin grows to two round trips, and no further: every later
    /// commit of those keys waits it out. `random` keeps rivals from choosing alike.
    pub fn stay_above(&mut self, bound: Timestamp, round_trip_ns: u64, at_once: bool, random: u64) {
        let enough_ns = (2 * round_trip_ns).clamp(MARGIN_MIN_NS, MARGIN_MAX_NS);
        let grown_ns = if at_once {
            enough_ns
        } else {
            2 * self.margin_ns
        };
        self.margin_ns = self.margin_ns.max(grown_ns.clamp(MARGIN_MIN_NS, enough_ns));
        self.above = self
            .above
            .max(bound + random % (self.margin_ns.min(enough_ns) / 2));
    }

    /// An attempt was late, after this long on the way.
    pub fn allow_for(&mut self, transit_ns: u64) {
        self.margin_ns = (self.margin_ns + transit_ns).min(TRANSIT_MAX_NS);
    }
}
