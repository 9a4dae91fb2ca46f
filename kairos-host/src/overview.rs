//! The state of a whole cluster, put together from what each node says. As JSON, it is the
//! output of `kairos status`.

use std::collections::BTreeSet;

use kairos_cluster::{Address, Cluster, Control};
use kairos_core::layout::Layout;
use kairos_core::server::{HOT_KEYS_MAX, HotKey, ShardStatus};
use kairos_core::types::{ShardId, SiteId, ValidatorId};
use serde::Serialize;

use crate::promise::{promise, why_nodes_are_not_strict};
use crate::{ClockStatus, Contact, NodeStatus, Ops, Result, Shape};

/// The state of a cluster.
#[derive(Clone, Debug, Serialize)]
pub struct Overview {
    /// Tells this life of the cluster from others. `None` before the bootstrap.
    pub incarnation: Option<String>,
    /// `memory` or `disk`.
    pub durability: String,
    /// `etcd`, `file` or `none`.
    pub control: &'static str,
    /// Whether the roles of a lost node move to others.
    pub failover: bool,
    /// What the nodes' clocks allow: see [`promise()`].
    pub promise: &'static str,
    /// Why that is not strict.
    pub promise_reason: Option<String>,
    /// Every node of the cluster file.
    pub nodes: Vec<NodeOverview>,
    /// Every shard.
    pub shards: Vec<ShardOverview>,
    /// Every validator.
    pub validators: Vec<ValidatorOverview>,
    /// The keys written most of late, hottest first. Whoever prints them must make them text.
    #[serde(skip)]
    pub hot_keys: Vec<HotKey>,
}

/// The state of a node.
#[derive(Clone, Debug, Serialize)]
pub struct NodeOverview {
    /// Its name.
    pub name: String,
    /// Where it is reached.
    pub address: String,
    /// Where it serves metrics and health.
    pub metrics: Option<String>,
    /// Whether it answered.
    pub up: bool,
    /// Why it did not.
    pub error: Option<String>,
    /// Its process, on its own host.
    pub pid: Option<u32>,
    /// The fabrics of its links, joined by `+`. Links to other nodes count before clients'.
    pub fabric: Option<String>,
    /// Its RDMA device, if a link uses verbs.
    pub device: Option<String>,
    /// `storage`, `validator` or both.
    pub roles: Vec<&'static str>,
    /// Its clock.
    pub clock: Option<ClockStatus>,
    /// Its links to clients.
    pub client_links: usize,
    /// The transactions that have reserved keys at its validators, or wait to.
    pub reservations: usize,
    /// Its work on the fabric since it started.
    pub ops: Ops,
}

/// The state of a shard.
#[derive(Clone, Debug, Serialize)]
pub struct ShardOverview {
    /// The shard.
    pub id: ShardId,
    /// The primary's epoch, or without one the highest that any replica knows.
    pub epoch: u64,
    /// The node that serves it, if one does.
    pub primary: Option<String>,
    /// The nodes that are caught up with the primary.
    pub backups: Vec<String>,
    /// Every node that should hold it.
    pub replicas: Vec<String>,
    /// The primary's records, counting tombstones and each piece of a large value.
    pub records: usize,
    /// The room taken at the primary.
    pub used_bytes: usize,
    /// The room past which puts are refused.
    pub capacity_bytes: usize,
    /// The checkpoints that the primary has completed on disk since its node started.
    pub checkpoints: u64,
    /// The snapshots that the primary keeps a history for.
    pub snapshots: usize,
    /// The size of that history.
    pub history_bytes: usize,
    /// The recent decisions that the primary keeps.
    pub decisions: usize,
    /// The older commits that it keeps because their clients may not have heard of them.
    pub unclaimed_commits: usize,
    /// The log entries that the slowest of `backups` has yet to acknowledge.
    pub replication_lag_entries: Option<u64>,
    /// How far the watermark trails the cluster's time, or 0 while nothing needs it to move.
    pub watermark_lag_ns: Option<u64>,
}

/// Where a validator runs.
#[derive(Clone, Debug, Serialize)]
pub struct ValidatorOverview {
    /// The validator.
    pub id: ValidatorId,
    /// Its node, if it has one.
    pub node: Option<String>,
}

impl Overview {
    /// Asks every node. Fails if none answers.
    pub fn ask(contact: &Contact, cluster: &Cluster) -> Result<Self> {
        let mut answers = contact.statuses(cluster);
        if answers.iter().all(Result::is_err) {
            let errors = answers.drain(..).filter_map(Result::err).collect();
            return Err(crate::contact::unreachable(errors));
        }
        let up = || answers.iter().flatten();
        let genesis = up().find_map(|node| node.description.genesis.as_ref());
        if let Some(genesis) = genesis {
            genesis.shape.check(cluster, "the running cluster")?;
        }
        let layout = Shape::of(cluster).layout(0)?;
        let name = |site: SiteId| {
            let known = layout.sites().any(|known| known == site);
            known.then(|| cluster.nodes[layout.locate(site).0].name.clone())
        };
        let servers = || up().flat_map(|node| &node.workers).map(|one| &one.server);
        let shard = |id: ShardId| {
            let held = servers().flat_map(|server| server.shards.iter().map(|s| (server.site, s)));
            ShardOverview::of(&layout, id, held.filter(|(_, s)| s.shard == id), name)
        };
        let validator = |id: ValidatorId| ValidatorOverview {
            id,
            node: (servers().find(|server| server.validators.contains(&id)))
                .and_then(|server| name(server.site)),
        };
        let mut hot_keys = Vec::from_iter(servers().flat_map(|server| server.hot_keys.clone()));
        hot_keys.sort_by(|a, b| b.writes_per_s().total_cmp(&a.writes_per_s()));
        hot_keys.truncate(HOT_KEYS_MAX);
        let clocks = (cluster.nodes.iter().zip(&answers))
            .filter_map(|(node, answer)| Some((node.name.as_str(), &answer.as_ref().ok()?.clock)));
        let promise_reason = why_nodes_are_not_strict(&Vec::from_iter(clocks), cluster.nodes.len());
        Ok(Self {
            hot_keys,
            incarnation: genesis.map(|genesis| format!("{:016x}", genesis.incarnation)),
            durability: cluster.durability.to_string(),
            control: match cluster.control {
                Control::None => "none",
                Control::File(_) => "file",
                Control::Etcd(_) => "etcd",
            },
            failover: cluster.control != Control::None,
            promise: promise(promise_reason.is_none()),
            promise_reason,
            nodes: (cluster.nodes.iter().zip(&answers))
                .map(|(node, answer)| NodeOverview::of(node, contact.route(&node.address), answer))
                .collect(),
            shards: layout.shards().map(shard).collect(),
            validators: layout.validators().map(validator).collect(),
        })
    }

