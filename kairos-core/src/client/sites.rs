//! A client's knowledge of the cluster: routes, views of the primaries' memory, and its links.

use super::Awaited;
use super::txn::Attempt;
use crate::layout::Layout;
use crate::outbox::{Outbox, Peer};
use crate::routes::{Route, Routes};
use crate::types::{MILLISECOND, ShardId, SiteId, ValidatorId};
use crate::wire::{List, Request, View};

/// How often a site in use is asked for its watermarks and routes.
pub(super) const PING_EVERY_NS: u64 = 20 * MILLISECOND;
/// After this long a ping is taken for lost.
const PING_LOST_NS: u64 = 10 * PING_EVERY_NS;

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
    reach: Reach,
    ping_ns: u64,
    /// When the oldest unanswered ping was sent.
    silent_since_ns: Option<u64>,
}

pub(super) struct Sites {
    pub layout: Layout,
    pub outbox: Outbox,
    routes: Routes,
    sites: Vec<Site>,
    views: Vec<Option<View>>,
}

impl Sites {
    pub fn new(layout: Layout) -> Self {
        Self {
            outbox: Outbox::default(),
            routes: Routes::new(&layout),
            sites: vec![Site::default(); layout.sites().len()],
            views: vec![None; layout.shards().len()],
            layout,
        }
    }

    pub fn primary(&self, shard: ShardId) -> SiteId {
        self.routes.primary(&self.layout, shard)
    }

    pub fn validator(&self, validator: ValidatorId) -> SiteId {
        self.routes.validator(&self.layout, validator)
    }

    pub fn reach(&self, site: SiteId) -> Reach {
        self.sites[usize::from(site.0)].reach
    }

    pub fn set_reach(&mut self, now_ns: u64, site: SiteId, reach: Reach) {
        self.sites[usize::from(site.0)] = Site {
            reach,
            ..Site::default()
        };
        for shard in self.layout.shards() {
            if self.primary(shard) == site {
                self.views[usize::from(shard.0)] = None;
            }
        }
        self.ping(now_ns, site);
    }

    /// A role that `attempt` needs and to which there is no link.
    pub fn unlinked(&self, attempt: &Attempt) -> Option<Awaited> {
        let down = |site| self.reach(site) == Reach::Down;
        let mut shards = attempt.participants.iter().map(ShardId).chain(attempt.home);
        let mut validators = attempt.validating.iter().map(ValidatorId);
        let shard = shards.find(|&shard| down(self.primary(shard)));
        shard.map(Awaited::Shard).or_else(|| {
            let validator = validators.find(|&validator| down(self.validator(validator)));
            validator.map(Awaited::Validator)
        })
    }

    /// Why a validator gives no verdict. One whose site answers is waiting for its grantor.
    pub fn blame(&self, now_ns: u64, validator: ValidatorId) -> Awaited {
        let site = self.validator(validator);
        let answers =
            self.reach(site) != Reach::Down && self.silent_ns(now_ns, site) < PING_LOST_NS;
        if answers || self.layout.validates_at_primaries() {
            Awaited::Shard(self.layout.grantor(validator))
        } else {
            Awaited::Validator(validator)
        }
    }

    pub fn silent_ns(&self, now_ns: u64, site: SiteId) -> u64 {
        let since_ns = self.sites[usize::from(site.0)].silent_since_ns;
        since_ns.map_or(0, |since_ns| now_ns.saturating_sub(since_ns))
    }

    /// The view of a shard's primary, as far as this client knows who that is.
    pub fn view(&self, shard: ShardId) -> Option<&View> {
        let epoch = self.routes.epoch(shard);
        (self.views[usize::from(shard.0)].as_ref()).filter(|view| view.epoch == epoch)
    }

    pub fn view_mut(&mut self, shard: ShardId) -> Option<&mut View> {
        let epoch = self.routes.epoch(shard);
        self.views[usize::from(shard.0)]
            .as_mut()
            .filter(|view| view.epoch == epoch)
    }

    pub fn has_every_view(&self) -> bool {
        self.views.iter().all(Option::is_some)
    }

    /// Returns false if there is no link, in which case nothing was sent.
    pub fn send(&mut self, now_ns: u64, site: SiteId, request: &Request<'_>) -> bool {
        self.ping(now_ns, site);
        let up = self.reach(site) != Reach::Down;
        if up {
            self.outbox.push(Peer::Site(site), false, request);
        }
        up
    }

    /// Pings a site if that is due. An idle client pings nobody, so that the cluster can idle too.
    pub fn ping(&mut self, now_ns: u64, id: SiteId) {
        let site = &mut self.sites[usize::from(id.0)];
        if site.reach != Reach::Down && now_ns >= site.ping_ns {
            site.ping_ns = now_ns + PING_LOST_NS;
            site.silent_since_ns.get_or_insert(now_ns);
            self.outbox
                .push(Peer::Site(id), false, &Request::Ping { sent_ns: now_ns });
        }
    }

    pub fn ping_all(&mut self, now_ns: u64) {
        self.layout.sites().for_each(|site| self.ping(now_ns, site));
    }

    /// Returns whether a role has moved.
    pub fn handle_pong(
        &mut self,
        now_ns: u64,
        from: SiteId,
        routes: List<'_, Route>,
        views: List<'_, View>,
    ) -> bool {
        let site = &mut self.sites[usize::from(from.0)];
        (site.ping_ns, site.silent_since_ns) = (now_ns + PING_EVERY_NS, None);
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
        moved
    }
}
