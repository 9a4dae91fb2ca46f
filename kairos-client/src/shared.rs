//! An engine behind its lock, and what all the engines of one client have in common.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use kairos_cluster::Address;
use kairos_core::client::{Config, OwnWrites};
use kairos_core::types::SiteId;
use kairos_host::Hello;
use kairos_ptp::Clock;
use kairos_rdma::{Fabric, Link, SharedQueue, Sleeper};

use crate::engine::Engine;
use crate::locked::Locked;
use crate::origin::Origin;

/// What a client's engines in one process have in common.
pub(crate) struct Family {
    pub clock: Clock,
    /// By incarnation, since each engine follows a new bootstrap in its own time.
    own_writes: Mutex<Vec<(u64, Weak<OwnWrites>)>>,
}

impl Family {
    pub fn new(origin: &Origin) -> kairos_host::Result<Self> {
        Ok(Self {
            clock: kairos_host::start_clock(&origin.clock)?,
            own_writes: Mutex::default(),
        })
    }

    /// The record of the client's writes to one incarnation.
    pub fn own_writes(&self, incarnation: u64) -> Arc<OwnWrites> {
        let mut all = (self.own_writes.lock()).unwrap_or_else(PoisonError::into_inner);
        all.retain(|(_, record)| record.strong_count() > 0);
        let mut its = all.iter().filter(|(of, _)| *of == incarnation);
        its.find_map(|(_, record)| record.upgrade())
            .unwrap_or_else(|| {
                let record = Arc::default();
                all.push((incarnation, Arc::downgrade(&record)));
                record
            })
    }
}

/// What the application's threads share with an engine's own.
pub(crate) struct Shared {
    engine: Mutex<Engine>,
    pub sleeper: Sleeper,
    /// The completion queue of its verbs links.
    pub queue: SharedQueue,
    pub origin: Arc<Origin>,
    pub family: Arc<Family>,
}

impl Shared {
    /// With no links yet, and an identity that no other engine has.
    pub fn new(origin: &Arc<Origin>, family: &Arc<Family>) -> kairos_host::Result<Self> {
        let config = Config {
            identity: kairos_host::random_id(),
            ..origin.config.clone()
        };
        let survey = origin.survey();
        let own_writes = family.own_writes(survey.layout.incarnation());
        let mut engine = Engine::new(config, survey, family.clock.clone())?;
        engine.coordinator.join(own_writes);
        Ok(Self {
            sleeper: engine.links.sleeper(),
            queue: engine.links.shared_queue(),
            engine: Mutex::new(engine),
            origin: Arc::clone(origin),
            family: Arc::clone(family),
        })
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_> {
        Locked::new(&self.engine)
    }

    /// The engine, unless it is closing or has moved on from `incarnation`.
    pub fn lock_in(&self, incarnation: u64) -> Option<Locked<'_>> {
        let engine = self.lock();
        let current = !engine.closing && engine.coordinator.layout().incarnation() == incarnation;
        current.then_some(engine)
    }

    pub fn hello(&self, incarnation: u64, to: SiteId) -> Hello {
        Hello {
            incarnation,
            to,
            from: None,
            timescale: match self.origin.tells_timescale {
                true => self.family.clock.status().timescale,
                false => kairos_ptp::Timescale::Unknown,
            },
        }
    }

    /// Dials once, on one fabric.
    pub fn dial_on(
        &self,
        fabric: Fabric,
        address: &Address,
        hello: Hello,
    ) -> kairos_host::Result<Link> {
        let mut contact = self.origin.contact.clone();
        contact.options.fabric = Some(fabric);
        contact.dial_for(&self.queue, address, hello)
    }
}
