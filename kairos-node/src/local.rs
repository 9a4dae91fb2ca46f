//! A whole cluster inside one process, for tests and examples.

use std::path::{Path, PathBuf};

use kairos_cluster::{CLUSTER_FILE, Cluster, Control};

use crate::{Error, Node, Result, recipe};

/// Nodes on free loopback ports. Dropping it stops them.
pub struct LocalCluster {
    /// Its settings.
    pub cluster: Cluster,
    /// Its cluster file.
    pub file: PathBuf,
    nodes: Vec<Option<Node>>,
}

impl LocalCluster {
    /// Starts and bootstraps `nodes` small nodes, with their files in `dir`. `adjust` can change
    /// the settings first.
    pub fn start(dir: &Path, nodes: usize, adjust: impl FnOnce(&mut Cluster)) -> Result<Self> {
        let (members, sockets) = recipe::loopback_nodes(nodes)?;
        let mut cluster = Cluster::new(members);
        cluster.memory = 192 << 20;
        cluster.control = Control::File(dir.join("control"));
        adjust(&mut cluster);
        let file = dir.join(CLUSTER_FILE);
        let written = std::fs::write(&file, cluster.to_toml());
        written.map_err(|cause| Error::Os("write the cluster file", cause))?;
        let start = |(node, socket): (&kairos_cluster::Node, _)| {
            Node::start_on(cluster.clone(), &node.name, Some(socket)).map(Some)
        };
        let nodes = cluster
            .nodes
            .iter()
            .zip(sockets)
            .map(start)
            .collect::<Result<_>>()?;
        kairos_host::bootstrap(&cluster)?;
        Ok(Self {
            cluster,
            file,
            nodes,
        })
    }

    /// A node, unless it is stopped.
    pub fn node(&self, index: usize) -> Option<&Node> {
        self.nodes[index].as_ref()
    }

    /// Stops a node, which loses its memory.
    pub fn stop(&mut self, index: usize) {
        self.nodes[index] = None;
    }

    /// Starts a node again.
    pub fn restart(&mut self, index: usize) -> Result<()> {
        self.stop(index);
        let name = &self.cluster.nodes[index].name;
        self.nodes[index] = Some(Node::start(self.cluster.clone(), name)?);
        Ok(())
    }
}
