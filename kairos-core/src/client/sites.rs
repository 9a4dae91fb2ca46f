//! A client's knowledge of the cluster: routes, views of the primaries' memory, and its links.

use super::Awaited;
use super::attempt::Attempt;
use super::continuity::Continuity;
use super::keys::Written;
use crate::layout::Layout;
use crate::limits::REPLICATION_MAX_NS;
use crate::outbox::{Outbox, Peer};
use crate::reference::Agreement;
use crate::routes::Routes;
use crate::rules::{Rule, enforced};
use crate::store::Lookup;
use crate::types::{Epoch, MILLISECOND, ShardId, SiteId, ValidatorId};
use crate::wire::{List, Ping, Request, Route, View, Write};

/// How often a site in use is asked for its watermarks and routes.
pub(super) const PING_EVERY_NS: u64 = 20 * MILLISECOND;
/// After this long a ping is taken for lost.
const PING_LOST_NS: u64 = 10 * PING_EVERY_NS;
/// How long a pong vouches for its site.
const HEARD_LATELY_NS: u64 = 5 * PING_EVERY_NS;

/// What a connection to a site can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    /// There is none.
    #[default]
    Down,
    /// It carries messages only.
    Messages,
    /// It also reads the site's memory.
    Memory,
}

#[derive(Clone, Copy, Debug, Default)]
struct Site {
    /// What its link can do. Only pings use this.
    link: Reach,
    /// The same once the link is trusted, and until then nothing.
    reach: Reach,
    stores: bool,
    ping_ns: u64,
    /// When the oldest unanswered ping was sent.
    silent_since_ns: Option<u64>,
    /// When the last pong came, and how long after its ping.
    heard_ns: u64,
    round_trip_ns: u64,
}

/// What a pong has shown of the links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Links {
    Same,
    /// Some link has become usable, or is no longer.
    Changed,
    /// No site that the client has read from is known to have run until now.
    Severed,
}

pub(super) struct Sites {
    pub layout: Layout,
    pub outbox: Outbox,
    /// The last word from any site on the nodes' clocks.
    pub agreement: Agreement,
    routes: Routes,
    sites: Vec<Site>,
    continuity: Continuity,
    views: Vec<Option<View>>,
    /// By shard, the epoch whose primary has said that it does not serve.
    unserved: Vec<Option<Epoch>>,
    /// By shard, the primary and its view if its memory can be read. Every GET asks for this, so
    /// it is worked out whenever a link, a route or a view changes.
    readable: Vec<Option<(SiteId, View)>>,
}

impl Sites {
    pub fn new(layout: Layout) -> Self {
        let site = |id| Site {
            stores: layout.stores(id),
            ..Site::default()
        };
        Self {
            outbox: Outbox::default(),
            agreement: Agreement::default(),
            routes: Routes::new(&layout),
            sites: layout.sites().map(site).collect(),
            continuity: Continuity::new(layout.sites().len()),
            views: vec![None; layout.shards().len()],
            unserved: vec![None; layout.shards().len()],
            readable: vec![None; layout.shards().len()],
            layout,
        }
    }

    #[inline]
    pub fn primary(&self, shard: ShardId) -> SiteId {
        self.routes.primary(&self.layout, shard)
    }

    #[inline]
    pub fn validator(&self, validator: ValidatorId) -> SiteId {
        self.routes.validator(&self.layout, validator)
    }

    #[inline]
    pub fn reach(&self, site: SiteId) -> Reach {
        self.sites[usize::from(site.0)].reach
    }

    /// Returns whether the old link was in use.
    pub fn set_link(&mut self, now_ns: u64, site: SiteId, link: Reach) -> bool {
        let was_in_use = self.reach(site) != Reach::Down;
        let known = &mut self.sites[usize::from(site.0)];
        *known = Site {
            link,
            stores: known.stores,
            ..Site::default()
        };
        self.continuity.reset_link(site);
        for shard in self.layout.shards() {
            if self.primary(shard) == site {
                self.views[usize::from(shard.0)] = None;
            }
        }
        self.review_readable();
        self.ping(now_ns, site);
        was_in_use
    }

    /// A role that `attempt` needs, and that has no link or is known not to serve.
    pub fn out_of_reach(&self, now_ns: u64, attempt: &Attempt) -> Option<Awaited> {
        let down = |site| self.reach(site) == Reach::Down;
        // Writes that are staged for a silent home would keep their keys from healthy readers.
        let home = (attempt.home).filter(|&home| {
            !attempt.participants.is_empty() && !self.answers(now_ns, self.primary(home))
        });
        let mut shards = (attempt.home.into_iter()).chain(attempt.participants.iter().map(ShardId));
        let mut validators = attempt.validating.iter().map(ValidatorId);
        let shard = home
            .or_else(|| shards.find(|&shard| down(self.primary(shard)) || self.is_unserved(shard)));
        shard.map(Awaited::Shard).or_else(|| {
            let validator = validators.find(|&validator| down(self.validator(validator)));
            validator.map(Awaited::Validator)
        })
    }

