//! `kairos status`.

use std::time::Duration;

use anyhow::Result;

use kairos_cluster::units::{approximate_duration, approximate_size};
use kairos_cluster::{Cluster, FabricChoice};
use kairos_core::server::HotKey;
use kairos_host::{ClockStatus, Contact, NodeOverview, Overview, ShardOverview};
use serde::Serialize;

use crate::context::{Answer, Context};
use crate::text::{self, table};

/// A node that is paused or cut off holds the answer up for this long.
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    overview: &'a Overview,
    hot_keys: Vec<HotKeyReport<'a>>,
}

/// The key is text if it is UTF-8 and otherwise base64, as in a dump.
#[derive(Serialize)]
struct HotKeyReport<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    truncated: bool,
    writes_per_s: f64,
}

impl<'a> HotKeyReport<'a> {
    fn of(hot: &'a HotKey) -> Self {
        let (key, key_base64) = text::text_or_base64(&hot.prefix);
        Self {
            key,
            key_base64,
            truncated: hot.prefix.len() < hot.key_bytes,
            writes_per_s: hot.writes_per_s(),
        }
    }
}

pub fn run(context: &Context) -> Result<Answer> {
    let (mut contact, cluster) = Contact::open(&context.target()?)?;
    contact.options.timeout = TIMEOUT;
    let mut overview = Overview::ask(&contact, &cluster)?;
    for node in overview.nodes.iter_mut().filter(|node| node.up) {
        node.fabric.get_or_insert_with(|| unlinked_fabric(&cluster));
    }
    let report = Report {
        hot_keys: overview.hot_keys.iter().map(HotKeyReport::of).collect(),
        overview: &overview,
    };
    context.print(&report, || describe(&overview))?;
    Ok(Answer::Yes)
}

/// What a node that has no link would use for its first.
pub fn unlinked_fabric(cluster: &Cluster) -> String {
    match cluster.fabric {
        FabricChoice::Auto if cluster.is_one_host() => FabricChoice::Shm.to_string(),
        choice => choice.to_string(),
    }
}

fn describe(overview: &Overview) -> String {
    let failover = match overview.failover {
        true => format!("failover by {}", overview.control),
        false => "no failover, because the cluster file has no [control]".to_owned(),
    };
    let (promise, durability) = (overview.promise, &overview.durability);
    let nodes = overview.nodes.iter().map(|node| node_row(overview, node));
    let why = (overview.promise_reason.iter()).map(|why| format!("not strict: {why}\n"));
    let why = String::from_iter(why);
    let mut parts = vec![
        format!("{promise}; durability {durability}; {failover}\n{why}"),
        table(
            [
                "NODE",
                "ADDRESS",
                "STATE",
                "PID",
                "FABRIC",
                "ROLES",
                "VALIDATORS",
                "CLOCK",
            ],
            nodes,
        ),
        table(
            [
                "SHARD",
                "EPOCH",
                "PRIMARY",
                "BACKUPS",
                "RECORDS",
                "MEMORY",
                "BACKUP LAG",
                "WATERMARK LAG",
            ],
            overview.shards.iter().map(shard_row),
        ),
    ];
    if !overview.hot_keys.is_empty() {
        let rows = overview.hot_keys.iter().map(hot_key_row);
        parts.push(table(["WRITES/S", "HOTTEST KEYS"], rows));
    }
    let claims = claims(overview);
    parts.extend((!claims.is_empty()).then_some(claims));
    let metrics: String = (overview.nodes.iter())
        .filter_map(|node| Some((&node.name, node.metrics.as_ref()?)))
        .map(|(name, address)| format!("{name}'s metrics: http://{address}/metrics\n"))
        .collect();
    parts.extend((!metrics.is_empty()).then_some(metrics));
    let troubles: String = (troubles(overview).iter())
        .map(|trouble| text::printable(trouble) + "\n")
        .collect();
    parts.extend((!troubles.is_empty()).then_some(troubles));
    parts.join("\n")
}

