//! One reading of a clock, which a source takes and the judge examines.

pub(crate) const MILLISECOND: u64 = 1_000_000;
pub(crate) const SECOND: u64 = 1_000_000_000;

/// One reading of the source against `CLOCK_MONOTONIC_RAW`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample {
    pub raw_ns: u64,
    pub time_ns: u64,
    /// How far `raw_ns` may be from the instant of `time_ns`.
    pub uncertainty_ns: u64,
    pub host_offset: HostOffset,
}

/// How the source stands to the host's other clocks, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum HostOffset {
    /// The system clock: exactly this far ahead of `CLOCK_MONOTONIC` until it steps.
    AheadOfMonotonic(i64),
    /// A PHC.
    AheadOfSystem(i64),
}

impl Sample {
    /// What the system clock read at the same instant.
    pub fn system_ns(&self) -> i64 {
        match self.host_offset {
            HostOffset::AheadOfMonotonic(_) => self.time_ns as i64,
            HostOffset::AheadOfSystem(ahead_ns) => (self.time_ns as i64).wrapping_sub(ahead_ns),
        }
    }
}
