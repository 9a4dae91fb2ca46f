//! What a client tells of its commits and of itself.

use std::time::Duration;

use crate::{Error, Fabric};

/// A successful commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// Its place in the serial order, in nanoseconds on the cluster's timescale.
    pub timestamp_ns: u64,
    /// Whether that order agrees with real time, given that clocks kept to their error bounds.
    pub strict: bool,
}

/// Counts since the client connected in this process, and the size of its cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Keys read.
    pub reads: u64,
    /// Reads served by the cache.
    pub hits: u64,
    /// Hits that turned out to be out of date.
    pub stale_hits: u64,
    /// Reads that took a server's help.
    pub server_reads: u64,
    /// Commits.
    pub commits: u64,
    /// Commits that needed no message.
    pub local_commits: u64,
    /// Commits refused because a read had changed.
    pub conflicts: u64,
    /// Commit attempts that the client repeated by itself, with a new timestamp or route.
    pub retries: u64,
    /// Times that a transaction which kept losing made younger writers wait for it.
    pub reservations: u64,
    /// Snapshots, counting those on which a transaction that kept losing ran again.
    pub snapshots: u64,
    /// Keys in the cache now.
    pub cache_keys: u64,
    /// Bytes in the cache now.
    pub cache_bytes: u64,
    // The fabric's counters are for Kairos's own benchmarks and tests, and are not promised.
    #[doc(hidden)]
    pub fabric_reads: u64,
    #[doc(hidden)]
    pub fabric_sends: u64,
    #[doc(hidden)]
    pub doorbells: u64,
    #[doc(hidden)]
    pub completions: u64,
    #[doc(hidden)]
    pub bytes_sent: u64,
    #[doc(hidden)]
    pub bytes_read: u64,
}

impl Stats {
    /// Adds the counts of one engine.
    pub(crate) fn add(&mut self, stats: kairos_core::client::Stats, fabric: kairos_rdma::Counters) {
        self.reads += stats.reads;
        self.hits += stats.hits;
        self.stale_hits += stats.stale_hits;
        self.server_reads += stats.server_reads;
        self.commits += stats.commits;
        self.local_commits += stats.local_commits;
        self.conflicts += stats.conflicts;
        self.retries += stats.retries;
        self.reservations += stats.reservations;
        self.snapshots += stats.snapshots;
        self.cache_keys += stats.cache_keys as u64;
        self.cache_bytes += stats.cache_bytes as u64;
        self.fabric_reads += fabric.reads;
        self.fabric_sends += fabric.sends;
        self.doorbells += fabric.doorbells;
        self.completions += fabric.completions;
        self.bytes_sent += fabric.bytes_sent;
        self.bytes_read += fabric.bytes_read;
    }
}

/// How a client is connected now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The fabric of each open link. There is a link to each worker of each node. Threads that have
    /// links of their own add none here.
    pub links: Vec<Fabric>,
    /// The RDMA device, if a link uses verbs.
    pub device: Option<String>,
    /// The clock: `system`, a device or an interface.
    pub clock: String,
    /// The bound on the clock's error, if there is one.
    pub clock_error: Option<Duration>,
    /// Where that bound comes from, or why there is none.
    pub clock_reason: String,
    /// Whether commits are strictly serializable, as opposed to only serializable.
    pub strict: bool,
    /// Why they are not. An idle client has the nodes' answers to the last call, and asks again.
    pub promise_reason: Option<String>,
}

impl Info {
    /// For a forked child that cannot start its connection.
    pub(crate) fn unconnected(clock: &kairos_ptp::Source, cause: &Error) -> Self {
        Self {
            links: Vec::new(),
            device: None,
            clock: clock.to_string(),
            clock_error: None,
            clock_reason: cause.to_string(),
            strict: false,
            promise_reason: Some(cause.to_string()),
        }
    }
}
