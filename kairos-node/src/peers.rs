//! Who is at the other end of each of a worker's links.
//!
//! The protocol names peers, and the fabric names links. This table translates both ways without
//! hashing, by the link's index. The fabric gives a lost link's index to the next new link, so a
//! lost link must leave the table first, and a client's id holds a count beside the index.

use kairos_core::outbox::Peer;
use kairos_core::types::{ClientId, SiteId};
use kairos_host::LinkStatus;
use kairos_rdma::{Fabric, LinkId};

use crate::descriptors::Permit;

/// Whom a new link leads to.
pub(crate) enum Remote {
    Site(SiteId),
    Client(Permit),
}

pub(crate) struct Entry {
    pub link: LinkId,
    pub peer: Peer,
    pub fabric: Fabric,
    pub device: Option<String>,
    /// The ticks that have passed since it was last heard from.
    pub silent_ticks: u32,
    /// What its link had brought when that was last looked at.
    pub received_bytes: u64,
    _permit: Option<Permit>,
}

#[derive(Default)]
pub(crate) struct Peers {
    /// By the link's index.
    entries: Vec<Option<Entry>>,
    /// The link on which each site is sent its messages.
    sites: Vec<Option<LinkId>>,
    /// Links to sites that have a successor, and are only listened to.
    retired: Vec<LinkId>,
    clients: u64,
}

impl Peers {
    /// A site's earlier link is retired, unless it has been removed.
    pub fn insert(&mut self, link: LinkId, remote: Remote, fabric: Fabric, device: Option<String>) {
        let (peer, _permit) = match remote {
            Remote::Site(site) => {
                let earlier = grow_to(&mut self.sites, site.0.into()).replace(link);
                self.retired.extend(earlier);
                (Peer::Site(site), None)
            }
            Remote::Client(permit) => {
                // The count keeps a late reply from a later client that has the same index.
                self.clients += 1;
                let client = ClientId(self.clients << 32 | link.index() as u64);
                (Peer::Client(client), Some(permit))
            }
        };
        let entry = Entry {
            link,
            peer,
            fabric,
            device,
            silent_ticks: 0,
            received_bytes: 0,
            _permit,
        };
        let lost = grow_to(&mut self.entries, link.index()).replace(entry);
        debug_assert!(
            lost.is_none(),
            "a lost link is closed before its index is reused"
        );
    }

    /// Returns the peer that is now without a link.
    pub fn remove(&mut self, link: LinkId) -> Option<Peer> {
        let peer = self
            .entries
            .get_mut(link.index())?
            .take_if(|entry| entry.link == link)?
            .peer;
        if let Peer::Site(site) = peer {
            self.retired.retain(|&retired| retired != link);
            self.sites[usize::from(site.0)].take_if(|current| *current == link)?;
        }
        Some(peer)
    }

    /// Notes that a message has come, and returns its sender.
    pub fn note_message(&mut self, link: LinkId) -> Option<Peer> {
        let entry = self.entries.get_mut(link.index())?.as_mut()?;
        entry.silent_ticks = 0;
        Some(entry.peer)
    }

    pub fn link(&self, peer: Peer) -> Option<LinkId> {
        match peer {
            Peer::Site(site) => *self.sites.get(usize::from(site.0))?,
            Peer::Client(client) => {
                let entry = self.entries.get(client.0 as u32 as usize)?.as_ref()?;
                (entry.peer == peer).then_some(entry.link)
            }
        }
    }

    /// One of a site's retired links.
    pub fn retired_link(&self, site: SiteId) -> Option<LinkId> {
        let entries = self.retired.iter().map(|link| &self.entries[link.index()]);
        let mut entries = entries.flatten();
        Some(entries.find(|entry| entry.peer == Peer::Site(site))?.link)
    }

    /// Sends a site its messages on a retired link again. Returns false if it has none.
    pub fn reinstate(&mut self, site: SiteId) -> bool {
        let link = self.retired_link(site);
        self.retired.retain(|&retired| Some(retired) != link);
        self.sites[usize::from(site.0)] = link;
        link.is_some()
    }

    /// Visits the links to other sites, however many clients there are.
    pub fn for_each_site(&mut self, mut visit: impl FnMut(&mut Entry)) {
        for link in self.sites.iter().flatten().chain(&self.retired) {
            self.entries[link.index()].iter_mut().for_each(&mut visit);
        }
    }

    /// Leaves out the retired links.
    pub fn status(&self) -> Vec<LinkStatus> {
        let status = |entry: &Entry| LinkStatus {
            site: match entry.peer {
                Peer::Site(site) => Some(site),
                Peer::Client(_) => None,
            },
            fabric: entry.fabric.to_string(),
            device: entry.device.clone(),
        };
        let entries = self.entries.iter().flatten();
        let in_use = entries.filter(|entry| !self.retired.contains(&entry.link));
        in_use.map(status).collect()
    }
}

fn grow_to<T>(slots: &mut Vec<Option<T>>, at: usize) -> &mut Option<T> {
    if slots.len() <= at {
        slots.resize_with(at + 1, || None);
    }
    &mut slots[at]
}
