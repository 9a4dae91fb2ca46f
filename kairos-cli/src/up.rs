//! `kairos up`.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use kairos_cluster::{Cores, Durability, FabricChoice, PollingChoice, units};
use kairos_node::{Fleet, Recipe};
use serde_json::json;

use crate::context::{self, Answer, Context};
use crate::logging;
use crate::status::unlinked_fabric;

const WATCH_EVERY: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Flags {
    /// The cluster's folder, which is reused if it holds one [default: ~/.local/state/kairos]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Serve /metrics and /health on loopback, with n1 on PORT, n2 on the next and so on [default PORT: free ones]
    #[arg(long, value_name = "PORT", num_args = 0..=1, default_missing_value = "0")]
    metrics: Option<u16>,
    #[command(flatten)]
    cluster: ClusterFlags,
}

/// The settings of a local cluster.
#[derive(Args, Clone)]
pub struct ClusterFlags {
    /// Node processes [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=256))]
    nodes: Option<u16>,
    /// Parts that the keys are split into [default: 3]
    #[arg(long)]
    shards: Option<u16>,
    /// Copies of each shard [default: 3, or one a node if that is less]
    #[arg(long)]
    replicas: Option<u8>,
    /// Validators; 0 validates at the primaries [default: 3]
    #[arg(long)]
    validators: Option<u16>,
    /// Worker threads in each node [default: 1]
    #[arg(long)]
    workers: Option<u16>,
    /// auto, verbs, shm or tcp [default: auto]
    #[arg(long)]
    fabric: Option<FabricChoice>,
    /// adaptive, which sleeps when idle, or busy, which never does [default: adaptive]
    #[arg(long, value_name = "MODE")]
    polling: Option<PollingChoice>,
    /// memory or disk [default: memory]
    #[arg(long)]
    durability: Option<Durability>,
    /// The size of each node's store [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    memory: Option<u64>,
    /// What each node may keep beyond that for open snapshots [default: half of --memory]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    history: Option<u64>,
    /// system, a PTP device, or an interface that has one [default: system]
    #[arg(long)]
    clock: Option<String>,
    /// Cores to deal out to the workers, as in 2,3; auto takes free ones, and none does not pin [default: auto]
    #[arg(long)]
    cores: Vec<Cores>,
}

impl ClusterFlags {
    pub fn recipe(&self) -> Recipe {
        Recipe {
            nodes: self.nodes.map(usize::from),
            shards: self.shards,
            replicas: self.replicas,
            validators: self.validators,
            workers: self.workers,
            fabric: self.fabric,
            polling: self.polling,
            durability: self.durability,
            memory: self.memory,
            history: self.history,
            clock: self.clock.clone(),
            cores: self.cores.iter().cloned().reduce(join_cores),
            metrics_port: None,
        }
    }
}

/// Repeated lists add up. Otherwise the later flag holds.
fn join_cores(earlier: Cores, later: Cores) -> Cores {
    match (earlier, later) {
        (Cores::Listed(earlier), Cores::Listed(later)) => Cores::Listed([earlier, later].concat()),
        (_, later) => later,
    }
}

pub fn run(context: &Context, flags: &Flags, logging: &logging::Flags) -> Result<Answer> {
    let stop = context::stop_signal()?;
    let stopped = || stop.load(Ordering::Relaxed);
    let dir = (flags.dir.clone()).map_or_else(kairos_cluster::default_dir, Ok)?;
    let (program, logs) = (std::env::current_exe()?, logging.arguments());
    let logs = logs.each_ref().map(String::as_str);
    let recipe = Recipe {
        metrics_port: flags.metrics,
        ..flags.cluster.recipe()
    };
    let mut fleet = Fleet::spawn(&program, &logs, Some(&dir), &recipe)?;
    let Some(overview) = fleet.await_whole(stopped)? else {
        return Ok(Answer::Yes);
    };
    let (cluster, file) = (&fleet.cluster, fleet.file.display().to_string());
    let fabric = (overview.nodes[0].fabric.clone()).unwrap_or_else(|| unlinked_fabric(cluster));
    context.print(&json!({ "ready": true, "cluster": file, "status": overview }), || {
        format!(
            "ready: nodes {}, shards {}, replicas {}, fabric {fabric}, durability {}, cluster {file}",
            cluster.nodes.len(),
            cluster.shards,
            cluster.replicas,
            cluster.durability,
        )
    })?;
    while !stopped() {
        // The user may be trying out failover, so a node that ends stays down.
        if let Some((node, status)) = fleet.reap().filter(|_| !stopped()) {
            if (0..overview.nodes.len()).all(|index| fleet.pid(index).is_none()) {
                bail!("every node has ended");
            }
            tracing::warn!(
                node,
                "the node ended ({status}); start it again with \
                 `kairos node --cluster {file} --name {node}`"
            );
        }
        std::thread::sleep(WATCH_EVERY);
    }
    Ok(Answer::Yes)
}
