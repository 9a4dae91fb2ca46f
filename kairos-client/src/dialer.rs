//! Keeping a link to every worker. A node has a thread only while one of its links is down.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use kairos_cluster::{Address, Cluster};
use kairos_core::layout::Layout;
use kairos_host::{Backoff, Description, Hello};
use kairos_rdma::ConnectError;

use crate::engine::{Engine, Shared};
use crate::{Error, Result};

/// How long connecting waits for more links, once it has one.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);

/// A node, as a client sees it.
pub(crate) struct Remote {
    pub name: String,
    address: Address,
    /// Why it was last lost or could not be dialed.
    pub trouble: Option<Error>,
    dialing: bool,
}

/// The cluster that a member describes. Where the client's own file has an address, that counts.
pub(crate) fn survey(
    member: &Description,
    file: Option<&Cluster>,
) -> kairos_host::Result<(Layout, Vec<Remote>)> {
    let cluster = member.cluster()?;
    let remote = |node: &kairos_cluster::Node| {
        let mut own = file.iter().flat_map(|file| &file.nodes);
        Remote {
            name: node.name.clone(),
            address: own
                .find(|own| own.name == node.name)
                .unwrap_or(node)
                .address
                .clone(),
            trouble: None,
            dialing: false,
        }
    };
    let incarnation = member
        .genesis
        .as_ref()
        .map_or(0, |genesis| genesis.incarnation);
    let layout = kairos_host::Shape::of(&cluster).layout(incarnation)?;
    Ok((layout, cluster.nodes.iter().map(remote).collect()))
}

/// Starts a thread for each node that lacks a link and has none.
pub(crate) fn dial_missing(shared: &Arc<Shared>, engine: &mut Engine) {
    engine.needs_dialing = false;
    let incarnation = engine.coordinator.layout().incarnation();
    for site in engine.coordinator.layout().sites() {
        let (node, _) = engine.coordinator.layout().locate(site);
        if !engine.is_linked(site) && !engine.nodes[node].dialing {
            let shared = Arc::clone(shared);
            let thread = thread::Builder::new().name("kairos-dialer".into());
            let started = thread
                .spawn(move || dial(&shared, incarnation, node))
                .is_ok();
            engine.nodes[node].dialing = started;
            engine.needs_dialing |= !started;
        }
    }
}

fn dial(shared: &Shared, incarnation: u64, node: usize) {
    let current = || {
        let engine = shared.lock();
        let current = !engine.closing && engine.coordinator.layout().incarnation() == incarnation;
        current.then_some(engine)
    };
    let mut backoff = Backoff::default();
    while let Some(mut engine) = current() {
        let layout = engine.coordinator.layout();
        let mut sites = layout.sites().filter(|&site| layout.locate(site).0 == node);
        let Some(to) = sites.find(|&site| !engine.is_linked(site)) else {
            return engine.nodes[node].dialing = false;
        };
        let address = engine.nodes[node].address.clone();
        drop(engine);
        let hello = Hello {
            incarnation,
            to,
            from: None,
            timescale: shared.clock.status().timescale,
        };
        let dialed = shared.contact.dial(&address, hello);
        let refused = matches!(
            dialed,
            Err(kairos_host::Error::Connect(ConnectError::Refused { .. }))
        );
        let successor = refused
            .then(|| find_successor(shared, &address, incarnation))
            .flatten();
        let Some(mut engine) = current() else { return };
        match (dialed, successor) {
            (Ok(link), _) => engine.open(to, link),
            // A bootstrap needs every node, so a cluster that still has one has not been replaced.
            (_, Some((layout, nodes))) if engine.open_links().next().is_none() => {
                engine.restart(layout, nodes);
            }
            (Err(error), _) => {
                engine.nodes[node].trouble = Some(Error::of_setup(error));
                drop(engine);
                thread::sleep(backoff.next_pause());
                continue;
            }
        }
        shared.sleeper.wake();
    }
}

fn find_successor(shared: &Shared, address: &Address, ours: u64) -> Option<(Layout, Vec<Remote>)> {
    let member = shared.contact.describe(address).ok()?;
    member
        .genesis
        .as_ref()
        .filter(|genesis| genesis.incarnation != ours)?;
    survey(&member, shared.file.as_ref()).ok()
}

/// Waits until the first transaction can take the fast path, or that is out of reach for now.
pub(crate) fn await_links(shared: &Shared) -> Result<()> {
    let mut deadline = None;
    loop {
        let mut engine = shared.lock();
        engine.set_time();
        engine.coordinator.refresh();
        engine.turn();
        let linked = engine.open_links().count();
        let settled = engine
            .nodes
            .iter()
            .all(|node| node.trouble.is_some() || !node.dialing)
            && !engine.needs_dialing;
        let mut troubles = engine.nodes.iter().filter_map(|node| node.trouble.as_ref());
        if linked == 0 && settled {
            let worst = troubles
                .clone()
                .find(|trouble| matches!(trouble, Error::Config(_)));
            return worst.or(troubles.next()).cloned().map_or(Ok(()), Err);
        }
        if linked > 0 {
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + STRAGGLER_WAIT);
            if (settled && engine.coordinator.knows_every_shard()) || Instant::now() >= deadline {
                return Ok(());
            }
        }
        drop(engine);
        thread::sleep(Duration::from_micros(200));
    }
}
