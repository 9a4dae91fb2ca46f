//! What a site counts for its operators.

use serde::{Deserialize, Serialize};

use super::histogram::Histogram;

/// Counts since the site started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    /// Two-sided reads.
    pub gets: u64,
    /// Validations that passed. An early one counts once for each of its transactions.
    pub validations: u64,
    /// Validations refused because of a read.
    pub refused_reads: u64,
    /// Validations refused only because of a write's timestamp, or another's reservation.
    pub refused_writes: u64,
    /// Requests refused because their timestamp did not fit the cluster's time.
    pub refused_mistimed: u64,
    /// Writes refused for lack of space.
    pub refused_full: u64,
    /// Transactions with writes that committed with a shard here as their home.
    pub commits: u64,
    /// For each of those, the time from its timestamp to its commit point.
    pub commit_times: Histogram,
    /// The time from logging a request to applying it, once a majority holds it.
    pub replication_times: Histogram,
}
