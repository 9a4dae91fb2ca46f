//! Watching a world as it runs: its invariants, its count of events, and its rare branches.

use std::collections::BTreeMap;

use kairos_core::coverage::Coverage;
use kairos_core::types::SiteId;

use super::World;
use super::invariants::Invariants;

/// What a world unwinds with when it has been told to halt. It says why.
pub(crate) struct Halt(pub String);

#[derive(Default)]
pub(super) struct Watch {
    pub invariants: Option<Invariants>,
    broken: Option<String>,
    events: u64,
    events_max: Option<u64>,
    /// The rare branches of the lives that have ended.
    branches: BTreeMap<&'static str, u64>,
}

fn add(branches: &mut BTreeMap<&'static str, u64>, coverage: &Coverage) {
    (coverage.counts()).for_each(|(name, count)| *branches.entry(name).or_default() += count);
}

impl Watch {
    /// A fault has taken the data of the replicas at `site`.
    pub fn excuse(&mut self, site: SiteId) {
        if let Some(invariants) = &mut self.invariants {
            invariants.excuse(site);
        }
    }

    pub fn end_life(&mut self, coverage: &Coverage) {
        add(&mut self.branches, coverage);
    }
}

impl World {
    /// Has every round check the replicas against each other. The cluster must be new.
    pub fn check_invariants(&mut self) {
        self.watch.invariants = Some(Invariants::new(&self.layout, self.setup.server.durable));
    }

    /// The first invariant that was found broken.
    pub fn broken_invariant(&self) -> Option<&str> {
        self.watch.broken.as_deref()
    }

    /// Has the world unwind with a [`Halt`] at a broken invariant, or after so many events.
    pub(crate) fn halt_at_fault_or_after(&mut self, events: u64) {
        self.watch.events_max = Some(events);
    }

    /// How often each rare branch has been taken, by every server and client there has been.
    pub fn branches(&self) -> BTreeMap<&'static str, u64> {
        let mut branches = self.watch.branches.clone();
        let servers = self.sites.iter().map(|site| site.server.coverage());
        let clients = self.clients().map(|client| client.coverage());
        (servers.chain(clients)).for_each(|coverage| add(&mut branches, coverage));
        branches
    }

    pub(super) fn check_site(&mut self, id: SiteId) {
        let (site, watch) = (&self.sites[usize::from(id.0)], &mut self.watch);
        if let Some(invariants) = &mut watch.invariants
            && watch.broken.is_none()
        {
            watch.broken = invariants.check(id, site.boot, &site.server).err();
        }
    }

    pub(super) fn count_event(&mut self) {
        self.watch.events += 1;
        let Some(events_max) = self.watch.events_max else {
            return;
        };
        let storm = || format!("a storm of more than {events_max} events");
        let why = self.watch.broken.clone();
        if let Some(why) = why.or_else(|| (self.watch.events > events_max).then(storm)) {
            let at_ms = self.now_ns as f64 / 1e6;
            std::panic::resume_unwind(Box::new(Halt(format!("at {at_ms:.6} ms, {why}"))));
        }
    }
}
