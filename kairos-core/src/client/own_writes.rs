//! Keeping a client's transactions in order after its own writes.
//!
//! A write counts from the moment that its decide is sent. It may take effect from then on,
//! whether or not the client ever hears so.

use crate::limits::LEAD_MAX_NS;
use crate::types::Timestamp;
use crate::wire::TimeSample;

#[derive(Clone, Copy, Default)]
pub(super) struct OwnWrites {
    /// A commit without a message needs reads that are fresh up to here.
    pub latest: Timestamp,
    /// Attempts are dated after this. It is the same, unless a restore has undone that write.
    pub dated_after: Timestamp,
    /// Whether the client has started afresh since it last wrote.
    pub may_be_undone: bool,
}

impl OwnWrites {
    pub fn note_decide(&mut self, ts: Timestamp) {
        *self = Self {
            latest: self.latest.max(ts),
            dated_after: self.dated_after.max(ts),
            may_be_undone: false,
        };
    }

    /// An attempt was refused as too far ahead. If the last write would be too, a restore has taken
    /// the cluster's time back, and no attempt after that write could pass.
    pub fn note_early(&mut self, sample: TimeSample) {
        if self.may_be_undone && sample.is_settled && self.dated_after > sample.time + LEAD_MAX_NS {
            self.dated_after = Timestamp(0);
        }
    }
}
