//! What a node knows from the moment it starts, whether or not it has joined a cluster.

use kairos_cluster::{Cluster, Node};
use kairos_host::Contact;
use kairos_ptp::Clock;

/// It never changes, so every thread reads it without a lock.
pub(crate) struct Context {
    pub cluster: Cluster,
    /// This node's place in the cluster file.
    pub index: usize,
    /// Tells this run of the node from every other that has joined a cluster.
    pub boot: u64,
    pub clock: Clock,
    /// How to call the other nodes.
    pub contact: Contact,
}

impl Context {
    /// This node's entry in the cluster file.
    pub fn me(&self) -> &Node {
        &self.cluster.nodes[self.index]
    }
}
