//! One host's clocks, as functions of the true time.

use kairos_core::reference::Reference;
use kairos_core::types::{Now, SECOND, Timestamp};

/// What a perfect synchronised clock reads when a world begins.
pub const ORIGIN: Timestamp = Timestamp(1_800_000_000 * SECOND);

/// A synchronised clock that may be wrong in any way, and a monotonic one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clock {
    /// How far it is ahead of the truth, apart from drift.
    pub offset_ns: i64,
    /// How fast it gains, in parts per million.
    pub drift_ppm: i64,
    /// When it began to drift.
    pub drift_since_ns: u64,
    /// The error that it claims.
    pub error_ns: Option<u64>,
    /// What it takes that error to be relative to.
    pub reference: Reference,
    /// Whether it believes itself.
    pub trusted: bool,
    /// Counts the faults that it has noticed, and its changes of reference.
    pub generation: u32,
    /// What the monotonic clock reads when the world begins.
    pub uptime_ns: u64,
}

impl Default for Clock {
    /// A perfect clock.
    fn default() -> Self {
        Self {
            offset_ns: 0,
            drift_ppm: 0,
            drift_since_ns: 0,
            error_ns: Some(0),
            reference: Reference::Stated,
            trusted: true,
            generation: 0,
            uptime_ns: SECOND,
        }
    }
}

impl Clock {
    /// Its reading at the true time `now_ns`.
    pub fn read(&self, now_ns: u64) -> Now {
        let drift_ns = now_ns.saturating_sub(self.drift_since_ns) as i64 / 1_000 * self.drift_ppm;
        let offset_ns = self.offset_ns + drift_ns / 1_000;
        Now {
            time: Timestamp((ORIGIN + now_ns).0.saturating_add_signed(offset_ns)),
            monotonic_ns: self.uptime_ns + now_ns,
            error_ns: self.error_ns,
            trusted: self.trusted,
            generation: self.generation,
        }
    }

    /// Whether it claims an error, and will always be within it.
    pub fn holds(&self) -> bool {
        let within = |error_ns| self.offset_ns.unsigned_abs() <= error_ns;
        self.drift_ppm == 0 && self.error_ns.is_some_and(within)
    }
}
