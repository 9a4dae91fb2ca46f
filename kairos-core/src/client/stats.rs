//! What a client counts.

/// Counts since the client started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Keys read, counting each once a run of a transaction.
    pub reads: u64,
    /// Reads served by the cache.
    pub hits: u64,
    /// Hits that turned out to be out of date.
    pub stale_hits: u64,
    /// Two-sided reads.
    pub server_reads: u64,
    /// Commits.
    pub commits: u64,
    /// Commits that needed no message.
    pub local_commits: u64,
    /// Commits refused because a read had changed.
    pub conflicts: u64,
    /// Attempts repeated without the application's knowledge.
    pub retries: u64,
    /// Times that a transaction which kept losing reserved its keys.
    pub reservations: u64,
    /// Snapshots, counting those on which a transaction that kept losing ran again.
    pub snapshots: u64,
    /// Keys in the cache now.
    pub cache_keys: usize,
    /// The size of the cache now.
    pub cache_bytes: usize,
}