    /// Whether a shard's primary has said that it does not lead, or hears from no majority.
    #[inline]
    pub fn is_unserved(&self, shard: ShardId) -> bool {
        self.unserved[usize::from(shard.0)] == Some(self.routes.epoch(shard))
    }

    /// Whether a shard's primary has answered a ping lately. If not, one is on its way.
    #[inline]
    pub fn confirm_serving(&mut self, now_ns: u64, shard: ShardId) -> bool {
        let id = self.primary(shard);
        self.ping(now_ns, id);
        let site = &self.sites[usize::from(id.0)];
        now_ns < site.heard_ns + HEARD_LATELY_NS + site.round_trip_ns
    }

    /// Whether a site has a link, and no ping to it is overdue.
    #[inline]
    pub fn answers(&self, now_ns: u64, id: SiteId) -> bool {
        let site = &self.sites[usize::from(id.0)];
        site.reach != Reach::Down
            && self.silent_ns(now_ns, id) < PING_LOST_NS + 2 * site.round_trip_ns
    }

    /// A site has answered a piece, so a ping to it may only be waiting behind the others.
    pub fn excuse_silence(&mut self, now_ns: u64, id: SiteId) {
        let since_ns = &mut self.sites[usize::from(id.0)].silent_since_ns;
        *since_ns = since_ns.map(|_| now_ns);
    }

    /// How long the slowest shard's entries have lately taken to commit.
    pub fn replication_ns(&self) -> u64 {
        let views = self.views.iter().flatten();
        views.map(|view| view.replication_ns).max().unwrap_or(0)
    }

    /// Why a validator gives no verdict. One whose site answers is waiting for its metadata shard.
    pub fn blame(&self, now_ns: u64, validator: ValidatorId) -> Awaited {
        if self.answers(now_ns, self.validator(validator)) || self.layout.validates_at_primaries() {
            Awaited::Shard(self.layout.metadata_shard(validator))
        } else {
            Awaited::Validator(validator)
        }
    }

    #[inline]
    pub fn silent_ns(&self, now_ns: u64, site: SiteId) -> u64 {
        let since_ns = self.sites[usize::from(site.0)].silent_since_ns;
        since_ns.map_or(0, |since_ns| now_ns.saturating_sub(since_ns))
    }

    fn review_readable(&mut self) {
        for (shard, view) in self.layout.shards().zip(&self.views) {
            let (site, epoch) = (self.primary(shard), self.routes.epoch(shard));
            let view = view.filter(|view| view.epoch == epoch && self.reach(site) == Reach::Memory);
            self.readable[usize::from(shard.0)] = view.map(|view| (site, view));
        }
    }

    /// A shard's primary and its view, if this client can read that site's memory.
    #[inline]
    pub fn readable(&self, shard: ShardId) -> Option<(SiteId, &View)> {
        let (site, view) = self.readable[usize::from(shard.0)].as_ref()?;
        Some((*site, view))
    }

    /// Takes what a lookup has found out about the size of a shard's index.
    #[inline]
    pub fn learn_geometry(&mut self, shard: ShardId, lookup: &Lookup) {
        if let Some((_, view)) = &mut self.readable[usize::from(shard.0)] {
            lookup.correct(&mut view.geometry);
        }
    }

    /// Whether every shard's primary has been heard from, and every open link can be used.
    pub fn is_ready(&self) -> bool {
        self.views.iter().all(Option::is_some) && self.sites.iter().all(|s| s.reach == s.link)
    }

    /// Returns false if there is no link, in which case nothing was sent.
    #[inline]
    pub fn send(&mut self, now_ns: u64, site: SiteId, request: &Request<'_>) -> bool {
        self.ping(now_ns, site);
        self.push(site, request)
    }

    /// [`Sites::send`] without the ping that may be due.
    #[inline]
    pub fn push(&mut self, site: SiteId, request: &Request<'_>) -> bool {
        let up = self.reach(site) != Reach::Down;
        if up {
            self.outbox.push(Peer::Site(site), false, request);
        }
        up
    }

