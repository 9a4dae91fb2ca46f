//! Who is at the other end of each of a worker's links.

use kairos_core::outbox::Peer;
use kairos_core::types::{ClientId, SiteId};
use kairos_host::LinkStatus;
use kairos_rdma::{Fabric, LinkId};

use crate::descriptors::Ticket;

/// Whom a new link leads to.
pub(crate) enum Party {
    Site(SiteId),
    Client(Ticket),
}

pub(crate) struct End {
    pub link: LinkId,
    pub peer: Peer,
    pub fabric: Fabric,
    pub device: Option<String>,
    /// The reviews that have passed since it was last heard from.
    pub silent_reviews: u32,
    _ticket: Option<Ticket>,
}

#[derive(Default)]
pub(crate) struct Ends {
    /// By the link's index.
    ends: Vec<Option<End>>,
    sites: Vec<Option<LinkId>>,
    clients: u64,
}

impl Ends {
    pub fn insert(&mut self, link: LinkId, party: Party, fabric: Fabric, device: Option<String>) {
        let (peer, _ticket) = match party {
            Party::Site(site) => {
                *grown(&mut self.sites, site.0.into()) = Some(link);
                (Peer::Site(site), None)
            }
            Party::Client(ticket) => {
                // The count keeps a late reply from a later client that has the same index.
                self.clients += 1;
                let client = ClientId(self.clients << 32 | link.index() as u64);
                (Peer::Client(client), Some(ticket))
            }
        };
        let end = End {
            link,
            peer,
            fabric,
            device,
            silent_reviews: 0,
            _ticket,
        };
        let lost = grown(&mut self.ends, link.index()).replace(end);
        debug_assert!(
            lost.is_none(),
            "a lost link is closed before its index is reused"
        );
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Peer> {
        let peer = self
            .ends
            .get_mut(link.index())?
            .take_if(|end| end.link == link)?
            .peer;
        if let Peer::Site(site) = peer {
            self.sites[usize::from(site.0)] = None;
        }
        Some(peer)
    }

    /// Notes that a message has come, and returns its sender.
    pub fn hear(&mut self, link: LinkId) -> Option<Peer> {
        let end = self.ends.get_mut(link.index())?.as_mut()?;
        end.silent_reviews = 0;
        Some(end.peer)
    }

    pub fn link(&self, peer: Peer) -> Option<LinkId> {
        match peer {
            Peer::Site(site) => *self.sites.get(usize::from(site.0))?,
            Peer::Client(client) => {
                let end = self.ends.get(client.0 as u32 as usize)?.as_ref()?;
                (end.peer == peer).then_some(end.link)
            }
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut End> {
        self.ends.iter_mut().flatten()
    }

    pub fn status(&self) -> Vec<LinkStatus> {
        let status = |end: &End| LinkStatus {
            site: match end.peer {
                Peer::Site(site) => Some(site),
                Peer::Client(_) => None,
            },
            fabric: end.fabric.to_string(),
            device: end.device.clone(),
        };
        self.ends.iter().flatten().map(status).collect()
    }
}

fn grown<T>(slots: &mut Vec<Option<T>>, at: usize) -> &mut Option<T> {
    if slots.len() <= at {
        slots.resize_with(at + 1, || None);
    }
    &mut slots[at]
}
