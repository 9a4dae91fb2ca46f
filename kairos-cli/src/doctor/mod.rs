//! `kairos doctor`. `probe`, `trial` and `pfc` gather facts about the host, and `judge` and `rdma`
//! turn them into checks.

mod check;
mod judge;
mod pfc;
mod probe;
mod rdma;
mod service;
#[cfg(test)]
mod tests;
mod trial;

use anyhow::{Context as _, Result};
use clap::Args;
use kairos_cluster::{Cluster, FabricChoice, Node};
use serde_json::json;

use crate::context::{Answer, Context};
use crate::{clock, text};
use check::{Check, Needs, Outcome};

#[derive(Args)]
pub struct Flags {
    /// auto, verbs, shm or tcp; with verbs, a missing device fails [default: that of --cluster]
    #[arg(long)]
    fabric: Option<FabricChoice>,
    /// Check for this node of --cluster, with its own address, device, clock and workers
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    clock: clock::Flags,
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let mut named = clock::named_cluster(context)?;
    let node = (flags.name.as_deref())
        .map(|name| find_node(named.as_ref(), name))
        .transpose()?;
    if let (Some(cluster), Some(source)) = (&mut named, node.as_ref().and_then(|n| n.clock.clone()))
    {
        cluster.clock.source = source;
    }
    let clock = flags.clock.config(named.as_ref())?;
    let cluster = named.unwrap_or_else(|| Cluster::new(Vec::new()));
    let options = kairos_host::fabric_options(&cluster, node.as_ref());
    let address = trial::local_address(&cluster, node.as_ref());
    let needs = Needs {
        fabric: flags.fabric.unwrap_or(cluster.fabric),
        device: options.device.clone(),
        address: address.clone().unwrap_or_default(),
        memory_bytes: cluster.memory,
        workers: node.map_or(1, |node| node.workers),
        many_hosts: !cluster.is_one_host(),
        clock,
    };
    let trial = match needs.may_use_verbs() {
        true => address.and_then(|local| trial::trial(&options, local)),
        false => Err("the fabric is not verbs".into()),
    };
    let mut checks = judge::judge(&needs, &probe::probe(&options, &needs.clock, trial));
    checks.extend(service::check(context, flags.name.as_deref()));
    let ok = checks.iter().all(|check| check.outcome != Outcome::Fail);
    context.print(&json!({ "ok": ok, "checks": checks }), || {
        checks.iter().map(describe).collect()
    })?;
    Ok(if ok { Answer::Yes } else { Answer::No })
}

fn find_node(cluster: Option<&Cluster>, name: &str) -> Result<Node> {
    let nodes = &cluster.context("--name needs --cluster")?.nodes;
    let found = nodes.iter().find(|one| one.name.eq_ignore_ascii_case(name));
    found.cloned().with_context(|| {
        let names: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
        format!("the cluster has no node {name}, only {}", names.join(", "))
    })
}

fn describe(check: &Check) -> String {
    let outcome = match check.outcome {
        Outcome::Ok => "ok",
        Outcome::Skip => "skip",
        Outcome::Warn => "warn",
        Outcome::Fail => "FAIL",
    };
    let (name, detail) = (check.name, text::printable(&check.detail));
    let remedy = (check.remedy.iter()).map(|it| format!("{:18}{}\n", "", text::printable(it)));
    format!("{outcome:6}{name:12}{detail}\n") + &remedy.collect::<String>()
}
