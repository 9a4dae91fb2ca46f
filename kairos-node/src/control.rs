//! The thread that puts the workers' claims to the registry.
//!
//! A call can block for seconds, which a worker cannot afford. A call that fails is answered too,
//! so that the replica which asked can try again.

use std::sync::Arc;

use crossbeam_channel::Receiver;
use kairos_control::{Claim, Registry};
use kairos_core::server::{ClaimAnswer, EpochClaim};
use kairos_core::types::{Epoch, SiteId};

use crate::Result;
use crate::context::Context;
use crate::mailbox::Mail;
use crate::member::Member;
use crate::supervisor::Supervisor;

/// The thread ends with the last worker.
pub(crate) fn start(
    context: &Arc<Context>,
    supervisor: &Arc<Supervisor>,
    member: &Arc<Member>,
    requests: Receiver<(SiteId, EpochClaim)>,
) -> Result<()> {
    let Some(registry) = Registry::open(&context.cluster.control, member.genesis.incarnation)
    else {
        return Ok(());
    };
    let (context, member) = (Arc::clone(context), Arc::clone(member));
    let serve = move |_: &Supervisor| {
        let (node, mut healthy) = (&context.me().name, true);
        for (site, request) in requests {
            let answer = ask(&registry, node, request);
            match (&answer, healthy) {
                (Err(error), true) => tracing::warn!(node, "no failover for now: {error}"),
                (Ok(_), false) => tracing::info!(node, "the registry answers again"),
                _ => {}
            }
            healthy = answer.is_ok();
            if let Some(worker) = member.worker(site) {
                let answer = answer.unwrap_or(ClaimAnswer::Failed);
                worker.mailbox.send(Mail::Registry(request, answer));
            }
        }
        Ok(())
    };
    supervisor.spawn("control", serve).map(drop)
}

fn ask(registry: &Registry, node: &str, claim: EpochClaim) -> kairos_control::Result<ClaimAnswer> {
    let EpochClaim { shard, seen, epoch } = claim;
    Ok(match registry.claim(shard.0, seen.0, epoch.0, node)? {
        Claim::Won => ClaimAnswer::Won,
        Claim::Lost { epoch } => ClaimAnswer::Lost(Epoch(epoch)),
    })
}
