//! One run of one system, wherever it takes place, and what is counted in it.

use kairos_core::client::ENTRY_OVERHEAD_BYTES;
use kairos_sim::world::Effort;

use crate::Caching;
use crate::workload::Workload;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Validation {
    AtPrimaries,
    Sharded,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Trial {
    pub workload: Workload,
    pub caching: Caching,
    pub validation: Validation,
    /// The share of all keys that fit in a client's cache.
    pub cache_share: f64,
    pub clients: usize,
    /// An open loop's arrivals, as a share of the ideal lease's peak. Without it, a closed loop.
    pub load: Option<f64>,
    /// The mean difference between two clocks, where that can be chosen.
    pub skew_ns: Option<u64>,
}

impl Trial {
    pub fn cache_keys(&self) -> u64 {
        // A cache takes no value larger than half of itself.
        ((self.cache_share * self.workload.keys as f64).round() as u64).max(2)
    }

    pub fn cache_bytes(&self) -> usize {
        self.cache_keys() as usize * (ENTRY_OVERHEAD_BYTES + self.workload.record_bytes())
    }
}

/// A trial, ready to run.
#[derive(Clone, Copy, Debug)]
pub(super) struct Job<'a> {
    pub trial: &'a Trial,
    /// All systems get the same one in a repeat, and so the same keys on the same shards.
    pub seed: u64,
    pub offered_per_s: Option<f64>,
}

/// What was counted in one repeat.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sample {
    pub offered_per_s: Option<f64>,
    pub elapsed_s: f64,
    pub committed: u64,
    /// Runs that the application had to repeat.
    pub conflicts: u64,
    /// Attempts that the client repeated by itself, with a new timestamp.
    pub retries: u64,
    pub reads: u64,
    pub hits: u64,
    pub stale_hits: u64,
    /// The work of the busiest site, which only a simulation knows.
    pub busiest: Option<Effort>,
}

impl Sample {
    pub fn committed_per_s(&self) -> f64 {
        self.committed as f64 / self.elapsed_s
    }
}

/// A figure that a sample gives.
#[derive(Clone, Copy)]
pub(super) struct Metric {
    pub column: &'static str,
    pub label: &'static str,
    pub of: fn(&Sample) -> Option<f64>,
}

fn percent(part: u64, whole: u64) -> Option<f64> {
    Some(100.0 * part as f64 / whole.max(1) as f64)
}

fn micros_per_commit(sample: &Sample, part: fn(Effort) -> u64) -> Option<f64> {
    Some(part(sample.busiest?) as f64 / 1e3 / sample.committed.max(1) as f64)
}

impl Metric {
    pub const OFFERED: Self = Self {
        column: "offered_per_s",
        label: "Arrivals a second",
        of: |s| s.offered_per_s,
    };
    pub const COMMITTED: Self = Self {
        column: "committed_per_s",
        label: "Commits a second",
        of: |s| Some(s.committed_per_s()),
    };
    pub const OVERALL: Self = Self {
        column: "overall_per_s",
        label: "Commits and aborts a second",
        of: |s| Some((s.committed + s.conflicts) as f64 / s.elapsed_s),
    };
    pub const COMMIT_RATE: Self = Self {
        column: "commit_percent",
        label: "Runs that commit, %",
        of: |s| percent(s.committed, s.committed + s.conflicts),
    };
    pub const REFUSED: Self = Self {
        column: "retried_percent",
        label: "Attempts refused for their timestamp, %",
        of: |s| percent(s.retries, s.committed + s.conflicts + s.retries),
    };
    pub const HIT_RATE: Self = Self {
        column: "hit_percent",
        label: "Reads that hit, %",
        of: |s| percent(s.hits, s.reads),
    };
    pub const STALE_RATE: Self = Self {
        column: "stale_percent",
        label: "Reads that hit a stale value, %",
        of: |s| percent(s.stale_hits, s.reads),
    };
    pub const BUSY: Self = Self {
        column: "busiest_percent",
        label: "Busiest server's time in use, %",
        of: |s| Some(s.busiest?.total_ns() as f64 / 1e7 / s.elapsed_s),
    };
    pub const READING: Self = Self {
        column: "busiest_reads_us",
        label: "Reads, µs",
        of: |s| micros_per_commit(s, |effort| effort.reads_ns),
    };
    pub const VALIDATING: Self = Self {
        column: "busiest_validation_us",
        label: "Validation, µs",
        of: |s| micros_per_commit(s, |effort| effort.validation_ns),
    };
    pub const WRITING: Self = Self {
        column: "busiest_writes_us",
        label: "Writes, µs",
        of: |s| micros_per_commit(s, |effort| effort.writes_ns),
    };
    pub const CALLING_BACK: Self = Self {
        column: "busiest_callbacks_us",
        label: "Callbacks, µs",
        of: |s| micros_per_commit(s, |effort| effort.callbacks_ns),
    };

    pub const ALL: [Self; 12] = [
        Self::OFFERED,
        Self::COMMITTED,
        Self::OVERALL,
        Self::COMMIT_RATE,
        Self::REFUSED,
        Self::HIT_RATE,
        Self::STALE_RATE,
        Self::BUSY,
        Self::READING,
        Self::VALIDATING,
        Self::WRITING,
        Self::CALLING_BACK,
    ];
}