    /// [`Sites::send`] for a request that ends in an empty list of writes, which it fills with
    /// those of `writes` that belong to `shard`.
    pub fn send_writes<'a>(
        &mut self,
        now_ns: u64,
        shard: ShardId,
        request: &Request<'_>,
        writes: impl Iterator<Item = Written<'a>> + Clone,
    ) -> bool {
        let site = self.primary(shard);
        self.ping(now_ns, site);
        let up = self.reach(site) != Reach::Down;
        if up {
            let here = writes.filter(|&(hash, ..)| self.layout.shard_of(hash) == shard);
            let writes = here.map(|(_, key, value)| Write::new(key, value.map(|value| &**value)));
            self.outbox
                .push_with_list(Peer::Site(site), request, writes);
        }
        up
    }

    /// Pings a site if that is due. An idle client pings nobody, so that the cluster can idle too.
    #[inline]
    pub fn ping(&mut self, now_ns: u64, id: SiteId) {
        if now_ns >= self.sites[usize::from(id.0)].ping_ns {
            self.ping_now(now_ns, id);
        }
    }

    fn ping_now(&mut self, now_ns: u64, id: SiteId) {
        let site = &mut self.sites[usize::from(id.0)];
        if site.link != Reach::Down {
            site.ping_ns = now_ns + PING_LOST_NS;
            site.silent_since_ns.get_or_insert(now_ns);
            let ping = Ping {
                serial: self.continuity.take_serial(),
                sent_ns: now_ns,
            };
            (self.outbox).push(Peer::Site(id), false, &Request::Ping(ping, self.agreement));
        }
    }

    pub fn ping_all(&mut self, now_ns: u64) {
        self.layout.sites().for_each(|site| self.ping(now_ns, site));
    }

    /// Takes a pong from the life `boot` of a site. `None` if it is too old to tell anything.
    pub fn handle_pong(
        &mut self,
        now_ns: u64,
        from: SiteId,
        boot: u64,
        ping: Ping,
    ) -> Option<Links> {
        let site = &mut self.sites[usize::from(from.0)];
        if site.link == Reach::Down || !self.continuity.hear(from, boot, ping.serial) {
            return None;
        }
        (site.ping_ns, site.silent_since_ns) = (now_ns + PING_EVERY_NS, None);
        site.heard_ns = now_ns;
        site.round_trip_ns = now_ns.saturating_sub(ping.sent_ns).min(REPLICATION_MAX_NS);
        if site.stores && self.continuity.is_trusted(from) {
            self.continuity.witness(ping.serial);
        }
        let severed = self.seek_witness(now_ns, from, boot, ping);
        let mut changed = false;
        for (id, site) in self.layout.sites().zip(&mut self.sites) {
            let reach = match self.continuity.is_trusted(id) {
                true => site.link,
                false => Reach::Down,
            };
            changed |= std::mem::replace(&mut site.reach, reach) != reach;
        }
        Some(match (severed, changed) {
            (true, _) => Links::Severed,
            (_, true) => Links::Changed,
            _ => Links::Same,
        })
    }

    /// Whether a site may yet show that the cluster has run all along.
    fn can_witness(&self, now_ns: u64, id: SiteId, patience_ns: u64) -> bool {
        let site = &self.sites[usize::from(id.0)];
        site.stores
            && site.link != Reach::Down
            && self.continuity.was_ever_trusted(id)
            && !self.continuity.needs_witness(id)
            && self.silent_ns(now_ns, id) < patience_ns
    }

    /// Asks for a witness if some site needs one. If there is none and `from` can be the next,
    /// starts afresh with it, and returns whether anything can have been read before.
    fn seek_witness(&mut self, now_ns: u64, from: SiteId, boot: u64, ping: Ping) -> bool {
        if !(self.layout.sites()).any(|site| self.continuity.needs_witness(site)) {
            return false;
        }
        // A witness may be as far away as `from` is.
        let round_trip_ns = now_ns.saturating_sub(ping.sent_ns);
        let patience_ns = PING_LOST_NS.saturating_add(round_trip_ns.saturating_mul(2));
        let can_witness = |&site: &SiteId| self.can_witness(now_ns, site, patience_ns);
        let witnesses = Vec::from_iter(self.layout.sites().filter(can_witness));
        let is_anchor =
            self.sites[usize::from(from.0)].stores && self.continuity.needs_witness(from);
        if !witnesses.is_empty() || !is_anchor {
            for site in witnesses {
                // One that has a ping out is asked again when it answers.
                if self.sites[usize::from(site.0)].silent_since_ns.is_none() {
                    self.ping_now(now_ns, site);
                }
            }
            return false;
        }
        let has_read = (self.layout.sites()).any(|site| self.continuity.was_ever_trusted(site));
        self.continuity.start_afresh(from, boot);
        self.routes = Routes::new(&self.layout);
        self.views.fill(None);
        (self.layout.sites()).for_each(|site| self.ping_now(now_ns, site));
        has_read && enforced(Rule::ClientStartsAfresh)
    }

    /// Takes the routes and views of a pong, after [`Sites::handle_pong`]. Returns whether a role
    /// has moved.
    pub fn learn(&mut self, from: SiteId, routes: List<'_, Route>, views: List<'_, View>) -> bool {
        let mut moved = false;
        for route in routes.iter() {
            let holder = |sites: &Self| match route {
                Route::Validator(id, _) if usize::from(id.0) < sites.layout.validators().len() => {
                    Some(sites.validator(id))
                }
                _ => None,
            };
            let before = holder(self);
            moved |= self.routes.learn(&self.layout, route)
                && (before.is_none() || before != holder(self));
        }
        for view in views.iter() {
            let Some(known) = self.views.get_mut(usize::from(view.shard.0)) else {
                continue;
            };
            let rank = |view: View| (view.epoch, view.watermark);
            if self.layout.primary(view.shard, view.epoch) == from
                && known.map(rank) <= Some(rank(view))
            {
                *known = Some(view);
            }
        }
        for shard in self.layout.shards() {
            if self.primary(shard) == from {
                let serves = views
                    .iter()
                    .any(|view| view.shard == shard && view.has_quorum);
                self.unserved[usize::from(shard.0)] = (!serves).then(|| self.routes.epoch(shard));
            }
        }
        self.review_readable();
        moved
    }
}
