//! The client of `kairos dump` and `kairos keys`, which must work from any host that has TCP.
//!
//! A shard refuses a snapshot that is dated before one of its writes. So a snapshot has every
//! acknowledged commit whatever this host's clock says, and the cluster's own is not needed.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use kairos_client::{Client, Fabric};
use kairos_cluster::{Cluster, FabricChoice, Target};
use kairos_host::{Contact, Overview};

use crate::context::{self, ClientFlags, Context};

/// How long a silent node may hold up the estimate.
const ESTIMATE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Args)]
#[group(skip)]
#[command(
    mut_arg("timeout", |arg| arg.default_value("10s").help("How long to wait for a shard")),
    mut_arg("fabric", |arg| arg.help("auto, verbs, shm or tcp [default: the cluster's, or failing that tcp]")),
    mut_arg("clock", |arg| arg.help("system, a PTP device, or an interface that has one [default: system]"))
)]
pub struct Flags {
    #[command(flatten)]
    client: ClientFlags,
}

pub struct Scanner {
    pub client: Client,
    contact: Contact,
    cluster: Cluster,
}

impl Scanner {
    pub fn connect(context: &Context, Flags { client: flags }: &Flags) -> Result<Self> {
        let target = context.target()?;
        let (mut contact, cluster) = Contact::open(&target)?;
        if let Target::File(_) = target
            && let Some(genesis) = contact.identify(&cluster)?.1.genesis
        {
            genesis.shape.check(&cluster, "the running cluster")?;
        }
        contact.options.timeout = ESTIMATE_TIMEOUT;

        let mut builder = flags.builder().cache_bytes(0);
        if flags.clock.is_none() {
            builder = builder.clock("system").any_timescale();
        }
        let is_named = flags.fabric.is_some_and(|it| it != FabricChoice::Auto);
        // The other choices come down to TCP by themselves, link by link.
        let is_fixed = matches!(cluster.fabric, FabricChoice::Verbs | FabricChoice::Shm);
        let workers = cluster.nodes.iter().map(|node| usize::from(node.workers));
        let client = match context::connect(builder.clone(), &target) {
            usual if is_named => usual,
            Ok(client) if !is_fixed || client.info().links.len() == workers.sum::<usize>() => {
                Ok(client)
            }
            _ => context::connect(builder.fabric(Fabric::Tcp), &target),
        }?;
        Ok(Self {
            client,
            contact,
            cluster,
        })
    }

    /// About how many keys there are, or zero if no node says.
    pub fn estimate_keys(&self) -> u64 {
        let shards = Overview::ask(&self.contact, &self.cluster).map(|it| it.shards);
        (shards.iter().flatten()).map(|it| it.records as u64).sum()
    }
}
