//! Finding out from the other nodes which cluster this one belongs to.

use std::sync::Arc;
use std::time::Duration;

use kairos_host::Description;

use crate::node::Shared;
use crate::{Error, Result};

const JOIN_PAUSE: Duration = Duration::from_millis(100);

impl Shared {
    /// Fails if the other nodes turn out to be of another cluster than the data folder.
    pub(crate) fn confirm_cluster(self: &Arc<Self>) -> Result<()> {
        let (Some(member), Some(folder)) = (self.member.get(), &self.folder) else {
            return Ok(());
        };
        while self.cluster.nodes.len() > 1 && self.pause(JOIN_PAUSE) {
            let answers = self
                .contact
                .describe_all(&self.cluster)
                .into_iter()
                .flatten();
            let others = answers.filter(|node| node.boot != self.boot);
            let (ours, foreign): (Vec<_>, Vec<_>) = (others.filter_map(|node| node.genesis))
                .partition(|genesis| genesis.incarnation == member.genesis.incarnation);
            if !ours.is_empty() {
                break;
            }
            if 2 * foreign.len() >= self.cluster.nodes.len() {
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
    pub(crate) fn seek_cluster(self: &Arc<Self>) -> Result<()> {
        let nodes = &self.cluster.nodes;
        let others = || nodes.iter().filter(|node| node.name != self.me().name);
        let mut logged = String::new();
        while self.member.get().is_none() {
            let news = match self.contact.find_member(others().map(|node| &node.address)) {
                Ok(Description {
                    genesis: Some(genesis),
                    time,
                    name,
                    ..
                }) => {
                    genesis
                        .shape
                        .check(&self.cluster, &format!("the cluster of node {name}"))?;
                    let time = time.unwrap_or(genesis.time);
                    self.join(genesis, time);
                    break;
                }
                Err(error) if error.is_permanent() => error.to_string(),
                _ => "waiting for a member of the cluster, or for `kairos bootstrap`".to_owned(),
            };
            if !self.pause(JOIN_PAUSE) {
                break;
            }
            if self.member.get().is_none() && news != logged {
                tracing::info!(node = self.me().name, "{news}");
                logged = news;
            }
        }
        Ok(())
    }
}
