//! Telling whether the cluster is still the one that the client has been reading from.
//!
//! A cluster that is stopped and restored from a copy keeps its incarnation, and may go through
//! the very epochs that the client knows. But what the client read after the copy was made never
//! happened there, and no validator could tell: it has seen no later write.
//!
//! A restore stops every node. So the client uses a link only once it knows that the site's
//! present life overlaps one that it already trusts. The new life answers a ping, and then a
//! trusted storage site, the *witness*, answers a later one. If no witness is left, the client
//! starts afresh. It cannot tell a restore from a plain restart of all the nodes, and need not.

use crate::types::SiteId;

#[derive(Clone, Copy, Default)]
struct Lives {
    /// The boot number of the site's last life that was found to belong.
    trusted: Option<u64>,
    link: Link,
    /// Pings with lower serial numbers were sent on another link, or before starting afresh.
    first_serial: u64,
}

/// Where a site's present link leads.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Link {
    #[default]
    Unanswered,
    /// To a life that needs a witness, who must answer this serial number or a later one.
    Unwitnessed {
        boot: u64,
        serial: u64,
    },
    Trusted,
}

pub(super) struct Continuity {
    sites: Vec<Lives>,
    next_serial: u64,
}

impl Continuity {
    pub fn new(sites: usize) -> Self {
        Self {
            sites: vec![Lives::default(); sites],
            next_serial: 0,
        }
    }

    fn of(&mut self, site: SiteId) -> &mut Lives {
        &mut self.sites[usize::from(site.0)]
    }

    pub fn take_serial(&mut self) -> u64 {
        self.next_serial += 1;
        self.next_serial - 1
    }

    /// The link to `site` has closed, or is a new one.
    pub fn reset_link(&mut self, site: SiteId) {
        let next_serial = self.next_serial;
        let lives = self.of(site);
        (lives.link, lives.first_serial) = (Link::Unanswered, next_serial);
    }

    /// Takes a site's answer to the ping with `serial`. Returns false if that is too old to count.
    pub fn hear(&mut self, site: SiteId, boot: u64, serial: u64) -> bool {
        let next_serial = self.next_serial;
        let lives = self.of(site);
        if serial < lives.first_serial {
            return false;
        }
        lives.link = match lives.link {
            _ if lives.trusted == Some(boot) => Link::Trusted,
            link @ Link::Unwitnessed { boot: known, .. } if known == boot => link,
            _ => Link::Unwitnessed {
                boot,
                serial: next_serial,
            },
        };
        true
    }

    /// A witness has answered the ping with `answered`.
    pub fn witness(&mut self, answered: u64) {
        for lives in &mut self.sites {
            if let Link::Unwitnessed { boot, serial } = lives.link
                && serial <= answered
            {
                (lives.trusted, lives.link) = (Some(boot), Link::Trusted);
            }
        }
    }

    /// Trusts this life of `site`, and no other that it has not witnessed.
    pub fn start_afresh(&mut self, site: SiteId, boot: u64) {
        self.sites.fill(Lives {
            first_serial: self.next_serial,
            ..Lives::default()
        });
        let lives = self.of(site);
        (lives.trusted, lives.link) = (Some(boot), Link::Trusted);
    }

    pub fn is_trusted(&self, site: SiteId) -> bool {
        self.sites[usize::from(site.0)].link == Link::Trusted
    }

    pub fn was_ever_trusted(&self, site: SiteId) -> bool {
        self.sites[usize::from(site.0)].trusted.is_some()
    }

    pub fn needs_witness(&self, site: SiteId) -> bool {
        let link = self.sites[usize::from(site.0)].link;
        matches!(link, Link::Unwitnessed { .. })
    }
}
