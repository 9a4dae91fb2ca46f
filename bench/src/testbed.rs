//! The cluster under test: one that is started for the run, or one that is running.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kairos_client::{Builder, Client, Fabric};
use kairos_cluster::{Cluster, FabricChoice, PollingChoice, Target, units};
use kairos_host::{Contact, NodeStatus};
use kairos_node::{Fleet, Recipe};
use serde::Serialize;

use crate::control::progress;
use crate::workload::Workload;
use crate::{Error, Result, Stop, host, lanes};

const LOAD_BATCH_BYTES: usize = 64 << 10;
const LOAD_IN_FLIGHT: usize = 4;
const LOAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Room in a replica for the store's own reserves and for staged writes.
const REPLICA_RESERVE_BYTES: u64 = 48 << 20;
/// Room in a replica for the keys that a workload inserts. It is occupied only as it is used.
const INSERT_RESERVE_BYTES: u64 = 512 << 20;

/// A cluster, and how to reach it. One that was started here ends when this is dropped.
pub struct Testbed {
    /// With the fabric that the clients use.
    pub(crate) cluster: Cluster,
    pub(crate) contact: Contact,
    /// The clients' clock, if not the cluster's.
    pub(crate) clock: Option<String>,
    /// The clients' polling mode.
    pub(crate) polling: PollingChoice,
    pub(crate) stop: Stop,
    target: PathBuf,
    fleet: Option<Fleet>,
}

/// What a result was measured on.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Setting {
    /// The fabrics of a client's links, joined by `+`.
    pub fabric: String,
    /// The client's RDMA device, on verbs.
    pub device: Option<String>,
    /// How the clients wait for messages: `adaptive` or `busy`.
    pub polling: String,
    /// How the nodes do, according to the cluster file.
    pub node_polling: String,
    /// The client's clock.
    pub clock: String,
    /// The bound on its error, if there is one.
    pub clock_error_ns: Option<u64>,
    /// What commits promise.
    pub promise: &'static str,
    /// Why that is not strict.
    pub promise_reason: Option<String>,
    /// `memory` or `disk`.
    pub durability: String,
    /// Node processes.
    pub nodes: usize,
    /// Shards.
    pub shards: u16,
    /// Copies of each shard.
    pub replicas: u8,
    /// Validators, or zero if the primaries validate.
    pub validators: u16,
}

impl Testbed {
    /// Starts a cluster of `program`'s processes, by default with room for the workload's keys.
    pub fn start(
        program: &Path,
        recipe: &Recipe,
        workload: &Workload,
        stop: &Stop,
    ) -> Result<Self> {
        workload.check()?;
        let (plan, data_bytes) = (recipe.preview()?, footprint_bytes(workload));
        host::check_room(data_bytes.saturating_mul(plan.replicas.into()))?;
        let (shard_bytes, inserts) = (data_bytes / u64::from(plan.shards), workload.mix.insert);
        let replica_bytes = shard_bytes + shard_bytes / 8 + REPLICA_RESERVE_BYTES;
        let replica_bytes = replica_bytes + u64::from(inserts > 0.0) * INSERT_RESERVE_BYTES;
        let memory = replica_bytes.next_multiple_of(2 << 20) * (plan.memory / plan.shard_memory());
        let recipe = Recipe {
            memory: recipe.memory.or(Some(memory)),
            // A store this tight is nearly all data, which writers may replace during one snapshot.
            history: (recipe.history).or(recipe.memory.is_none().then_some(memory)),
            ..recipe.clone()
        };
        let mut fleet = Fleet::spawn(program, &["--log", "warn"], None, &recipe)?;
        let whole = fleet.await_whole(|| stop.check().is_err())?;
        whole.ok_or(Error::Interrupted)?;
        let testbed = Self::attach(&Target::File(fleet.file.clone()), None, None, stop)?;
        Ok(Self {
            fleet: Some(fleet),
            ..testbed
        })
    }

    /// Uses a running cluster. The fabric and the clock are the clients'.
    pub fn attach(
        target: &Target,
        fabric: Option<FabricChoice>,
        clock: Option<String>,
        stop: &Stop,
    ) -> Result<Self> {
        let (contact, mut cluster) = Contact::open(target)?;
        let named = fabric.filter(|&fabric| fabric != FabricChoice::Auto);
        cluster.fabric = named.unwrap_or(cluster.fabric);
        Ok(Self {
            polling: cluster.polling,
            cluster,
            contact,
            clock,
            stop: stop.clone(),
            target: match target {
                Target::File(path) => path.clone(),
                Target::Address(address) => address.to_string().into(),
            },
            fleet: None,
        })
    }

    /// Gives the clients this polling mode, if there is one, in place of the cluster's.
    #[must_use]
    pub fn with_polling(mut self, polling: Option<PollingChoice>) -> Self {
        self.polling = polling.unwrap_or(self.polling);
        self
    }

    /// What names the cluster to `--cluster`.
    pub(crate) fn target(&self) -> &Path {
        &self.target
    }

    /// Connects a client with these settings.
    pub(crate) fn connect(&self, builder: Builder) -> Result<Client> {
        let builder = builder.fabric_choice(self.cluster.fabric);
        let builder = builder.polling_choice(self.polling);
        let builder = self.clock.iter().fold(builder, Builder::clock);
        Ok(builder.connect(&self.target)?)
    }

