//! Links between workers. Of each pair, the lower site dials, and dials again after a loss.
//!
//! If both dialed, each could keep a different link and close the other's. A dial is repeated until
//! it succeeds, so each node that is dialed has a thread of its own: one that is down then delays
//! no link to another.
//!
//! Under an automatic choice, a verbs link that is interrupted is dialed again on TCP at once.
//! Trying verbs first could take longer than the failure timeout, so that is left to [`comeback`].

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use kairos_core::layout::Layout;
use kairos_core::types::SiteId;
use kairos_host::{Backoff, Hello};
use kairos_rdma::{Fabric, Link};

use crate::Result;
use crate::comeback::{self, News, Pair};
use crate::context::Context;
use crate::mailbox::Mail;
use crate::member::{Member, WorkerHandle};
use crate::peers::Remote;
use crate::supervisor::Supervisor;

/// A link that is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DialRequest {
    pub pair: Pair,
    /// The last one was on verbs, which failed.
    pub is_interrupted: bool,
}

/// The workers' way to the dialing threads, of which there is one for each node.
#[derive(Clone)]
pub(crate) struct Dialers(Arc<[Sender<DialRequest>]>);

impl Dialers {
    /// Asks for a link, if it is `from` that should dial it.
    pub fn request(&self, from: SiteId, to: SiteId, is_interrupted: bool) {
        if from < to {
            let _ = self.0[usize::from(to.0)].send(DialRequest {
                pair: (from, to),
                is_interrupted,
            });
        }
    }

    pub fn sites(&self) -> impl Iterator<Item = SiteId> + use<> {
        (0..self.0.len() as u16).map(SiteId)
    }
}

pub(crate) fn channels(layout: &Layout) -> (Dialers, Vec<Receiver<DialRequest>>) {
    let channels = (0..layout.node_count()).map(|_| crossbeam_channel::unbounded());
    let (senders, receivers): (Vec<_>, _) = channels.unzip();
    let by_site = layout
        .sites()
        .map(|site| senders[layout.locate(site).0].clone());
    (Dialers(by_site.collect()), receivers)
}

/// The threads end with the last worker.
pub(crate) fn start(
    context: &Arc<Context>,
    supervisor: &Arc<Supervisor>,
    member: &Arc<Member>,
    queues: Vec<Receiver<DialRequest>>,
) -> Result<()> {
    for (node, queue) in queues.into_iter().enumerate().skip(context.index) {
        let caller = Caller {
            context: Arc::clone(context),
            member: Arc::clone(member),
            node,
        };
        let (news, received) = crossbeam_channel::unbounded();
        if context.contact.options.fabric.is_none() {
            let caller = caller.clone();
            supervisor.spawn("comeback", move |_| {
                comeback::run(&received, |pair| caller.return_to_verbs(pair));
                Ok(())
            })?;
        }
        supervisor.spawn("dialer", move |supervisor| {
            caller.serve(supervisor, &queue, &news);
            Ok(())
        })?;
    }
    Ok(())
}

/// Dials one node for the local workers.
#[derive(Clone)]
struct Caller {
    context: Arc<Context>,
    member: Arc<Member>,
    node: usize,
}

impl Caller {
    fn serve(&self, supervisor: &Supervisor, queue: &Receiver<DialRequest>, news: &Sender<News>) {
        // `outdated` counts the waiting requests that were made before verbs was last seen to work.
        let (mut is_automatic, mut outdated) = (false, 0_usize);
        for request in queue {
            let pair = request.pair;
            let _ = news.send(News::Lost(pair));
            let is_interrupted = request.is_interrupted && outdated == 0;
            outdated = outdated.saturating_sub(1);
            let detour =
                (is_interrupted && is_automatic).then(|| self.call(pair, Some(Fabric::Tcp)));
            let link = if let Some(Ok(link)) = detour {
                tracing::warn!(node = self.me(), peer = self.peer(), "going on over TCP");
                link
            } else if let Some(link) = self.persist(supervisor, pair) {
                is_automatic = link.is_second_choice();
                outdated = queue.len() * usize::from(link.fabric() == Fabric::Verbs);
                link
            } else {
                return;
            };
            let has_fallen_back = is_automatic && link.fabric() == Fabric::Tcp;
            self.deliver(pair, link);
            if has_fallen_back {
                let _ = news.send(News::FellBack(pair));
            }
        }
    }

    /// Dials until that succeeds, or the node stops.
    fn persist(&self, supervisor: &Supervisor, pair: Pair) -> Option<Link> {
        let (mut backoff, mut logged) = (Backoff::default(), String::new());
        loop {
            match self.call(pair, None) {
                Ok(link) => return Some(link),
                // The first few failures are those of a cluster that is starting.
                Err(error) if backoff.is_longest() && error.to_string() != logged => {
                    logged = error.to_string();
                    tracing::warn!(node = self.me(), peer = self.peer(), "{logged}");
                }
                Err(_) => {}
            }
            if !supervisor.pause(backoff.next_pause()) {
                return None;
            }
        }
    }

    fn return_to_verbs(&self, pair: Pair) -> bool {
        let (node, peer) = (self.me(), self.peer());
        self.call(pair, Some(Fabric::Verbs))
            .map(|link| self.deliver(pair, link))
            .inspect(|()| tracing::info!(node, peer, "a link is back on verbs"))
            .inspect_err(|error| tracing::debug!(node, peer, "staying on TCP: {error}"))
            .is_ok()
    }

    /// Dials once, on `fabric` or else as the node is set to.
    fn call(&self, (from, to): Pair, fabric: Option<Fabric>) -> kairos_host::Result<Link> {
        let hello = Hello {
            incarnation: self.member.genesis.incarnation,
            to,
            from: Some(from),
            timescale: self.context.clock.status().timescale,
        };
        let mut contact = self.context.contact.clone();
        contact.options.fabric = fabric.or(contact.options.fabric);
        let address = &self.context.cluster.nodes[self.node].address;
        contact.dial_for(&self.worker(from).shared_queue, address, hello)
    }

    fn deliver(&self, (from, to): Pair, link: Link) {
        (self.worker(from).mailbox).send(Mail::Link(link, Remote::Site(to)));
    }

    fn worker(&self, site: SiteId) -> &WorkerHandle {
        (self.member.worker(site)).expect("only this node's workers ask for links")
    }

    fn me(&self) -> &str {
        &self.context.me().name
    }

    fn peer(&self) -> &str {
        &self.context.cluster.nodes[self.node].name
    }
}
