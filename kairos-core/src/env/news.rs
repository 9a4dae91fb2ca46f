//! What a site has heard of a shard, whether or not it holds a replica.

use crate::limits::REPLICATION_MAX_NS;
use crate::types::{IdSet, ShardId, Timestamp};
use crate::wire::Report;

#[derive(Clone, Copy, Default)]
pub(crate) struct ShardNews {
    watermark: Timestamp,
    /// From one report.
    closed: (Timestamp, IdSet),
    /// How long its entries have lately taken to commit.
    pub replication_ns: u64,
}

impl ShardNews {
    pub fn hear(&mut self, report: &Report) {
        self.watermark = self.watermark.max(report.watermark);
        if report.closed >= self.closed.0 {
            self.closed = (report.closed, report.awaited_homes);
        }
        if report.leading {
            self.replication_ns = report.replication_ns.min(REPLICATION_MAX_NS);
        }
    }

    /// No attempt of `home` that is dated up to this is staged there, or ever will be. So a write
    /// that waits for one home does not make the others keep their decisions.
    pub fn watermark_for(&self, home: ShardId) -> Timestamp {
        match self.closed {
            (_, awaited_homes) if awaited_homes.contains(home.0) => self.watermark,
            (closed, _) => self.watermark.max(closed),
        }
    }
}