    /// Whether every node is up, every shard has all its replicas and every validator runs.
    pub fn is_whole(&self) -> bool {
        self.missing().is_empty()
    }

    /// What keeps the cluster from being whole, for people.
    pub fn missing(&self) -> Vec<String> {
        let nodes = self.nodes.iter().filter(|node| !node.up);
        let nodes = nodes.map(|node| format!("node {} does not answer", node.name));
        let validators = self.validators.iter().filter(|one| one.node.is_none());
        let validators = validators.map(|one| format!("validator {} runs nowhere", one.id));
        let shards = self.shards.iter().filter_map(ShardOverview::missing);
        nodes.chain(shards).chain(validators).collect()
    }
}

impl NodeOverview {
    fn of(node: &kairos_cluster::Node, address: &Address, answer: &Result<NodeStatus>) -> Self {
        let status = answer.as_ref().ok();
        let workers = || status.iter().flat_map(|status| &status.workers);
        let links = || workers().flat_map(|worker| &worker.links);
        let has_peers = links().any(|link| link.site.is_some());
        let fabrics: BTreeSet<_> = (links().filter(|link| link.site.is_some() == has_peers))
            .map(|link| link.fabric.as_str())
            .collect();
        let roles = [(node.storage, "storage"), (node.validator, "validator")];
        Self {
            name: node.name.clone(),
            address: address.to_string(),
            metrics: node.metrics.as_ref().map(ToString::to_string),
            up: status.is_some(),
            error: answer.as_ref().err().map(ToString::to_string),
            pid: status.map(|status| status.pid),
            fabric: (!fabrics.is_empty()).then(|| Vec::from_iter(fabrics).join("+")),
            device: links().find_map(|link| link.device.clone()),
            roles: (roles.into_iter())
                .filter_map(|(has, role)| has.then_some(role))
                .collect(),
            clock: status.map(|status| status.clock.clone()),
            client_links: links().filter(|link| link.site.is_none()).count(),
            reservations: workers().map(|worker| worker.server.reservations).sum(),
            ops: workers().map(|worker| worker.ops).sum(),
        }
    }
}

impl ShardOverview {
    fn missing(&self) -> Option<String> {
        let (id, mut absent) = (self.id, self.replicas.clone());
        let Some(primary) = &self.primary else {
            return Some(format!(
                "shard {id} has no primary, which takes a majority of {} with their data intact",
                absent.join(", ")
            ));
        };
        absent.retain(|name| name != primary && !self.backups.contains(name));
        (!absent.is_empty()).then(|| format!("shard {id} is catching up on {}", absent.join(", ")))
    }

    fn of<'a>(
        layout: &Layout,
        id: ShardId,
        held: impl Iterator<Item = (SiteId, &'a ShardStatus)>,
        name: impl Fn(SiteId) -> Option<String>,
    ) -> Self {
        // A deposed primary may not have heard yet, so the epoch decides first.
        let held = Vec::from_iter(held);
        let newest = held
            .iter()
            .copied()
            .max_by_key(|(_, replica)| (replica.epoch, replica.leading));
        let (site, primary) = newest.filter(|(_, replica)| replica.leading).unzip();
        // The primary may not know yet that a backup has restarted, and is empty.
        let is_whole = |site| {
            held.iter()
                .any(|&(at, replica)| at == site && replica.caught_up)
        };
        let backups = (primary.iter().flat_map(|primary| &primary.backups))
            .filter(|backup| is_whole(backup.site));
        Self {
            id,
            epoch: newest.map_or(0, |(_, replica)| replica.epoch.0),
            primary: site.and_then(&name),
            replication_lag_entries: backups.clone().map(|backup| backup.lag_entries).max(),
            watermark_lag_ns: primary.map(ShardStatus::felt_watermark_lag_ns),
            backups: backups.filter_map(|backup| name(backup.site)).collect(),
            replicas: (layout.replicas(id).iter())
                .filter_map(|&site| name(site))
                .collect(),
            records: primary.map_or(0, |primary| primary.records),
            used_bytes: primary.map_or(0, |primary| primary.used_bytes),
            capacity_bytes: primary.map_or(0, |primary| primary.capacity_bytes),
            checkpoints: primary.map_or(0, |primary| primary.checkpoints),
            snapshots: primary.map_or(0, |primary| primary.snapshots),
            history_bytes: primary.map_or(0, |primary| primary.history_bytes),
            decisions: primary.map_or(0, |primary| primary.decisions),
            unclaimed_commits: primary.map_or(0, |primary| primary.unclaimed_commits),
        }
    }
}
