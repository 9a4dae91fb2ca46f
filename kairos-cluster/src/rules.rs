//! What makes a cluster usable, whether it came from a file or from code.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::units::{approximate_size, format_duration, format_size};
use crate::{Address, Cluster, Control, Cores, Durability, Error, Node};

pub(crate) const SHARDS: RangeInclusive<u16> = 1..=128;
pub(crate) const REPLICAS: RangeInclusive<u8> = 1..=7;
pub(crate) const VALIDATORS: RangeInclusive<u16> = 0..=128;
pub(crate) const WORKERS: RangeInclusive<u16> = 1..=64;
pub(crate) const SERVICE_LEVELS: RangeInclusive<u8> = 0..=15;
pub(crate) const PKEY_REMEDY: &str =
    "give the partition's 16-bit key, such as 0x8001, and not its index in a port's table";
/// What an affinity mask can hold.
pub(crate) const CORES: RangeInclusive<usize> = 0..=1023;
const NODES_MAX: usize = 256;
const NAME_MAX_BYTES: usize = 63;
const SHARD_MEMORY_MIN: u64 = 12 << 20;
/// A verbs link that stays silent for longer is closed.
const RESEND_TIMEOUT: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(5);
const FAILURE_TIMEOUT: RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(3600);

/// The table in which a fault can be mended.
#[derive(Clone, Copy)]
pub(crate) enum Table {
    Top,
    Clock,
    Control,
    Access,
    Node(usize),
}

pub(crate) struct Fault {
    pub table: Table,
    pub key: &'static str,
    pub message: String,
}

type Checked = Result<(), Fault>;

/// Blames a table and key, with a formatted message, unless the condition holds.
macro_rules! require {
    ($condition:expr, $table:expr, $key:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(Fault { table: $table, key: $key, message: format!($($message)+) });
        }
    };
}

impl Cluster {
    /// Holds a cluster that was built in code to the rules of a cluster file.
    pub fn check(&self) -> crate::Result<()> {
        check(self).map_err(|fault| Error::new(fault.message))
    }
}

pub(crate) fn check(cluster: &Cluster) -> Checked {
    require!(
        !cluster.nodes.is_empty(),
        Table::Top,
        "node",
        "the cluster has no nodes; add a [[node]] with a name and an address"
    );
    require!(
        cluster.nodes.len() <= NODES_MAX,
        Table::Node(NODES_MAX),
        "name",
        "the cluster has {} nodes; keep at most {NODES_MAX}",
        cluster.nodes.len()
    );
    for (index, node) in cluster.nodes.iter().enumerate() {
        check_node(cluster, Table::Node(index), node)?;
        for earlier in &cluster.nodes[..index] {
            check_pair(earlier, Table::Node(index), node)?;
        }
    }
    check_shape(cluster)?;
    for (key, timeout, range) in [
        ("failure_timeout", cluster.failure_timeout, FAILURE_TIMEOUT),
        ("resend_timeout", cluster.resend_timeout, RESEND_TIMEOUT),
    ] {
        require!(
            range.contains(&timeout),
            Table::Top,
            key,
            "{key} is {}; use {} to {}",
            format_duration(timeout),
            format_duration(*range.start()),
            format_duration(*range.end())
        );
    }
    let service_level = cluster.service_level.unwrap_or(0);
    within(Table::Top, "service_level", service_level, SERVICE_LEVELS)?;
    require!(
        !matches!(cluster.pkey, Some(0 | 0x8000)),
        Table::Top,
        "pkey",
        "pkey 0 and 0x8000 name no partition; {PKEY_REMEDY}"
    );
    filled(Table::Top, "device", cluster.device.as_deref())?;
    filled(Table::Clock, "source", Some(&cluster.clock.source))?;
    check_control(&cluster.control)?;
    check_access(cluster)
}

