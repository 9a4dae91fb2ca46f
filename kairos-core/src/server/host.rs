//! What a server's host gives it, and gets from it, besides messages.

use serde::{Deserialize, Serialize};

use super::{Histogram, HotKey};
use crate::types::{Epoch, MILLISECOND, ShardId, SiteId, Timestamp, ValidatorId};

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
    /// How much log each replica keeps for others that lag.
    pub log_keep_bytes: usize,
    /// The size of a snapshot's parts.
    pub chunk_bytes: usize,
    /// Whether replicas keep journals.
    pub durable: bool,
    /// How far a journal may outgrow its share of the live data before a snapshot replaces it.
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
            log_keep_bytes: 32 << 20,
            chunk_bytes: 256 << 10,
            durable: false,
            journal_slack_bytes: 16 << 20,
        }
    }
}

/// A request to the registry. The host must answer each, if only to say that it failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// Reads a shard's epoch.
    Read(ShardId),
    /// Stores `epoch`, unless the stored one is above `seen`.
    Claim {
        /// The shard.
        shard: ShardId,
        /// The highest epoch that the claimant knows.
        seen: Epoch,
        /// The epoch that it wants.
        epoch: Epoch,
    },
}

/// The registry's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlAnswer {
    /// The claim was stored.
    Won,
    /// The stored epoch, which a read found or to which a claim lost.
    Stored(Epoch),
    /// The registry did not answer. A claim may or may not have been stored.
    Failed,
}

/// Something that an operator should find in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// This site has begun to serve a shard.
    Leading(ShardId, Epoch),
    /// This site no longer leads a shard, which has reached the given epoch.
    Deposed(ShardId, Epoch),
    /// A replica is taking a snapshot from its primary.
    CatchingUp(ShardId),
    /// A replica counts toward quorums again.
    CaughtUp(ShardId),
    /// A replica's region could not take a committed write, so it must be rebuilt.
    OutOfMemory(ShardId),
    /// This site has begun to run a validator.
    Validating(ValidatorId),
}

/// Counts since the site started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    /// Two-sided reads.
    pub gets: u64,
    /// Validations that passed.
    pub validations: u64,
    /// Validations refused because of a read.
    pub refused_reads: u64,
    /// Validations refused only because of a write's timestamp.
    pub refused_writes: u64,
    /// Requests refused because their timestamp did not fit the cluster's time.
    pub refused_mistimed: u64,
    /// Writes refused for lack of room.
    pub refused_full: u64,
    /// Transactions with writes that committed with a shard here as their home.
    pub commits: u64,
    /// For each of those, the time from its timestamp to its commit point.
    pub commit_times: Histogram,
    /// The time from logging a request to applying it, once a majority holds it.
    pub replication_times: Histogram,
}

/// A backup that counts toward its shard's quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupStatus {
    /// Where it is.
    pub site: SiteId,
    /// The entries that it has yet to acknowledge.
    pub lag_entries: u64,
}

/// The state of one replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardStatus {
    /// The shard.
    pub shard: ShardId,
    /// The highest epoch that it knows.
    pub epoch: Epoch,
    /// Whether it is the primary, and hears from a majority.
    pub leading: bool,
    /// Whether it is leading, or hears from the site that it takes for the primary.
    pub has_primary: bool,
    /// Whether it has all the data.
    pub whole: bool,
    /// The backups, if it is the primary.
    pub backups: Vec<BackupStatus>,
    /// The last entry applied.
    pub applied: u64,
    /// How far the watermark trails the cluster's time. It grows while the shard is idle.
    pub watermark_lag_ns: u64,
    /// Whether it is the primary, and a write or a client needs the watermark to move.
    pub watermark_wanted: bool,
    /// Attempts that wait for their outcome.
    pub staged: usize,
    /// Records, counting tombstones and each piece of a large value.
    pub records: usize,
    /// The room taken or reserved.
    pub used_bytes: usize,
    /// The room past which puts are refused.
    pub capacity_bytes: usize,
}

impl ShardStatus {
    /// The watermark's lag, or zero while nothing needs it to move.
    pub fn felt_watermark_lag_ns(&self) -> u64 {
        self.watermark_lag_ns * u64::from(self.watermark_wanted)
    }
}

/// The state of one site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The site.
    pub site: SiteId,
    /// The cluster's time here.
    pub time: Timestamp,
    /// Its replicas.
    pub shards: Vec<ShardStatus>,
    /// The validators that it runs.
    pub validators: Vec<ValidatorId>,
    /// Its counters.
    pub stats: Stats,
    /// The keys that have been written most here of late.
    pub hot_keys: Vec<HotKey>,
}
