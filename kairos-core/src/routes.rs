//! Who holds each role now, as far as one member has heard.
//!
//! Routes are hints, spread by heartbeats. A stale one costs a retry, never safety. Since they
//! only rise, they tell only of what a log has committed. An epoch that was merely claimed can be
//! forgotten by every site, and whoever had heard of it would wait for its primary forever.

use crate::layout::Layout;
use crate::types::{Epoch, ShardId, SiteId, ValidatorId};
use crate::wire::{Holder, List, ListBuffer, Route};

/// The newest news about every role.
#[derive(Debug)]
pub(crate) struct Routes {
    epochs: Vec<Epoch>,
    holders: Vec<Holder>,
    /// The routes that differ from those of a new cluster.
    encoded: ListBuffer,
}

impl Routes {
    /// The routes of a new cluster.
    pub fn new(layout: &Layout) -> Self {
        let first = |validator| Holder {
            term: 0,
            site: layout.validator_sites(validator)[0],
        };
        Self {
            epochs: vec![Epoch(1); layout.shards().len()],
            holders: layout.validators().map(first).collect(),
            encoded: ListBuffer::default(),
        }
    }

    /// The latest known epoch of a shard.
    pub fn epoch(&self, shard: ShardId) -> Epoch {
        self.epochs[usize::from(shard.0)]
    }

    /// The site that leads a shard.
    pub fn primary(&self, layout: &Layout, shard: ShardId) -> SiteId {
        layout.primary(shard, self.epoch(shard))
    }

    /// The site to which a validator's requests go.
    pub fn validator(&self, layout: &Layout, validator: ValidatorId) -> SiteId {
        if layout.validates_at_primaries() {
            self.primary(layout, layout.metadata_shard(validator))
        } else {
            self.holder(validator).site
        }
    }

    pub fn holder(&self, validator: ValidatorId) -> Holder {
        self.holders[usize::from(validator.0)]
    }

    /// Returns whether `route` was news. One that does not fit the layout is ignored.
    pub fn learn(&mut self, layout: &Layout, route: Route) -> bool {
        match route {
            Route::Shard(shard, epoch) => match self.epochs.get_mut(usize::from(shard.0)) {
                Some(known) if *known < epoch => *known = epoch,
                _ => return false,
            },
            Route::Validator(id, holder) => match self.holders.get_mut(usize::from(id.0)) {
                Some(known)
                    if known.term < holder.term
                        && layout.validator_sites(id).contains(&holder.site) =>
                {
                    *known = holder;
                }
                _ => return false,
            },
        }
        let shards = (layout.shards().zip(&self.epochs))
            .filter(|(_, epoch)| epoch.0 > 1)
            .map(|(shard, &epoch)| Route::Shard(shard, epoch));
        let validators = (layout.validators().zip(&self.holders))
            .filter(|(_, holder)| holder.term > 0)
            .map(|(id, &holder)| Route::Validator(id, holder));
        self.encoded.fill(shards.chain(validators));
        true
    }

    pub fn list(&self) -> List<'_, Route> {
        self.encoded.list()
    }
}
