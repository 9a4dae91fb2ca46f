//! Starting a node's workers, in three steps.
//!
//! 1. [`Reservation::new`] sets memory and cores aside as the node starts. A shortage then shows at
//!    once, and not in the middle of a bootstrap.
//! 2. [`Reservation::prepare`] runs when the node joins a cluster. It rebuilds each replica from the
//!    disk, if there is one, and only then records the cluster in the data folder.
//! 3. [`Threads::start`] lets the workers run, and so speak to other nodes. By then the disk holds
//!    all that a restart would need.

use std::sync::Arc;
use std::thread;

use crossbeam_channel::Receiver;
use kairos_cluster::{Cluster, Control};
use kairos_core::layout::Layout;
use kairos_core::server::{self, Config, Failover, Server};
use kairos_core::store::REGION_MAX_BYTES;
use kairos_core::types::{SiteId, Timestamp};
use kairos_host::{Genesis, Shape};
use kairos_rdma::{Export, Links, Options, Region};

use crate::context::Context;
use crate::cores::Core;
use crate::dialer::DialRequest;
use crate::disk::{self, Disks, Folder, Journal};
use crate::huge_pages::HugePages;
use crate::mailbox::Mailbox;
use crate::member::{Member, WorkerHandle};
use crate::numa::Numa;
use crate::supervisor::Supervisor;
use crate::worker::{Helpers, Placement, Worker};
use crate::{Error, Result, control, cores, dialer};

/// What a node sets aside before it has a cluster.
pub(crate) struct Reservation(Vec<WorkerResources>);

struct WorkerResources {
    site: SiteId,
    core: Option<Core>,
    regions: Vec<Region>,
    exports: Vec<Export>,
    links: Links,
}

/// Workers that are ready to run, and the queues of the threads that they share.
pub(crate) struct Threads {
    workers: Vec<Worker>,
    registry_requests: Receiver<(SiteId, server::EpochClaim)>,
    dial_requests: Vec<Receiver<DialRequest>>,
}

impl Reservation {
    pub fn new(cluster: &Cluster, index: usize, options: &Options) -> Result<Self> {
        // Where roles live does not depend on the incarnation.
        let layout = Shape::of(cluster).layout(0)?;
        let region_bytes = cluster.shard_memory() as usize;
        if region_bytes > REGION_MAX_BYTES {
            return Err(Error::Settings(format!(
                "a replica can use at most {} GiB; lower `memory`, or raise `shards`",
                REGION_MAX_BYTES >> 30
            )));
        }
        let local = cluster.nodes[index].local_ip().ok();
        let numa = kairos_rdma::likely_route(options, local)
            .and_then(|it| Numa::around("/sys".into(), &it.device, it.netdev.as_deref()));
        let sites = layout
            .sites()
            .filter(|&site| layout.locate(site).0 == index);
        let reserve = |(site, core): (_, Option<Core>)| {
            let home = numa.as_ref().and_then(|it| home_of(core.as_ref()?, it));
            let shards = layout
                .shards()
                .filter(|&shard| layout.replicas(shard).contains(&site));
            let region = |_| {
                let region = Region::new(region_bytes)?;
                if let Some(Err(error)) = home.map(|node| region.export().prefer_numa_node(node)) {
                    tracing::info!("{error}");
                }
                region.export().register(options, local)?;
                Ok(region)
            };
            let regions: Vec<_> = shards.map(region).collect::<Result<_>>()?;
            Ok(WorkerResources {
                site,
                core,
                exports: regions.iter().map(Region::export).collect(),
                regions,
                links: Links::new()?,
            })
        };
        let workers = sites
            .zip(cores::choose(cluster, index, numa.as_ref())?)
            .map(reserve);
        workers.collect::<Result<_>>().map(Self)
    }

