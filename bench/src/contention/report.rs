//! What the patterns found.

use serde::Serialize;

use super::Pattern;
use crate::Setting;

/// The result of a run.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What it was measured on.
    #[serde(flatten)]
    pub setting: Setting,
    /// The least time for which each pattern ran.
    pub duration_s: f64,
    /// Whether the long transactions read their keys in one call.
    pub get_all: bool,
    /// Whether no operation failed, and no check.
    pub passed: bool,
    /// In the order run.
    pub patterns: Vec<Outcome>,
}

/// The result of one pattern.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// Which.
    pub pattern: Pattern,
    /// The party that the pattern is named after.
    #[serde(flatten)]
    pub measured: Party,
    /// The writers in the background, if there are any.
    pub writers: Option<Party>,
    /// The first check that failed.
    pub failed_check: Option<String>,
    /// For the counter, the slowest client's successes over the mean of all clients'.
    pub slowest_share: Option<f64>,
    /// For the dump.
    pub dump: Option<DumpFigures>,
}

/// The operations of some clients. Times include every attempt, and the operations that failed.
#[derive(Clone, Debug, Serialize)]
pub struct Party {
    /// How many ended, well or not.
    pub operations: u64,
    /// How many returned an error.
    pub failed: u64,
    /// The first of those errors.
    pub first_error: Option<String>,
    /// Successes a second.
    pub per_s: f64,
    /// The median time.
    pub p50_us: Option<f64>,
    /// The 99th percentile.
    pub p99_us: Option<f64>,
    /// The longest.
    pub max_us: Option<f64>,
}

/// What dumps cost.
#[derive(Clone, Debug, Serialize)]
pub struct DumpFigures {
    /// The keys that were loaded.
    pub keys: u64,
    /// The length of their values.
    pub value_bytes: usize,
    /// Whether the writers went as fast as they could.
    pub full_load: bool,
    /// The writers' commits a second before the first dump.
    pub writes_per_s_without: f64,
    /// And while a dump ran.
    pub writes_per_s_during: f64,
    /// The most memory that a dump's process occupied, if any lived long enough to be sampled.
    pub peak_resident_bytes: Option<u64>,
}

impl Outcome {
    pub(super) fn new(pattern: Pattern, measured: Party, check: Result<(), String>) -> Self {
        Self {
            pattern,
            measured,
            writers: None,
            failed_check: check.err(),
            slowest_share: None,
            dump: None,
        }
    }

    pub(super) fn has_passed(&self) -> bool {
        let mut parties = self.writers.iter().chain([&self.measured]);
        self.failed_check.is_none() && parties.all(|party| party.failed == 0)
    }
}
