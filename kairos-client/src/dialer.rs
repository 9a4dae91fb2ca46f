//! Keeping a link to every worker. A node has a thread only while one of its links is down.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use kairos_cluster::Address;
use kairos_host::{Backoff, Description, Hello};
use kairos_rdma::{ConnectError, Fabric, Link, fork};

use crate::engine::Engine;
use crate::shared::Shared;
use crate::survey::{Location, Survey};
use crate::{Error, Result, comeback};

/// How long connecting waits for more links, once it has one.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);

/// Why an address gave no link.
enum Miss {
    /// A member of another incarnation is there: a successor, or a different cluster.
    Stranger(Box<Description>),
    Failed(kairos_host::Error),
}

/// Starts a thread for each node that lacks a link and has none, or whose links should try verbs.
pub(crate) fn dial_missing(shared: &Arc<Shared>, engine: &mut Engine) {
    engine.needs_dialing = false;
    comeback::start_due(shared, engine);
    let incarnation = engine.coordinator.layout().incarnation();
    for site in engine.coordinator.layout().sites() {
        let (node, _) = engine.coordinator.layout().locate(site);
        if !engine.is_linked(site) && !engine.nodes[node].dialing {
            let shared = Arc::clone(shared);
            let work = move || dial(&shared, incarnation, node);
            let started = fork::spawn("kairos-dialer", work).is_ok();
            engine.nodes[node].dialing = started;
            engine.needs_dialing |= !started;
        }
    }
}

fn dial(shared: &Shared, incarnation: u64, node: usize) {
    let current = || shared.lock_in(incarnation);
    let mut backoff = Backoff::default();
    while let Some(mut engine) = current() {
        let Some(to) = engine.sites_of(node).find(|&site| !engine.is_linked(site)) else {
            let remote = &mut engine.nodes[node];
            return (remote.dialing, remote.is_interrupted) = (false, false);
        };
        let remote = &engine.nodes[node];
        if let Some(address) = (remote.automatic_at.clone()).filter(|_| remote.is_interrupted) {
            drop(engine);
            detour(shared, node, &address, shared.hello(incarnation, to));
            continue;
        }
        let Location {
            address, fallback, ..
        } = engine.nodes[node].location.clone();
        // A bootstrap needs every node, so a cluster that still has one has not been replaced.
        let may_be_replaced = |engine: &Engine| engine.open_links().next().is_none();
        let seeks_successor = may_be_replaced(&engine);
        drop(engine);
        let hello = shared.hello(incarnation, to);
        let call_at = |address: &Address| Ok((call(shared, address, hello)?, address.clone()));
        let dialed = call_at(&address).or_else(|miss| {
            let link = fallback.and_then(|it| call_at(&it).ok());
            link.ok_or(miss)
        });
        let successor = match &dialed {
            Err(Miss::Stranger(member)) if seeks_successor => successor(shared, &address, member),
            _ => None,
        };
        let Some(mut engine) = current() else { return };
        match (dialed, successor) {
            (Ok((link, at)), _) => {
                engine.nodes[node].automatic_at = link.is_second_choice().then_some(at);
                engine.open(to, link);
            }
            (_, Some(survey)) if may_be_replaced(&engine) => {
                shared.origin.follow(survey.clone());
                let own_writes = shared.family.own_writes(survey.layout.incarnation());
                engine.restart(survey, own_writes);
            }
            (Err(miss), _) => {
                engine.nodes[node].trouble = Some(miss.explain(&address));
                drop(engine);
                thread::sleep(backoff.next_pause());
                continue;
            }
        }
        shared.sleeper.wake();
    }
}

/// Replaces an interrupted link by one on TCP. Trying verbs first could take seconds, so that is
/// left to [`comeback`].
fn detour(shared: &Shared, node: usize, address: &Address, hello: Hello) {
    let dialed = shared.dial_on(Fabric::Tcp, address, hello);
    let Some(mut engine) = shared.lock_in(hello.incarnation) else {
        return;
    };
    let remote = &mut engine.nodes[node];
    let Ok(link) = dialed else {
        return remote.is_interrupted = false;
    };
    tracing::warn!(node = remote.location.name, "going on over TCP");
    engine.open(hello.to, link);
    shared.sleeper.wake();
}

/// Dials one address, and if it refuses, finds out who is there.
fn call(shared: &Shared, address: &Address, hello: Hello) -> Result<Link, Miss> {
    let contact = &shared.origin.contact;
    contact
        .dial_for(&shared.queue, address, hello)
        .map_err(|error| {
            let refused = matches!(
                error,
                kairos_host::Error::Connect(ConnectError::Refused { .. })
            );
            let is_stranger =
                |it: &Description| it.incarnation().is_some_and(|it| it != hello.incarnation);
            match refused.then(|| contact.describe(address)) {
                Some(Ok(member)) if is_stranger(&member) => Miss::Stranger(Box::new(member)),
                _ => Miss::Failed(error),
            }
        })
}

impl Miss {
    fn explain(self, address: &Address) -> Error {
        Error::of_setup(match self {
            Self::Stranger(member) => kairos_host::another_cluster(address, &member),
            Self::Failed(error) => error,
        })
    }
}

/// The cluster of `member`, if it has taken the place of the one that the application named.
fn successor(shared: &Shared, address: &Address, member: &Description) -> Option<Survey> {
    let (named, contact) = (&shared.origin.named, &shared.origin.contact);
    let has_passed = named.has_passed_to(contact, address, member);
    has_passed.then(|| named.survey(address, member).ok())?
}

/// Waits until the first transaction can take the fast path, or that is out of reach for now.
pub(crate) fn await_links(shared: &Shared) -> Result<()> {
    let mut deadline = None;
    loop {
        let mut engine = shared.lock();
        engine.refresh();
        let linked = engine.open_links().count();
        let settled = engine.has_tried_every_node();
        let mut troubles = engine.nodes.iter().filter_map(|node| node.trouble.as_ref());
        if linked == 0 && settled {
            let worst = troubles
                .clone()
                .find(|trouble| matches!(trouble, Error::Config(_)));
            return worst.or(troubles.next()).cloned().map_or(Ok(()), Err);
        }
        if linked > 0 {
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + STRAGGLER_WAIT);
            if engine.is_ready() || Instant::now() >= deadline {
                return Ok(());
            }
        }
        drop(engine);
        thread::sleep(Duration::from_micros(200));
    }
}
