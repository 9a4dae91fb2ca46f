//! The thread that puts the workers' requests to the registry.

use std::sync::Arc;

use crossbeam_channel::Receiver;
use kairos_control::{Claim, Registry};
use kairos_core::server::{Control, ControlAnswer};
use kairos_core::types::{Epoch, SiteId};

use crate::Result;
use crate::mailbox::Mail;
use crate::member::Member;
use crate::node::Shared;

/// The thread ends with the last worker.
pub(crate) fn start(
    shared: &Arc<Shared>,
    member: &Member,
    requests: Receiver<(SiteId, Control)>,
) -> Result<()> {
    let Some(registry) = Registry::open(&shared.cluster.control, member.genesis.incarnation) else {
        return Ok(());
    };
    let serve = move |shared: &Arc<Shared>| {
        let (node, mut healthy) = (&shared.me().name, true);
        for (site, request) in requests {
            let answer = ask(&registry, node, request);
            match (&answer, healthy) {
                (Err(error), true) => tracing::warn!(node, "no failover for now: {error}"),
                (Ok(_), false) => tracing::info!(node, "the registry answers again"),
                _ => {}
            }
            healthy = answer.is_ok();
            if let Some(desk) = shared.member.get().and_then(|member| member.desk(site)) {
                let answer = answer.unwrap_or(ControlAnswer::Failed);
                desk.mailbox.send(Mail::Registry(request, answer));
            }
        }
        Ok(())
    };
    shared.spawn("control", serve).map(drop)
}

fn ask(registry: &Registry, node: &str, request: Control) -> kairos_control::Result<ControlAnswer> {
    Ok(match request {
        Control::Read(shard) => ControlAnswer::Stored(Epoch(registry.epoch(shard.0)?)),
        Control::Claim { shard, seen, epoch } => {
            match registry.claim(shard.0, seen.0, epoch.0, node)? {
                Claim::Won => ControlAnswer::Won,
                Claim::Lost { epoch } => ControlAnswer::Stored(Epoch(epoch)),
            }
        }
    })
}
