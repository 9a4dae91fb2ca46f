//! Which other sites seem to be alive. It is a guess, on which only progress depends.

use crate::types::SiteId;

pub(crate) struct FailureDetector {
    me: SiteId,
    timeouts_ns: Vec<u64>,
    alive_until_ns: Vec<u64>,
}

impl FailureDetector {
    /// Takes all of `sites` for alive up to `grace_until_ns`, so that they have time to connect.
    pub fn new(me: SiteId, sites: usize, timeout_ns: u64, grace_until_ns: u64) -> Self {
        Self {
            me,
            timeouts_ns: vec![timeout_ns; sites],
            alive_until_ns: vec![grace_until_ns; sites],
        }
    }

    pub fn is_alive(&self, site: SiteId, now_ns: u64) -> bool {
        site == self.me || now_ns < self.alive_until_ns[usize::from(site.0)]
    }

    pub fn hear_from(&mut self, site: SiteId, now_ns: u64) {
        self.alive_until_ns[usize::from(site.0)] = now_ns + self.timeout_ns(site);
    }

    /// The silence after which `site` is taken for dead.
    pub fn timeout_ns(&self, site: SiteId) -> u64 {
        self.timeouts_ns[usize::from(site.0)]
    }

    pub fn set_timeout(&mut self, site: SiteId, timeout_ns: u64) {
        self.timeouts_ns[usize::from(site.0)] = timeout_ns;
    }

    /// Lets the present silence of `site` last so much longer.
    pub fn allow(&mut self, site: SiteId, longer_ns: u64) {
        self.alive_until_ns[usize::from(site.0)] += longer_ns;
    }

    /// The connection to `site` has closed.
    pub fn lose(&mut self, site: SiteId) {
        self.alive_until_ns[usize::from(site.0)] = 0;
    }
}
