//! The settings, and their defaults.
//!
//! This is plain data. `read` makes it from a file, `rules` checks it, and `write` turns it back
//! into text; each of them adds its own methods to [`Cluster`].

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::{Access, Address, Control, Cores, Durability, FabricChoice, PollingChoice};

/// Everything that a cluster file says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    /// The number of parts that the keys are split into, 1 to 128.
    pub shards: u16,
    /// Copies of each shard, 1 to 7, each on a different storage node.
    pub replicas: u8,
    /// The number of validators, up to 128. With 0, the primaries validate.
    pub validators: u16,
    /// How bytes travel.
    pub fabric: FabricChoice,
    /// How workers wait for messages, and clients that make no choice of their own.
    pub polling: PollingChoice,
    /// Where a write must be before it is acknowledged.
    pub durability: Durability,
    /// Bytes of store on each storage node.
    pub memory: u64,
    /// Bytes of replaced values that each storage node may keep for snapshots, beyond `memory`.
    /// `None` means a quarter of that.
    pub history: Option<u64>,
    /// How long a node may be silent before it is taken for dead.
    pub failure_timeout: Duration,
    /// How long an RDMA device may take to send a lost packet again.
    pub resend_timeout: Duration,
    /// Where time comes from.
    pub clock: ClockSettings,
    /// Who decides which node leads a shard.
    pub control: Control,
    /// Who may connect.
    pub access: Access,
    /// The RDMA device, if it is not to be found by address.
    pub device: Option<String>,
    /// The RDMA GID index, if it is not to be found by address.
    pub gid_index: Option<u8>,
    /// The key of the InfiniBand partition, if it is not the first of each port's.
    pub pkey: Option<u16>,
    /// The traffic class of RDMA packets, if it is not 0.
    pub traffic_class: Option<u8>,
    /// The service level of RDMA packets, if it is not 0. At most 15.
    pub service_level: Option<u8>,
    /// The nodes, 1 to 256.
    pub nodes: Vec<Node>,
}

/// Where time comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClockSettings {
    /// `system`, a PTP device, or a network interface that has one.
    pub source: String,
    /// The operator's own bound on the clock's error.
    pub error: Option<Duration>,
    /// The error allowed for each boundary clock on the way to the grandmaster.
    pub hop_error: Option<Duration>,
    /// ptp4l's management socket, if it is not in a usual place.
    pub ptp4l_socket: Option<PathBuf>,
    /// ptp4l's domain number.
    pub ptp4l_domain: u8,
}

/// One server process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// A name that no other node has.
    pub name: String,
    /// Where clients and peers connect.
    pub address: Address,
    /// Where the node listens, if not on `address`.
    pub listen: Option<Address>,
    /// Whether it holds replicas.
    pub storage: bool,
    /// Whether it runs validators.
    pub validator: bool,
    /// Worker threads, 1 to 64.
    pub workers: u16,
    /// Where they run.
    pub cores: Cores,
    /// Where it keeps logs and snapshots. Disk durability needs one on each storage node.
    pub data_dir: Option<PathBuf>,
    /// Where it serves metrics.
    pub metrics: Option<Address>,
    /// Replaces the cluster's clock source.
    pub clock: Option<String>,
    /// Replaces the cluster's RDMA device.
    pub device: Option<String>,
    /// Replaces the cluster's GID index.
    pub gid_index: Option<u8>,
}

impl Default for ClockSettings {
    fn default() -> Self {
        Self {
            source: "system".to_owned(),
            error: None,
            hop_error: None,
            ptp4l_socket: None,
            ptp4l_domain: 0,
        }
    }
}

impl Node {
    /// A node with both roles and one worker.
    pub fn new(name: impl Into<String>, address: Address) -> Self {
        Self {
            name: name.into(),
            address,
            listen: None,
            storage: true,
            validator: true,
            workers: 1,
            cores: Cores::Auto,
            data_dir: None,
            metrics: None,
            clock: None,
            device: None,
            gid_index: None,
        }
    }

    /// Its host's address on the connections that it accepts. This may look a name up.
    pub fn local_ip(&self) -> crate::Result<IpAddr> {
        let listen = self.listen.as_ref().filter(|it| !it.is_wildcard());
        Ok(listen.unwrap_or(&self.address).resolve()?[0].ip())
    }
}

impl Cluster {
    /// These nodes, with every default. Call [`check`](Self::check) once it is complete.
    pub fn new(nodes: Vec<Node>) -> Self {
        Self {
            shards: 3,
            replicas: nodes.iter().filter(|node| node.storage).count().clamp(1, 3) as u8,
            validators: 3,
            fabric: FabricChoice::default(),
            polling: PollingChoice::default(),
            durability: Durability::default(),
            memory: 1 << 30,
            history: None,
            failure_timeout: Duration::from_millis(400),
            resend_timeout: Duration::from_millis(540),
            clock: ClockSettings::default(),
            control: Control::default(),
            access: Access::default(),
            device: None,
            gid_index: None,
            pkey: None,
            traffic_class: None,
            service_level: None,
            nodes,
        }
    }

    /// Whether every node's address is a loopback address.
    pub fn is_one_host(&self) -> bool {
        self.nodes.iter().all(|node| node.address.is_loopback())
    }

    /// Bytes of store for each replica: `memory`, split evenly on the fullest node.
    pub fn shard_memory(&self) -> u64 {
        self.memory / self.replicas_per_node()
    }

    /// Bytes of history for each replica, split as [`shard_memory`](Self::shard_memory) is.
    pub fn shard_history(&self) -> u64 {
        self.history.unwrap_or(self.memory / 2) / self.replicas_per_node()
    }

    pub(crate) fn storage_nodes(&self) -> usize {
        self.nodes.iter().filter(|node| node.storage).count()
    }

    /// The replicas on the fullest node.
    pub fn replicas_per_node(&self) -> u64 {
        let replicas = u64::from(self.shards) * u64::from(self.replicas);
        replicas.div_ceil(self.storage_nodes().max(1) as u64).max(1)
    }
}
