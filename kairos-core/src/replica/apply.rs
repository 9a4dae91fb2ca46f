//! Feeding committed entries to the shard.

use super::service::Service;
use super::state::State;
use crate::coverage::Branch;
use crate::env::Env;
use crate::store::Exhausted;
use crate::types::Timestamp;

impl State {
    /// Applies the committed entries, telling a primary's `service` of each. Tombstones go as early
    /// as `purge_limit` allows, because the primary may have given their space to the next entry.
    pub(super) fn apply_committed(
        &mut self,
        env: &mut Env,
        mut service: Option<&mut Service>,
        purge_limit: Option<Timestamp>,
    ) -> Result<(), Exhausted> {
        let purge_limit = purge_limit.unwrap_or(Timestamp(u64::MAX));
        let mut watermark = self.shard.txn_table.watermark();
        let buckets = self.shard.store.geometry().buckets;
        loop {
            self.shard.store.purge(watermark.min(purge_limit));
            if self.applied >= self.commit {
                if self.shard.store.geometry().buckets < buckets {
                    env.coverage.reach(Branch::IndexShrunk);
                }
                return Ok(());
            }
            self.applied += 1;
            let entry = self.log.entry(self.applied);
            if let Some(service) = &mut service {
                service.reads.sharers.call_back(env, &self.shard, entry);
            }
            let applied = self.shard.apply(entry)?;
            let before = std::mem::replace(&mut watermark, self.shard.txn_table.watermark());
            assert!(watermark >= before, "the watermark fell");
            if let Some(service) = &mut service {
                service.handle_applied(self, env, applied);
            }
        }
    }
}
