//! From the flags of `kairos up` to the file of a local cluster.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use kairos_cluster::{
    Access, Address, CLUSTER_FILE, Cluster, Control, Cores, Durability, FabricChoice, PollingChoice,
};
use kairos_host::Shape;

use crate::{Error, Result};

const NODES_DEFAULT: usize = 3;

/// The settings of a local cluster. What is `None` stays as it is, or takes its default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recipe {
    /// Processes.
    pub nodes: Option<usize>,
    /// Shards.
    pub shards: Option<u16>,
    /// Copies of each shard. Without `nodes`, more than three add nodes.
    pub replicas: Option<u8>,
    /// Validators.
    pub validators: Option<u16>,
    /// Workers in each node.
    pub workers: Option<u16>,
    /// The fabric.
    pub fabric: Option<FabricChoice>,
    /// The polling mode.
    pub polling: Option<PollingChoice>,
    /// The durability.
    pub durability: Option<Durability>,
    /// Bytes of store in each node.
    pub memory: Option<u64>,
    /// Bytes of history in each node.
    pub history: Option<u64>,
    /// The clock's source.
    pub clock: Option<String>,
    /// Where the workers run. A list is dealt out to all the nodes' workers.
    pub cores: Option<Cores>,
    /// The first node's port for metrics, from which the others count up. 0 takes free ones.
    pub metrics_port: Option<u16>,
}

impl Recipe {
    /// The settings that a new cluster would get.
    pub fn preview(&self) -> Result<Cluster> {
        let mut cluster = Cluster::new(Vec::new());
        self.apply(&mut cluster, Path::new("/"))?;
        cluster.check()?;
        Ok(cluster)
    }

    /// The cluster of `dir`, with this recipe applied. Its file is written if it is new or changed.
    pub(crate) fn load_or_create(&self, dir: &Path) -> Result<Cluster> {
        let file = dir.join(CLUSTER_FILE);
        let old = file.exists().then(|| Cluster::load(&file)).transpose()?;
        let mut cluster = match &old {
            Some(old) if !old.is_one_host() => {
                return Err(Error::Settings(format!(
                    "{} names other hosts; start its nodes with `kairos node`",
                    file.display()
                )));
            }
            Some(old) => old.clone(),
            None => Cluster {
                control: Control::File(dir.join("control")),
                // Clients need no secret, so that a node's address is enough to connect.
                access: Access {
                    peer_secret_file: Some(dir.join("peer.secret")),
                    ..Access::default()
                },
                ..Cluster::new(Vec::new())
            },
        };
        self.apply(&mut cluster, dir)?;
        cluster.check()?;
        if let Some(old) = old.as_ref().filter(|old| holds_data(old)) {
            Shape::of(old).check(&cluster, "").map_err(|_| {
                Error::Settings(format!(
                    "{} holds data, so its nodes, workers, shards, replicas, validators and \
                     durability are fixed; leave those flags out, or dump it and load a new cluster",
                    dir.display()
                ))
            })?;
        }
        if old.as_ref() != Some(&cluster) {
            kairos_rdma::check(&kairos_host::fabric_options(&cluster, None))?;
            kairos_host::open_clock(&cluster, None)?;
            if let (None, Some(secret)) = (&old, &cluster.access.peer_secret_file) {
                let created = kairos_host::create_secret(secret);
                created.map_err(|cause| Error::Os("write the peer secret", cause))?;
            }
            write(&cluster, &file).map_err(|cause| Error::Os("write the cluster file", cause))?;
        }
        Ok(cluster)
    }

