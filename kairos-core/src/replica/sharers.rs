//! Explicit invalidation: which clients cache which keys, and calling them back.
//!
//! The lists are a primary's alone and end with its epoch. A callback is neither acknowledged nor
//! waited for: one that is late or lost costs an abort, as a lease that is too long does.

use std::collections::BTreeSet;

use crate::env::Env;
use crate::shard::Shard;
use crate::types::{ClientId, KeyHash};
use crate::wire::{Entry, Reply};

#[derive(Default)]
pub(crate) struct Sharers(BTreeSet<(u64, u64)>);

impl Sharers {
    /// Lists a client. Past the bound, the copy that is next by hash is called back to make space,
    /// which in time also clears out clients that have gone.
    pub fn add(&mut self, env: &mut Env, hash: KeyHash, client: ClientId) {
        let copy = (hash.0, client.0);
        if self.0.len() >= env.config.sharers && !self.0.contains(&copy) {
            let next = self.0.range(copy..).next().or(self.0.first());
            if let Some(&next) = next {
                self.recall(env, next);
            }
        }
        self.0.insert(copy);
    }

    fn recall(&mut self, env: &mut Env, copy @ (hash, client): (u64, u64)) {
        self.0.remove(&copy);
        env.reply(ClientId(client), &Reply::Invalidate(KeyHash(hash)));
    }

    /// Calls back the copies that `entry`, which is about to be applied, may make stale.
    #[inline]
    pub fn call_back(&mut self, env: &mut Env, shard: &Shard, entry: Entry<'_>) {
        if self.0.is_empty() {
            return;
        }
        let writes = match entry {
            Entry::Decide { writes, .. } if !writes.is_empty() => writes,
            Entry::Decide { txn, .. }
            | Entry::Resolve {
                txn,
                committed: true,
            } => match shard.txn_table.find_staged(txn) {
                Ok(at) => shard.txn_table.staged[at].writes(),
                Err(_) => return,
            },
            _ => return,
        };
        for write in writes.iter() {
            let KeyHash(hash) = env.layout.hash(write.key());
            while let Some(&copy) = self.0.range((hash, 0)..=(hash, u64::MAX)).next() {
                self.recall(env, copy);
            }
        }
    }
}