fn within<T: PartialOrd + Display>(
    table: Table,
    key: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Checked {
    require!(
        range.contains(&value),
        table,
        key,
        "{key} is {value}; use {} to {}",
        range.start(),
        range.end()
    );
    Ok(())
}

fn filled(table: Table, key: &'static str, value: Option<&str>) -> Checked {
    require!(
        value != Some(""),
        table,
        key,
        "{key} is empty; fill it in, or remove it"
    );
    Ok(())
}

fn check_shape(cluster: &Cluster) -> Checked {
    let Cluster {
        shards,
        replicas,
        validators,
        memory,
        ..
    } = *cluster;
    within(Table::Top, "shards", shards, SHARDS)?;
    within(Table::Top, "replicas", replicas, REPLICAS)?;
    within(Table::Top, "validators", validators, VALIDATORS)?;
    let storage = cluster.storage_nodes();
    require!(
        storage > 0,
        Table::Node(0),
        "roles",
        "no node stores data; give one the role \"storage\""
    );
    require!(
        usize::from(replicas) <= storage,
        Table::Top,
        "replicas",
        "{replicas} replicas need {replicas} storage nodes, and the cluster has {storage}; add nodes, or set replicas to {storage}"
    );
    require!(
        validators == 0 || cluster.nodes.iter().any(|node| node.validator),
        Table::Node(0),
        "roles",
        "no node can run the {validators} validators; give one the role \"validator\", or set validators to 0"
    );
    let per_node = cluster.replicas_per_node();
    require!(
        cluster.shard_memory() >= SHARD_MEMORY_MIN,
        Table::Top,
        "memory",
        "memory of {} leaves {} for each of a node's {per_node} replicas, and each needs {}; raise it to at least {}, or use fewer shards",
        format_size(memory),
        approximate_size(cluster.shard_memory()),
        format_size(SHARD_MEMORY_MIN),
        format_size(per_node * SHARD_MEMORY_MIN)
    );
    Ok(())
}

fn check_node(cluster: &Cluster, table: Table, node: &Node) -> Checked {
    let Node {
        name,
        address,
        workers,
        ..
    } = node;
    // Names end up in file names, metrics and terminals.
    let plain = name.len() <= NAME_MAX_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name
            .bytes()
            .all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c));
    require!(
        plain,
        table,
        "name",
        "{name:?} cannot name a node; use up to {NAME_MAX_BYTES} of A-Z, a-z, 0-9, '-', '_' and '.', and start with a letter or digit"
    );
    require!(
        !address.is_wildcard(),
        table,
        "address",
        "nobody can connect to node {name} at {address}; put its own host in address, and this in listen"
    );
    require!(
        address.port() != 0,
        table,
        "address",
        "node {name} has port 0; give it a fixed port, such as 7400"
    );
    require!(
        !address.is_loopback() || cluster.is_one_host(),
        table,
        "address",
        "other hosts cannot reach node {name} at the loopback address {address}; use its host's own name or address"
    );
    require!(
        node.storage || node.validator,
        table,
        "roles",
        "node {name} has no role; give it \"storage\", \"validator\" or both"
    );
    within(table, "workers", *workers, WORKERS)?;
    if let Cores::Listed(listed) = &node.cores {
        let cores = listed.len();
        require!(
            cores == usize::from(*workers),
            table,
            "cores",
            "node {name} lists {cores} cores and has workers = {workers}; list one core for each worker"
        );
        listed
            .iter()
            .try_for_each(|&core| within(table, "cores", core, CORES))?;
    }
    require!(
        cluster.durability != Durability::Disk || !node.storage || node.data_dir.is_some(),
        table,
        "data_dir",
        "durability is disk, and node {name} has no data_dir; add data_dir = \"/var/lib/kairos/{name}\""
    );
    require!(
        !node
            .metrics
            .as_ref()
            .is_some_and(|metrics| clash(metrics, bound(node))),
        table,
        "metrics",
        "node {name} already listens on the port of its metrics; give them another port"
    );
    filled(table, "clock", node.clock.as_deref())?;
    filled(table, "device", node.device.as_deref())
}

fn bound(node: &Node) -> &Address {
    node.listen.as_ref().unwrap_or(&node.address)
}

/// Whether one host cannot listen on both.
fn clash(a: &Address, b: &Address) -> bool {
    a.port() == b.port() && a.port() != 0 && (a.same_host(b) || a.is_wildcard() || b.is_wildcard())
}

fn check_pair(earlier: &Node, table: Table, node: &Node) -> Checked {
    let (name, other) = (&node.name, &earlier.name);
    require!(
        !name.eq_ignore_ascii_case(other),
        table,
        "name",
        "two nodes are named {name}; rename one"
    );
    require!(
        !clash(&node.address, &earlier.address),
        table,
        "address",
        "nodes {other} and {name} both have the address {}; give one another port",
        node.address
    );
    let local = node.address.is_loopback() && earlier.address.is_loopback();
    if !local && !node.address.same_host(&earlier.address) {
        return Ok(());
    }
    let bound_key = if node.listen.is_some() {
        "listen"
    } else {
        "address"
    };
    for (key, ours) in [
        (bound_key, Some(bound(node))),
        ("metrics", node.metrics.as_ref()),
    ] {
        let Some(ours) = ours else { continue };
        require!(
            !earlier
                .metrics
                .iter()
                .chain([bound(earlier)])
                .any(|theirs| clash(ours, theirs)),
            table,
            key,
            "nodes {other} and {name} share a host, and both listen on port {}; give one another port",
            ours.port()
        );
    }
    require!(
        node.data_dir.is_none() || node.data_dir != earlier.data_dir,
        table,
        "data_dir",
        "nodes {other} and {name} share a host and a data_dir; give each its own"
    );
    Ok(())
}

fn check_control(control: &Control) -> Checked {
    let Control::Etcd(endpoints) = control else {
        return Ok(());
    };
    require!(
        !endpoints.is_empty(),
        Table::Control,
        "etcd",
        "etcd has no endpoints; list them, as in [\"http://db1:2379\"]"
    );
    for endpoint in endpoints {
        Control::etcd_address(endpoint).map_err(|cause| Fault {
            table: Table::Control,
            key: "etcd",
            message: format!("etcd: {cause}"),
        })?;
    }
    Ok(())
}

fn check_access(cluster: &Cluster) -> Checked {
    let (client, peer) = (
        &cluster.access.client_secret_file,
        &cluster.access.peer_secret_file,
    );
    // Or anyone could walk round the clients' secret as a peer.
    require!(
        client.is_none() || peer.is_some(),
        Table::Access,
        "client_secret_file",
        "client_secret_file is set without peer_secret_file; set both"
    );
    require!(
        peer.is_none() || peer != client,
        Table::Access,
        "peer_secret_file",
        "clients and peers share a secret file, so a client could act as a replica; use two files"
    );
    if client.is_some() || cluster.access.insecure {
        return Ok(());
    }
    for (index, node) in cluster.nodes.iter().enumerate() {
        for (key, address) in [("address", &node.address), ("listen", bound(node))] {
            require!(
                address.is_loopback(),
                Table::Node(index),
                key,
                "node {} at {address} is open to other hosts; under [access], set client_secret_file and peer_secret_file, or insecure = true to admit anyone",
                node.name
            );
        }
    }
    Ok(())
}