    /// Makes the workers, and the threads that each has to itself. `time` is the cluster's.
    pub fn prepare(
        self,
        context: &Arc<Context>,
        supervisor: &Arc<Supervisor>,
        folder: Option<&Folder>,
        genesis: Genesis,
        time: Timestamp,
    ) -> Result<(Member, Threads)> {
        let layout = genesis.layout()?;
        let founder = genesis.founders.get(context.index) == Some(&context.boot);
        // Reading the disks is slow, so the workers' servers are made side by side.
        let recovered = thread::scope(|scope| {
            let layout = &layout;
            let making = self.0.into_iter().map(|resources| {
                scope.spawn(move || resources.recover(context, folder, layout, founder, time))
            });
            let made = Vec::from_iter(making)
                .into_iter()
                .map(|thread| thread.join());
            made.map(|made| made.unwrap_or_else(|_| Err(Error::Panicked("recovery".into()))))
                .collect::<Result<Vec<_>>>()
        });
        let recovered = recovered.inspect_err(|_| _ = folder.map(Folder::abandon_upgrade))?;
        // Last, because a folder that names its cluster must hold what a founder has promised.
        folder.map_or(Ok(()), |folder| folder.join(&genesis))?;

        let (registry, registry_requests) = crossbeam_channel::unbounded();
        let (dialers, dial_requests) = dialer::channels(&layout);
        let (mut handles, mut workers) = (Vec::new(), Vec::new());
        for (resources, server, journal) in recovered {
            let WorkerResources {
                site,
                core,
                exports,
                links,
                ..
            } = resources;
            let (mailbox, inbox) = Mailbox::new(links.sleeper(), time);
            let helpers = Helpers {
                registry: registry.clone(),
                dialers: dialers.clone(),
                huge_pages: HugePages::start(supervisor, exports.clone())?,
                disks: Disks::start(supervisor, &mailbox, journal)?,
            };
            handles.push(WorkerHandle {
                site,
                mailbox,
                regions: exports,
                shared_queue: links.shared_queue(),
            });
            let placement = Placement {
                site,
                core,
                layout: layout.clone(),
            };
            workers.push(Worker::new(
                context, placement, server, links, inbox, helpers,
            ));
        }
        let (name, incarnation) = (&context.me().name, format!("{:016x}", genesis.incarnation));
        tracing::info!(node = name, incarnation, founder, "joined the cluster");
        let member = Member {
            genesis,
            workers: handles,
        };
        let threads = Threads {
            workers,
            registry_requests,
            dial_requests,
        };
        Ok((member, threads))
    }
}

/// The NUMA node for the regions of the worker on `core`.
fn home_of(core: &Core, numa: &Numa) -> Option<usize> {
    let (core, nic_node) = (core.id, numa.nic_node);
    let node = numa.node_of(core)?;
    if node != nic_node {
        tracing::warn!(
            "core {core} is on NUMA node {node} and the NIC on {nic_node}; expect delays"
        );
    }
    Some(node)
}

impl Threads {
    pub fn start(
        self,
        context: &Arc<Context>,
        supervisor: &Arc<Supervisor>,
        member: &Arc<Member>,
    ) -> Result<()> {
        control::start(context, supervisor, member, self.registry_requests)?;
        dialer::start(context, supervisor, member, self.dial_requests)?;
        for (number, worker) in self.workers.into_iter().enumerate() {
            let thread = supervisor.spawn(&format!("worker{number}"), |_| worker.run())?;
            supervisor.join_on_stop(thread);
        }
        Ok(())
    }
}

impl WorkerResources {
    /// Makes the worker's server, with all that the disk holds for it.
    fn recover(
        mut self,
        context: &Context,
        folder: Option<&Folder>,
        layout: &Layout,
        founder: bool,
        time: Timestamp,
    ) -> Result<(Self, Server, Option<Journal>)> {
        let config = Config {
            founder,
            failover: match context.cluster.control {
                Control::None => Failover::Off,
                _ => Failover::Registry,
            },
            failure_timeout_ns: context.cluster.failure_timeout.as_nanos() as u64,
            history_bytes: Some(context.cluster.shard_history() as usize),
            durable: folder.is_some(),
            gathers_batches: disk::shares_cores(&context.cluster, context.index),
            ..Config::new(self.site, kairos_host::random_id(), time)
        };
        let now = kairos_host::now(&context.clock);
        let mut server = Server::new(config, layout.clone(), now, |_| {
            Box::new(self.regions.remove(0))
        });
        let journal = match folder {
            Some(folder) => {
                folder.recover(&mut server, self.site, layout.incarnation(), founder)?
            }
            None => None,
        };
        Ok((self, server, journal))
    }
}
