//! Brings the links to a node back to verbs, after an automatic choice has settled for TCP.
//!
//! An attempt can take seconds to fail, so it has a thread of its own and never delays the dialing
//! of a lost link.

use std::sync::Arc;
use std::time::Instant;

use kairos_rdma::{Fabric, fork};

use crate::engine::Engine;
use crate::shared::Shared;

/// Starts a thread for each node whose attempt is due.
pub(crate) fn start_due(shared: &Arc<Shared>, engine: &mut Engine) {
    let incarnation = engine.coordinator.layout().incarnation();
    for (node, remote) in engine.nodes.iter_mut().enumerate() {
        if remote.is_comeback_due() {
            let shared = Arc::clone(shared);
            let work = move || attempt(&shared, incarnation, node);
            remote.is_coming_back =
                kairos_rdma::has_device() && fork::spawn("kairos-comeback", work).is_ok();
            if !remote.is_coming_back {
                remote.comeback.postpone(Instant::now());
            }
        }
    }
}

/// Replaces the node's TCP links one by one, until none is left, a dial fails, or one of them
/// has fallen back again.
fn attempt(shared: &Shared, incarnation: u64, node: usize) {
    while let Some(mut engine) = shared.lock_in(incarnation) {
        let waiting = engine.sites_of(node).find(|&site| engine.is_on_tcp(site));
        let remote = &mut engine.nodes[node];
        let (Some(to), Some(address)) = (waiting, remote.automatic_at.clone()) else {
            remote.is_coming_back = false;
            return remote.comeback.end(Instant::now());
        };
        if remote.comeback.due() > Some(Instant::now()) {
            return remote.is_coming_back = false;
        }
        drop(engine);
        let dialed = shared.dial_on(Fabric::Verbs, &address, shared.hello(incarnation, to));
        let Some(mut engine) = shared.lock_in(incarnation) else {
            return;
        };
        let is_wanted = engine.is_on_tcp(to);
        let remote = &mut engine.nodes[node];
        match dialed {
            Ok(link) if is_wanted => {
                tracing::info!(node = remote.location.name, "a link is back on verbs");
                engine.open(to, link);
                shared.sleeper.wake();
            }
            // Closing a verbs link can block, so the engine is let go first.
            Ok(link) => drop((engine, link)),
            Err(error) => {
                tracing::debug!(node = remote.location.name, "staying on TCP: {error}");
                remote.is_coming_back = false;
                return remote.comeback.postpone(Instant::now());
            }
        }
    }
}
