//! Links between workers. Of each pair, the lower site dials, and dials again after a loss.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use kairos_core::layout::Layout;
use kairos_core::types::SiteId;
use kairos_host::{Backoff, Hello};

use crate::Result;
use crate::ends::Party;
use crate::mailbox::Mail;
use crate::member::Member;
use crate::node::Shared;

/// A link that is wanted: from a local site, to another.
type Wish = (SiteId, SiteId);

/// The workers' way to the dialing threads, of which there is one for each node.
#[derive(Clone)]
pub(crate) struct Dialers(Arc<[Sender<Wish>]>);

impl Dialers {
    /// Asks for a link, if it is `from` that should dial it.
    pub fn want(&self, from: SiteId, to: SiteId) {
        if from < to {
            let _ = self.0[usize::from(to.0)].send((from, to));
        }
    }

    pub fn sites(&self) -> impl Iterator<Item = SiteId> + use<> {
        (0..self.0.len() as u16).map(SiteId)
    }
}

pub(crate) fn channels(layout: &Layout) -> (Dialers, Vec<Receiver<Wish>>) {
    let channels = (0..layout.node_count()).map(|_| crossbeam_channel::unbounded());
    let (senders, receivers): (Vec<_>, _) = channels.unzip();
    let by_site = layout
        .sites()
        .map(|site| senders[layout.locate(site).0].clone());
    (Dialers(by_site.collect()), receivers)
}

/// The threads end with the last worker.
pub(crate) fn start(
    shared: &Arc<Shared>,
    member: &Member,
    wishes: Vec<Receiver<Wish>>,
) -> Result<()> {
    let incarnation = member.genesis.incarnation;
    for (node, wishes) in wishes.into_iter().enumerate().skip(shared.index) {
        shared.spawn("dialer", move |shared| {
            wishes
                .iter()
                .for_each(|wish| dial(shared, incarnation, node, wish));
            Ok(())
        })?;
    }
    Ok(())
}

fn dial(shared: &Shared, incarnation: u64, node: usize, (from, to): Wish) {
    let peer = &shared.cluster.nodes[node];
    let (mut backoff, mut logged) = (Backoff::default(), String::new());
    loop {
        let hello = Hello {
            incarnation,
            to,
            from: Some(from),
            timescale: shared.clock.status().timescale,
        };
        match shared.contact.dial(&peer.address, hello) {
            Ok(link) => {
                if let Some(desk) = shared.member.get().and_then(|member| member.desk(from)) {
                    desk.mailbox.send(Mail::Link(link, Party::Site(to)));
                }
                return;
            }
            // The first few failures are those of a cluster that is starting.
            Err(error) if backoff.is_longest() && error.to_string() != logged => {
                logged = error.to_string();
                tracing::warn!(node = shared.me().name, peer = peer.name, "{logged}");
            }
            Err(_) => {}
        }
        if !shared.pause(backoff.next_pause()) {
            return;
        }
    }
}
