//! Describing a site: to operators, and to the simulator's checks.

use serde::{Deserialize, Serialize};

use super::Server;
use super::hot::HotKey;
use crate::coverage::Coverage;
use crate::env::Stats;
use crate::replica::status::{LogView, ShardStatus};
use crate::types::{ShardId, SiteId, Timestamp, ValidatorId};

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
    /// The transactions that have reserved keys with those, or wait to.
    #[serde(default)]
    pub reservations: usize,
    /// Its counters.
    pub stats: Stats,
    /// The keys that have been written most here of late.
    pub hot_keys: Vec<HotKey>,
}

impl Server {
    /// A description for operators.
    pub fn status(&self) -> Status {
        let running = self.validators.iter().filter(|role| role.is_running());
        let shards = self.replicas.iter();
        Status {
            site: self.env.config.site,
            time: self.env.time,
            shards: shards.map(|replica| replica.status(&self.env)).collect(),
            validators: running.map(|role| role.id).collect(),
            reservations: self.validators.iter().map(|role| role.reservations()).sum(),
            stats: self.env.stats,
            hot_keys: self.hot_keys.hottest(self.env.now_ns),
        }
    }

    /// A checksum of a shard's state, which takes a scan of it. Replicas that are caught up and
    /// have applied the same entries have the same one.
    pub fn digest(&self, shard: ShardId) -> Option<u64> {
        let replica = self.replicas.iter().find(|r| r.state.id == shard)?;
        Some(replica.state.shard.digest())
    }

    /// The log of each replica.
    pub fn logs(&self) -> impl Iterator<Item = LogView<'_>> {
        self.replicas.iter().map(|replica| replica.log_view())
    }

    /// The rare branches that this site has taken.
    pub fn coverage(&self) -> &Coverage {
        &self.env.coverage
    }
}
