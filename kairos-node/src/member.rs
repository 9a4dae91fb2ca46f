//! A node as a member of one incarnation of a cluster: its workers, and starting them.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;

use kairos_cluster::{Cluster, Control};
use kairos_core::journal::Batch;
use kairos_core::layout::Layout;
use kairos_core::server::{Config, Failover, Server};
use kairos_core::store::REGION_MAX_BYTES;
use kairos_core::types::{SiteId, Timestamp};
use kairos_host::{Genesis, Shape};
use kairos_rdma::{Export, Links, Options, Region};

use crate::disk::{Disks, Files};
use crate::mailbox::{Mail, Mailbox};
use crate::node::Shared;
use crate::pager::Pager;
use crate::worker::{Helpers, Worker};
use crate::{Error, Result, control, cores, dialer};

/// What a node sets aside before it has a cluster, so that a shortage shows at once.
pub(crate) struct Plan(Vec<Seat>);

struct Seat {
    site: SiteId,
    core: Option<usize>,
    regions: Vec<Region>,
    exports: Vec<Export>,
    links: Links,
}

pub(crate) struct Member {
    pub genesis: Genesis,
    pub layout: Layout,
    pub workers: Vec<Desk>,
}

/// A worker, as other threads see it.
pub(crate) struct Desk {
    pub site: SiteId,
    pub mailbox: Mailbox,
    pub regions: Vec<Export>,
}

impl Plan {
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
        let addresses = cluster.nodes[index].address.resolve().ok();
        let local = addresses.and_then(|addresses| Some(addresses.first()?.ip()));
        let sites = layout
            .sites()
            .filter(|&site| layout.locate(site).0 == index);
        let seat = |(site, core)| {
            let shards = layout
                .shards()
                .filter(|&shard| layout.replicas(shard).contains(&site));
            let region = |_| {
                let region = Region::new(region_bytes)?;
                region.export().register(options, local)?;
                Ok(region)
            };
            let regions: Vec<_> = shards.map(region).collect::<Result<_>>()?;
            Ok(Seat {
                site,
                core,
                exports: regions.iter().map(Region::export).collect(),
                regions,
                links: Links::new()?,
            })
        };
        let seats = sites.zip(cores::choose(cluster, index)?).map(seat);
        seats.collect::<Result<_>>().map(Self)
    }

    pub fn start(self, shared: &Arc<Shared>, genesis: Genesis, time: Timestamp) -> Result<()> {
        let layout = genesis.layout()?;
        let founder = genesis.founders.get(shared.index) == Some(&shared.boot);
        // Reading the disks is slow, so the workers' servers are made side by side.
        let seats = thread::scope(|scope| {
            let layout = &layout;
            let making = (self.0.into_iter())
                .map(|seat| scope.spawn(move || seat.take(shared, layout, founder, time)));
            let made = Vec::from_iter(making)
                .into_iter()
                .map(|thread| thread.join());
            made.map(|made| made.unwrap_or_else(|_| Err(Error::Panicked("recovery".into()))))
                .collect::<Result<Vec<_>>>()
        })?;
        // Last, because a folder that names its cluster must hold what a founder has promised.
        (shared.folder.iter()).try_for_each(|folder| folder.join(&genesis))?;

        let (registry, requests) = crossbeam_channel::unbounded();
        let (dialers, wishes) = dialer::channels(&layout);
        let (mut desks, mut workers) = (Vec::new(), Vec::new());
        for (seat, server, journals) in seats {
            let (mailbox, inbox) = Mailbox::new(seat.links.sleeper(), time);
            let helpers = Helpers {
                registry: registry.clone(),
                dialers: dialers.clone(),
                pager: Pager::start(shared, seat.exports.clone())?,
                disks: Disks::start(shared, &mailbox, journals)?,
            };
            desks.push(Desk {
                site: seat.site,
                mailbox,
                regions: seat.exports,
            });
            workers.push(Worker::new(
                shared, seat.site, seat.core, server, seat.links, inbox, helpers,
            ));
        }
        let (name, incarnation) = (&shared.me().name, format!("{:016x}", genesis.incarnation));
        tracing::info!(node = name, incarnation, founder, "joined the cluster");
        let member = Member {
            genesis,
            layout,
            workers: desks,
        };
        let member = shared.member.get_or_init(|| member);
        control::start(shared, member, requests)?;
        dialer::start(shared, member, wishes)?;
        for (number, worker) in workers.into_iter().enumerate() {
            shared.adopt(shared.spawn(&format!("worker{number}"), |_| worker.run())?);
        }
        Ok(())
    }
}

impl Seat {
    /// Makes the worker's server, with all that the disk holds for it.
    fn take(
        mut self,
        shared: &Shared,
        layout: &Layout,
        founder: bool,
        time: Timestamp,
    ) -> Result<(Self, Server, Vec<Files>)> {
        let config = Config {
            founder,
            failover: match shared.cluster.control {
                Control::None => Failover::Off,
                _ => Failover::Registry,
            },
            failure_timeout_ns: shared.cluster.failure_timeout.as_nanos() as u64,
            durable: shared.folder.is_some(),
            ..Config::new(self.site, kairos_host::random_id(), time)
        };
        let (now, mut shards) = (kairos_host::now(&shared.clock), Vec::new());
        let mut server = Server::new(config, layout.clone(), now, |shard| {
            shards.push(shard);
            Box::new(self.regions.remove(0))
        });
        let Some(folder) = &shared.folder else {
            return Ok((self, server, Vec::new()));
        };
        let open = |shard| {
            let mut files = Files::open(folder.shard(shard), shard, layout.incarnation())?;
            match folder.genesis {
                Some(_) => files.recover(&mut server, layout.replicas(shard).len() > 1)?,
                None => files.clear()?,
            }
            if founder {
                files.write(&Batch::birth(shard))?;
            }
            Ok(files)
        };
        let journals = shards.into_iter().map(open).collect::<Result<_>>()?;
        Ok((self, server, journals))
    }
}

impl Member {
    pub fn desk(&self, site: SiteId) -> Option<&Desk> {
        self.workers.iter().find(|desk| desk.site == site)
    }

    /// The cluster's time, as it was a moment ago.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.workers[0].mailbox.time.load(Ordering::Relaxed))
    }

    pub fn stop(&self) {
        self.workers
            .iter()
            .for_each(|desk| desk.mailbox.send(Mail::Stop));
    }
}
