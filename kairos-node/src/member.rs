//! A node as a member of one incarnation of a cluster: its workers, and starting them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use kairos_cluster::{Cluster, Control};
use kairos_core::layout::Layout;
use kairos_core::server::{Config, Failover, Server};
use kairos_core::store::REGION_MAX_BYTES;
use kairos_core::types::{SiteId, Timestamp};
use kairos_host::{Genesis, Shape};
use kairos_rdma::{Export, Links, Options, Region};

use crate::mailbox::{Mail, Mailbox};
use crate::node::Shared;
use crate::worker::Worker;
use crate::{Error, Result, control, cores, dialer};

/// What a node sets aside before it has a cluster, so that a shortage shows at once.
pub(crate) struct Plan(Vec<Seat>);

struct Seat {
    site: SiteId,
    core: Option<usize>,
    regions: Vec<Region>,
    links: Links,
}

pub(crate) struct Member {
    pub genesis: Genesis,
    pub layout: Layout,
    pub workers: Vec<Post>,
}

/// A worker, as other threads see it.
pub(crate) struct Post {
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
        let sites = layout
            .sites()
            .filter(|&site| layout.locate(site).0 == index);
        let seat = |(site, core)| {
            let shards = layout
                .shards()
                .filter(|&shard| layout.replicas(shard).contains(&site));
            let region = |_| {
                let region = Region::new(region_bytes)?;
                region.export().register(options)?;
                Ok(region)
            };
            Ok(Seat {
                site,
                core,
                regions: shards.map(region).collect::<Result<_>>()?,
                links: Links::try_new()?,
            })
        };
        let seats = sites.zip(cores::choose(cluster, index)?).map(seat);
        seats.collect::<Result<_>>().map(Self)
    }

    pub fn start(self, shared: &Arc<Shared>, genesis: Genesis, time: Timestamp) -> Result<()> {
        let (cluster, layout) = (&shared.cluster, genesis.layout()?);
        let founder = genesis.founders.get(shared.index) == Some(&shared.boot);
        let (registry, requests) = crossbeam_channel::unbounded();
        let (dialers, wishes) = dialer::channels(&layout);
        let (mut posts, mut workers) = (Vec::new(), Vec::new());
        for Seat {
            site,
            core,
            regions,
            links,
        } in self.0
        {
            let (mailbox, inbox) = Mailbox::new(links.sleeper(), time);
            posts.push(Post {
                site,
                mailbox,
                regions: regions.iter().map(Region::export).collect(),
            });
            let config = Config {
                founder,
                failover: match cluster.control {
                    Control::None => Failover::Off,
                    _ => Failover::Registry,
                },
                failure_timeout_ns: cluster.failure_timeout.as_nanos() as u64,
                ..Config::new(site, kairos_host::random_id(), time)
            };
            let (now, mut regions) = (kairos_host::now(&shared.clock), regions.into_iter());
            let server = Server::new(config, layout.clone(), now, |_| {
                Box::new(
                    regions
                        .next()
                        .expect("the plan has a region for each replica"),
                )
            });
            let helpers = crate::worker::Helpers {
                registry: registry.clone(),
                dialers: dialers.clone(),
            };
            workers.push(Worker::new(
                shared, site, core, server, links, inbox, helpers,
            ));
        }
        let (name, incarnation) = (&shared.me().name, format!("{:016x}", genesis.incarnation));
        tracing::info!(node = name, incarnation, founder, "joined the cluster");
        let member = Member {
            genesis,
            layout,
            workers: posts,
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

impl Member {
    pub fn post(&self, site: SiteId) -> Option<&Post> {
        self.workers.iter().find(|post| post.site == site)
    }

    /// The cluster's time, as it was a moment ago.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.workers[0].mailbox.time.load(Ordering::Relaxed))
    }

    pub fn stop(&self) {
        self.workers
            .iter()
            .for_each(|post| post.mailbox.send(Mail::Stop));
    }
}
