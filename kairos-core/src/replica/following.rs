//! What a backup remembers of its dealings with the primary.

use crate::types::Epoch;

/// What a backup will say once its disk has caught up.
#[derive(Clone, Copy)]
pub(super) enum PendingAck {
    Promise { nonce: u64 },
    Matched { rewinds: u64, index: u64 },
}

#[derive(Default)]
pub(super) struct Following {
    /// The latest transfer that was accepted.
    pub transfer: (Epoch, u64),
    /// The primary's [`crate::wire::Append::min_match_index`].
    pub min_match_index: u64,
    /// The primary's [`crate::wire::Append::wants_capacity`].
    pub wants_capacity: bool,
    /// An answer that waits for the disk, and the epoch in which it is due.
    pub pending_ack: Option<(Epoch, PendingAck)>,
    /// Whether it gave up its data for lack of capacity, and has been offered no snapshot since.
    pub overflowed: bool,
}
