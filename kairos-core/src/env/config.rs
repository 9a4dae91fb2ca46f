//! The settings of a site.

use crate::types::{MILLISECOND, SiteId, Timestamp};

/// Whether a role moves when its holder falls silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// It waits for the holder to come back.
    Off,
    /// It moves, and a registry grants each shard's epochs.
    Registry,
}

/// The settings of one site, for one life of its process.
#[derive(Clone, Debug)]
pub struct Config {
    /// The site.
    pub site: SiteId,
    /// A random number that no other life of any site has.
    pub boot: u64,
    /// Whether this very life took part in the bootstrap, and so cannot have forgotten anything.
    pub founder: bool,
    /// The cluster's time at the start.
    pub time: Timestamp,
    /// Whether roles move.
    pub failover: Failover,
    /// The silence after which a site is taken for dead.
    pub failure_timeout_ns: u64,
    /// How many written keys each validator remembers.
    pub validator_keys: usize,
    /// How many cached copies each primary tracks for clients that want callbacks.
    pub sharers: usize,
    /// How much each replica keeps of replaced values, for snapshots. `None` means half
    /// the size of its region.
    pub history_bytes: Option<usize>,
    /// Past this many decisions to commit, a home refuses attempts that have participants.
    pub decisions_max: usize,
    /// How many commits a home keeps for clients that may not have heard of them.
    pub unclaimed_max: u32,
    /// How much log each replica keeps for others that lag.
    pub log_keep_bytes: usize,
    /// The size of a snapshot's parts.
    pub chunk_bytes: usize,
    /// Whether the site keeps a journal.
    pub durable: bool,
    /// Whether a busy site syncs less often than its disk could, to save processor time.
    pub gathers_batches: bool,
    /// How far the journal may outgrow its share of the live data, for each replica.
    pub journal_slack_bytes: usize,
}

impl Config {
    /// The default settings for a founder.
    pub fn new(site: SiteId, boot: u64, time: Timestamp) -> Self {
        Self {
            site,
            boot,
            founder: true,
            time,
            failover: Failover::Registry,
            failure_timeout_ns: 400 * MILLISECOND,
            validator_keys: 200_000,
            sharers: 1 << 20,
            history_bytes: None,
            decisions_max: 4 << 20,
            unclaimed_max: 100_000,
            log_keep_bytes: 32 << 20,
            chunk_bytes: 256 << 10,
            durable: false,
            gathers_batches: false,
            journal_slack_bytes: 16 << 20,
        }
    }
}