fn or_dash(text: Option<impl ToString>) -> String {
    let text = text.map(|text| text.to_string());
    text.filter(|text| !text.is_empty()).unwrap_or("-".into())
}

fn node_row(overview: &Overview, node: &NodeOverview) -> [String; 8] {
    let validators: Vec<_> = (overview.validators.iter())
        .filter(|validator| validator.node.as_ref() == Some(&node.name))
        .map(|validator| validator.id.to_string())
        .collect();
    let clock = |clock: &ClockStatus| match clock.error_ns.map(Duration::from_nanos) {
        Some(error) => format!("{} ±{}", clock.source, approximate_duration(error)),
        None => format!("{}, no bound", clock.source),
    };
    let fabric = |fabric: &String| match &node.device {
        Some(device) => format!("{fabric} ({device})"),
        None => fabric.clone(),
    };
    [
        node.name.clone(),
        node.address.clone(),
        if node.up { "up" } else { "down" }.into(),
        or_dash(node.pid),
        or_dash(node.fabric.as_ref().map(fabric)),
        node.roles.join(","),
        or_dash(Some(validators.join(","))),
        or_dash(node.clock.as_ref().map(clock)),
    ]
}

fn shard_row(shard: &ShardOverview) -> [String; 8] {
    let [used, capacity] =
        [shard.used_bytes, shard.capacity_bytes].map(|bytes| approximate_size(bytes as u64));
    let served = shard.primary.is_some();
    [
        shard.id.to_string(),
        shard.epoch.to_string(),
        or_dash(shard.primary.as_ref()),
        or_dash(Some(shard.backups.join(","))),
        or_dash(served.then_some(shard.records)),
        or_dash(served.then(|| format!("{used} of {capacity}"))),
        or_dash(shard.replication_lag_entries),
        or_dash(shard.watermark_lag_ns.map(|lag_ns| match lag_ns {
            0 => "idle".into(),
            _ => approximate_duration(Duration::from_nanos(lag_ns)),
        })),
    ]
}

fn hot_key_row(hot: &HotKey) -> [String; 2] {
    let mut key = text::quote(&hot.prefix);
    if hot.prefix.len() < hot.key_bytes {
        key += &format!("... ({} bytes)", hot.key_bytes);
    }
    [format!("{:.1}", hot.writes_per_s()), key]
}

/// A line for each shard that has open snapshots, and each node that has reservations.
fn claims(overview: &Overview) -> String {
    let snapshots = (overview.shards.iter()).filter(|shard| shard.snapshots > 0);
    let snapshots = snapshots.map(|shard| {
        let history = approximate_size(shard.history_bytes as u64);
        let (id, count) = (shard.id, shard.snapshots);
        format!("open snapshots of shard {id}: {count}, with {history} of history\n")
    });
    let reservations = (overview.nodes.iter())
        .filter(|node| node.reservations > 0)
        .map(|node| format!("reservations at {}: {}\n", node.name, node.reservations));
    snapshots.chain(reservations).collect()
}

fn troubles(overview: &Overview) -> Vec<String> {
    let mut troubles = Vec::new();
    for node in &overview.nodes {
        let name = &node.name;
        troubles.extend(
            node.error
                .iter()
                .map(|why| format!("{name} is down: {why}")),
        );
        let unsynchronized = node.clock.iter().filter(|clock| !clock.synchronized);
        troubles.extend(unsynchronized.map(|clock| format!("{name}'s clock: {}", clock.reason)));
    }
    if overview.incarnation.is_none() {
        troubles.push("no cluster yet; once every node is up, run `kairos bootstrap`".into());
        return troubles;
    }
    for shard in overview.shards.iter().filter(|one| one.primary.is_none()) {
        let (id, replicas) = (shard.id, shard.replicas.join(", "));
        troubles.push(format!(
            "shard {id} has no primary; it needs a majority of {replicas}"
        ));
    }
    troubles
}