    /// Writes every key of the workload, in batches.
    pub fn load(&self, workload: &Workload) -> Result<()> {
        workload.check()?;
        self.load_keys(workload, workload.scattered_keys(), &workload.value())
    }

    /// Writes `value` to each of `keys`, whose number and length are those of the workload's.
    pub(crate) fn load_keys(
        &self,
        workload: &Workload,
        keys: impl Iterator<Item: AsRef<[u8]>>,
        value: &[u8],
    ) -> Result<()> {
        let client = self.connect(Client::builder().cache_bytes(0).timeout(LOAD_TIMEOUT))?;
        let bar = progress("loading", workload.keys);
        let batch_keys = LOAD_BATCH_BYTES.div_ceil(workload.record_bytes());
        let keys = RefCell::new(keys);
        let loaded = lanes::run(LOAD_IN_FLIGHT, &self.stop, async |_| {
            loop {
                let batch: Vec<_> = keys.borrow_mut().by_ref().take(batch_keys).collect();
                if batch.is_empty() {
                    return Ok(());
                }
                client
                    .transact_async(async |tx| batch.iter().try_for_each(|key| tx.put(key, value)))
                    .await?;
                bar.inc(batch.len() as u64);
            }
        });
        match loaded {
            Err(Error::Client(kairos_client::Error::Full { shard, .. })) => {
                Err(Error::Settings(format!(
                    "shard {shard} was full after {} of {} keys; lower --keys, or give the nodes \
                     more `memory` than {}",
                    bar.position(),
                    workload.keys,
                    units::format_size(self.cluster.memory)
                )))
            }
            loaded => loaded,
        }
    }

    /// Does `work` while the nodes that were started here leave their cores alone. Those that poll
    /// busily never would, so they are paused.
    pub(crate) fn while_at_rest<T>(&self, work: impl FnOnce() -> T) -> T {
        let is_busy = self.cluster.polling == PollingChoice::Busy;
        let Some(fleet) = self.fleet.as_ref().filter(|_| is_busy) else {
            return work();
        };
        let nodes = 0..self.cluster.nodes.len();
        nodes.clone().for_each(|node| fleet.set_paused(node, true));
        let result = work();
        nodes.for_each(|node| fleet.set_paused(node, false));
        result
    }

    /// The state of each node, if it answers.
    pub(crate) fn statuses(&self) -> Vec<Option<NodeStatus>> {
        let answers = self.contact.statuses(&self.cluster);
        answers.into_iter().map(Result::ok).collect()
    }

    /// Whether a node's address is one of this host's.
    fn is_local(&self, node: usize) -> bool {
        let advertised = &self.cluster.nodes[node].address;
        let addresses = advertised.resolve();
        !kairos_host::is_forwarded(self.contact.route(advertised), advertised)
            && (addresses.iter().flatten())
                .any(|address| UdpSocket::bind((address.ip(), 0)).is_ok())
    }

    /// A core for each of `count` threads, while there are cores that no worker has.
    pub(crate) fn spare_cores(&self, count: usize) -> Vec<Option<usize>> {
        let mut spare = host::cores();
        for (node, status) in self.statuses().iter().enumerate() {
            let workers = status.iter().flat_map(|status| &status.workers);
            for worker in workers.filter(|_| self.is_local(node)) {
                spare.retain(|&core| Some(core) != worker.core);
            }
        }
        (0..count).map(|at| spare.get(at).copied()).collect()
    }

    /// The nodes' resident memory over the bytes of all copies of the workload's keys and values,
    /// if they all run on this host.
    pub(crate) fn memory_per_byte(&self, workload: &Workload, inserted: u64) -> Option<f64> {
        let resident = |(node, status): (usize, Option<NodeStatus>)| {
            host::resident_bytes(status.filter(|_| self.is_local(node))?.pid)
        };
        let statuses = self.statuses().into_iter().enumerate();
        let resident: u64 = statuses.map(resident).sum::<Option<_>>()?;
        let copies = (workload.keys + inserted) as f64 * f64::from(self.cluster.replicas);
        Some(resident as f64 / (copies * workload.record_bytes() as f64))
    }

    pub(crate) fn setting(&self, client: &Client) -> Setting {
        let (info, cluster) = (client.info(), &self.cluster);
        let fabrics: BTreeSet<_> = info.links.iter().map(Fabric::to_string).collect();
        Setting {
            fabric: Vec::from_iter(fabrics).join("+"),
            device: info.device,
            polling: self.polling.to_string(),
            node_polling: cluster.polling.to_string(),
            clock: info.clock,
            clock_error_ns: info.clock_error.map(|error| error.as_nanos() as u64),
            promise: kairos_host::promise(info.strict),
            promise_reason: info.promise_reason,
            durability: cluster.durability.to_string(),
            nodes: cluster.nodes.len(),
            shards: cluster.shards,
            replicas: cluster.replicas,
            validators: cluster.validators,
        }
    }
}

/// A little more than one copy of the keys takes in a store: each record has a header, is rounded
/// up to a slot, and has its share of the index.
pub(crate) fn footprint_bytes(workload: &Workload) -> u64 {
    let slot_bytes = match (workload.record_bytes() as u64 + 48).next_multiple_of(64) {
        small @ ..=2048 => small,
        large => large + large.min(16 << 10) / 4 + large / 16,
    };
    workload.keys.saturating_mul(slot_bytes + 48)
}
