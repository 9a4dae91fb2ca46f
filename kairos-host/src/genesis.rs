//! What is fixed when a cluster is bootstrapped.

use kairos_cluster::{Cluster, Durability};
use kairos_core::layout::{Layout, NodeShape};
use kairos_core::types::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The birth certificate of one incarnation of a cluster. Data folders keep it as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    /// Tells this life of the cluster from every other.
    pub incarnation: u64,
    /// The life of each node that was there. Any later life may have forgotten something.
    pub founders: Vec<u64>,
    /// The cluster's time at its birth.
    pub time: Timestamp,
    /// The settings that all nodes must share.
    pub shape: Shape,
}

/// The settings that decide where keys and roles live, and what a commit means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    shards: u16,
    replicas: u8,
    validators: u16,
    durable: bool,
    nodes: Vec<NamedNode>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct NamedNode {
    name: String,
    workers: u16,
    storage: bool,
    validator: bool,
}

impl Shape {
    /// The shape that a cluster file describes.
    pub fn of(cluster: &Cluster) -> Self {
        let member = |node: &kairos_cluster::Node| NamedNode {
            name: node.name.clone(),
            workers: node.workers,
            storage: node.storage,
            validator: node.validator,
        };
        Self {
            shards: cluster.shards,
            replicas: cluster.replicas,
            validators: cluster.validators,
            durable: cluster.durability == Durability::Disk,
            nodes: cluster.nodes.iter().map(member).collect(),
        }
    }

    /// Fails unless a cluster file has this shape. `whose` names where the shape comes from.
    pub fn check(&self, cluster: &Cluster, whose: &str) -> Result<()> {
        let ours = Self::of(cluster);
        let differences = [
            (self.shards != ours.shards, "number of shards"),
            (self.replicas != ours.replicas, "number of replicas"),
            (self.validators != ours.validators, "number of validators"),
            (self.durable != ours.durable, "durability"),
            (self.nodes != ours.nodes, "list of nodes, roles or workers"),
        ];
        match differences.iter().find(|(differs, _)| *differs) {
            None => Ok(()),
            Some((_, what)) => Err(Error::Mismatch(format!(
                "{whose} has a different {what} than this cluster file; give every node the same \
                 file, and use dump and load to reshape a cluster"
            ))),
        }
    }

    /// Where keys and roles live in the given incarnation.
    pub fn layout(&self, incarnation: u64) -> Result<Layout> {
        let shape = |member: &NamedNode| NodeShape {
            workers: member.workers,
            storage: member.storage,
            validator: member.validator,
        };
        let nodes: Vec<_> = self.nodes.iter().map(shape).collect();
        Layout::new(
            incarnation,
            &nodes,
            self.shards,
            self.replicas,
            self.validators,
        )
        .map_err(|error| Error::Mismatch(error.to_string()))
    }
}

impl Genesis {
    /// Where keys and roles live.
    pub fn layout(&self) -> Result<Layout> {
        self.shape.layout(self.incarnation)
    }
}
