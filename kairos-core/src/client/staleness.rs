//! Committing a read-only transaction in the recent past, with no message.

use super::listings::Listings;
use super::sites::Sites;
use super::txn::Mode;
use super::{Coordinator, OwnWrites};
use crate::coverage::Branch;
use crate::types::{KeyHash, Now, Timestamp};

/// Turns down the cached copies that are known to be of no use to a transaction.
pub(super) struct CopyJudge<'a> {
    pub mode: Mode,
    pub now: &'a Now,
    pub sites: &'a Sites,
    pub listings: &'a Listings,
    pub own_writes: &'a OwnWrites,
}

impl CopyJudge<'_> {
    /// How fresh a copy is known to be, unless it is of no use. Another thread may have written the
    /// key. Under loose staleness anyone may have, or the copy may be older than the bound.
    #[inline(never)]
    pub fn freshness(&self, hash: KeyHash, mut fresh: Timestamp) -> Option<Timestamp> {
        if let Mode::LooselyStale(bound_ns) = self.mode {
            let proven = self.listings.prove(&self.sites.layout, hash, fresh);
            fresh = proven.filter(|&fresh| fresh >= self.now.time - bound_ns)?;
        }
        (!self.own_writes.has_overtaken(hash, fresh)).then_some(fresh)
    }
}

impl Coordinator {
    /// An instant that the transaction's mode allows, and at which all its reads held.
    pub(super) fn local_instant(&mut self, index: usize) -> Option<Timestamp> {
        let (bound_ns, is_loose) = match self.txns[index].mode {
            Mode::Stale(bound_ns) => (bound_ns, false),
            Mode::LooselyStale(bound_ns) => (bound_ns, true),
            Mode::Plain | Mode::Early | Mode::Guess(_) | Mode::Snapshot => return None,
        };
        if self.fresh_starts != self.own_writes.fresh_starts() {
            self.follow_fresh_start();
        }
        let txn = &mut self.txns[index];
        let is_doubted = txn.progress.is_doubtful || txn.progress.must_validate;
        if !self.clock.is_own(self.now) || is_doubted || txn.keys.has_writes() {
            return None;
        }
        let mut from = self.now.time + self.now.error_ns.unwrap_or(0) - bound_ns;
        if !is_loose {
            from = from.max(self.own_writes.latest());
        }
        let mut until = None;
        for (key, bytes) in txn.keys.iter_mut() {
            let read = key.read.as_mut().filter(|read| read.value.is_some())?;
            if is_loose {
                from = from.max(self.own_writes.latest_to(key.hash));
                let proven = self
                    .listings
                    .prove(&self.sites.layout, key.hash, read.fresh);
                if let Some(fresh) = proven.filter(|&fresh| fresh > read.fresh) {
                    self.coverage.reach(Branch::ReadProvenByListing);
                    read.fresh = fresh;
                }
                self.cache.confirm(key.place, || bytes, read, read.fresh);
            }
            from = from.max(read.version);
            until = Some(read.fresh.min(until.unwrap_or(read.fresh)));
        }
        until.filter(|&until| from <= until)
    }
}
