//! Bounding how long a heartbeat took, as NTP does.
//!
//! A heartbeat's clock is some time old when it is read, and a stall at either end makes that time
//! long. By itself it shows only that the sender's clock has come at least so far. With an *echo*,
//! a reading of the receiver's monotonic clock that is known to be earlier than the heartbeat, it
//! also shows how far that clock can have come at most.

use crate::types::SiteId;

pub(super) struct Echoes {
    /// What each site's monotonic clock has read, if that was heard since our last reading.
    heard_ns: Vec<Option<u64>>,
    /// The least by which each site's monotonic clock is ahead of ours, modulo 2^64.
    offsets_ns: Vec<Option<u64>>,
}

impl Echoes {
    pub fn new(sites: usize) -> Self {
        Self {
            heard_ns: vec![None; sites],
            offsets_ns: vec![None; sites],
        }
    }

    pub fn hear(&mut self, site: SiteId, sent_ns: u64) {
        self.heard_ns[usize::from(site.0)] = Some(sent_ns);
    }

    /// Takes a reading of our monotonic clock, which is later than all that has been heard.
    pub fn stamp(&mut self, monotonic_ns: u64) {
        for (offset_ns, heard_ns) in self.offsets_ns.iter_mut().zip(&mut self.heard_ns) {
            if let Some(heard_ns) = heard_ns.take() {
                *offset_ns = Some(heard_ns.wrapping_sub(monotonic_ns));
            }
        }
    }

    /// The site's next life may have another monotonic clock.
    pub fn forget(&mut self, site: SiteId) {
        let at = usize::from(site.0);
        (self.heard_ns[at], self.offsets_ns[at]) = (None, None);
    }

    /// What the monotonic clock of `site` had reached when ours read `monotonic_ns`.
    pub fn echo_ns(&self, site: SiteId, monotonic_ns: u64) -> Option<u64> {
        let offset_ns = self.offsets_ns[usize::from(site.0)]?;
        Some(monotonic_ns.wrapping_add(offset_ns))
    }
}
