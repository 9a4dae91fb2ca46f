//! Finding out from the other nodes which cluster this one belongs to.
//!
//! A node with no data asks until it finds a member, or is bootstrapped. A node with data joins the
//! cluster that its folder names without asking, because after a power cut nobody else may be up.
//! It checks afterwards, so that a folder from another cluster stops the node with a reason.

use std::time::Duration;

use kairos_host::Description;

use crate::membership::Membership;
use crate::supervisor::Supervisor;
use crate::{Error, Result};

const JOIN_PAUSE: Duration = Duration::from_millis(100);

/// Fails if the other nodes turn out to be of another cluster than the data folder.
pub(crate) fn confirm_cluster(membership: &Membership, supervisor: &Supervisor) -> Result<()> {
    let context = membership.context();
    let (Some(member), Some(folder)) = (membership.member(), membership.folder()) else {
        return Ok(());
    };
    while context.cluster.nodes.len() > 1 && supervisor.pause(JOIN_PAUSE) {
        let answers = context
            .contact
            .describe_all(&context.cluster)
            .into_iter()
            .flatten();
        let others = answers.filter(|node| node.boot != context.boot);
        let (ours, foreign): (Vec<_>, Vec<_>) = (others.filter_map(|node| node.genesis))
            .partition(|genesis| genesis.incarnation == member.genesis.incarnation);
        if !ours.is_empty() {
            break;
        }
        if 2 * foreign.len() >= context.cluster.nodes.len() {
            return Err(Error::Disk(format!(
                "data folder {}: it belongs to another cluster than the other nodes; give \
                     this node its own folder, or an empty one",
                folder.path.display()
            )));
        }
    }
    Ok(())
}

/// Joins the cluster of the first other node that turns out to have one.
pub(crate) fn seek_cluster(membership: &Membership, supervisor: &Supervisor) -> Result<()> {
    let context = membership.context();
    let nodes = &context.cluster.nodes;
    let others = || nodes.iter().filter(|node| node.name != context.me().name);
    let mut logged = String::new();
    while membership.member().is_none() {
        let news = match context
            .contact
            .find_member(others().map(|node| &node.address))
        {
            Ok(Description {
                genesis: Some(genesis),
                time,
                name,
                ..
            }) => {
                genesis
                    .shape
                    .check(&context.cluster, &format!("the cluster of node {name}"))?;
                let time = time.unwrap_or(genesis.time);
                membership.join(genesis, time);
                break;
            }
            Err(error) if error.is_permanent() => error.to_string(),
            _ => "waiting for a member of the cluster, or for `kairos bootstrap`".to_owned(),
        };
        if !supervisor.pause(JOIN_PAUSE) {
            break;
        }
        if membership.member().is_none() && news != logged {
            tracing::info!(node = context.me().name, "{news}");
            logged = news;
        }
    }
    Ok(())
}