    fn apply(&self, cluster: &mut Cluster, dir: &Path) -> Result<()> {
        let least = self.replicas.map_or(0, usize::from);
        let count = self.nodes.unwrap_or(match cluster.nodes.len() {
            0 => least.max(NODES_DEFAULT),
            count => least.max(count),
        });
        if count != cluster.nodes.len() {
            *cluster = Cluster {
                nodes: loopback_nodes(count)?.0,
                replicas: count.clamp(1, 3) as u8,
                ..cluster.clone()
            };
        }
        cluster.shards = self.shards.unwrap_or(cluster.shards);
        cluster.replicas = self.replicas.unwrap_or(cluster.replicas);
        cluster.validators = self.validators.unwrap_or(cluster.validators);
        cluster.fabric = self.fabric.unwrap_or(cluster.fabric);
        cluster.polling = self.polling.unwrap_or(cluster.polling);
        cluster.durability = self.durability.unwrap_or(cluster.durability);
        cluster.memory = self.memory.unwrap_or(cluster.memory);
        cluster.history = self.history.or(cluster.history);
        if let Some(clock) = &self.clock {
            cluster.clock.source.clone_from(clock);
        }
        let mut dealt = 0;
        for node in &mut cluster.nodes {
            node.workers = self.workers.unwrap_or(node.workers);
            let workers = usize::from(node.workers);
            node.cores = match (&self.cores, &node.cores) {
                (Some(Cores::Listed(all)), _) => {
                    let own = all.iter().cycle().skip(dealt).take(workers);
                    Cores::Listed(own.copied().collect())
                }
                (None, Cores::Listed(old)) if old.len() != workers => Cores::Auto,
                (Some(cores), _) | (None, cores) => cores.clone(),
            };
            dealt += workers;
            if cluster.durability == Durability::Disk && node.data_dir.is_none() {
                node.data_dir = Some(dir.join(&node.name));
            }
        }
        (self.metrics_port).map_or(Ok(()), |port| place_metrics(cluster, port))
    }
}

fn place_metrics(cluster: &mut Cluster, first_port: u16) -> Result<()> {
    // Held, so that no port is handed out twice.
    let bind = |address: &Address| TcpListener::bind((address.host(), address.port())).ok();
    let mut held = Vec::from_iter(cluster.nodes.iter().filter_map(|node| bind(&node.address)));
    for (offset, node) in (0..).zip(&mut cluster.nodes) {
        if first_port != 0 {
            let port = first_port.checked_add(offset).ok_or_else(|| {
                Error::Settings("the nodes' metrics ports would pass 65535; start lower".into())
            })?;
            node.metrics = Some(SocketAddr::from(([127, 0, 0, 1], port)).into());
        } else if let Some(socket) = node.metrics.as_ref().and_then(bind) {
            held.push(socket);
        } else {
            let (address, socket) = free_address()?;
            node.metrics = Some(address);
            held.push(socket);
        }
    }
    Ok(())
}

fn holds_data(cluster: &Cluster) -> bool {
    let mut dirs = cluster
        .nodes
        .iter()
        .filter_map(|node| node.data_dir.as_ref());
    cluster.durability == Durability::Disk && dirs.any(|dir| dir.exists())
}

/// Replaces the file in one step, and keeps the old one, which may have a user's comments.
pub(crate) fn write(cluster: &Cluster, file: &Path) -> std::io::Result<()> {
    let new = file.with_extension("toml.new");
    let mut options = fs::OpenOptions::new();
    let options = options.write(true).create(true).truncate(true).mode(0o600);
    let mut written = options.open(&new)?;
    written.write_all(cluster.to_toml().as_bytes())?;
    written.sync_all()?;
    if file.exists() {
        let old = file.with_extension("toml.old");
        fs::copy(file, &old)?;
        tracing::info!("changed the cluster file; the former is {}", old.display());
    }
    fs::rename(new, file)
}

/// A free loopback port, which stays taken while the socket lives.
pub(crate) fn free_address() -> Result<(Address, TcpListener)> {
    let socket = TcpListener::bind("127.0.0.1:0");
    let bound = socket.and_then(|socket| Ok((socket.local_addr()?, socket)));
    let (address, socket) = bound.map_err(|cause| Error::Os("find a free port", cause))?;
    Ok((address.into(), socket))
}

/// Nodes `n1`, `n2` and so on, and the sockets that hold their ports.
pub(crate) fn loopback_nodes(
    count: usize,
) -> Result<(Vec<kairos_cluster::Node>, Vec<TcpListener>)> {
    let node = |number| {
        let (address, socket) = free_address()?;
        let node = kairos_cluster::Node::new(format!("n{number}"), address);
        Ok((node, socket))
    };
    (1..=count).map(node).collect()
}
