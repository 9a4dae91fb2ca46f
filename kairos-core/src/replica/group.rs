//! The replicas of one shard, and the arithmetic of their quorums and epochs.

use crate::layout::owner;
use crate::types::{Epoch, SiteId};

/// A replica is known within its group by its *member* number: its place in the list of sites.
pub(super) struct Group {
    sites: Vec<SiteId>,
    /// This replica's member number.
    pub me: usize,
}

impl Group {
    pub fn new(sites: &[SiteId], own_site: SiteId) -> Self {
        let me = sites.iter().position(|&site| site == own_site);
        Self {
            sites: sites.to_vec(),
            me: me.expect("the layout puts a replica here"),
        }
    }

    pub fn len(&self) -> usize {
        self.sites.len()
    }

    pub fn sites(&self) -> &[SiteId] {
        &self.sites
    }

    pub fn site(&self, member: usize) -> SiteId {
        self.sites[member]
    }

    /// The member at `site`, if that is one of the others.
    pub fn other_at(&self, site: SiteId) -> Option<usize> {
        let member = self.sites.iter().position(|&known| known == site);
        member.filter(|&member| member != self.me)
    }

    pub fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let me = self.me;
        (0..self.len()).filter(move |&member| member != me)
    }

    pub fn majority(&self) -> usize {
        self.len() / 2 + 1
    }

    /// The fewest members that include one of every majority. For an odd group it is a majority.
    pub fn intersecting(&self) -> usize {
        self.len() - self.majority() + 1
    }

    /// The only member that may lead `epoch`.
    pub fn owner(&self, epoch: Epoch) -> usize {
        owner(epoch, self.len())
    }

    /// The first epoch after `epoch` that `member` owns.
    pub fn next_epoch(&self, epoch: Epoch, member: usize) -> Epoch {
        let turns = (member + self.len() - self.owner(epoch) - 1) % self.len() + 1;
        Epoch(epoch.0 + turns as u64)
    }
}
