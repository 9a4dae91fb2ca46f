//! Figures for people.

use std::time::Duration;

use kairos_bench::Setting;
use kairos_bench::workload::Workload;
use kairos_cluster::units;

pub fn count(count: f64) -> String {
    units::approximate_count(count.round() as u64)
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

pub fn micros(micros: Option<f64>) -> String {
    let duration = micros.map(|micros| Duration::from_secs_f64(micros / 1e6));
    duration.map_or("-".into(), units::approximate_duration)
}

/// Two lines on the cluster.
pub fn describe_setting(setting: &Setting) -> String {
    let Setting {
        fabric,
        polling,
        node_polling,
        clock,
        promise,
        durability,
        nodes,
        shards,
        replicas,
        validators,
        ..
    } = setting;
    let device = (setting.device.as_ref()).map_or(String::new(), |name| format!(" on {name}"));
    let polling = match polling == node_polling {
        true => polling.clone(),
        false => format!("{polling} (nodes {node_polling})"),
    };
    let why = (setting.promise_reason.iter()).map(|why| format!("\nnot strict: {why}"));
    let why = String::from_iter(why);
    format!(
        "fabric {fabric}{device}, clock {clock}, {promise}, durability {durability}, \
         polling {polling}\n\
         nodes {nodes}, shards {shards}, replicas {replicas}, validators {validators}{why}"
    )
}

/// The lines that head a result.
pub fn describe(setting: &Setting, workload: &Workload) -> String {
    format!(
        "{}\n{} keys of {} with values of {}, {} a transaction\n",
        describe_setting(setting),
        units::format_count(workload.keys),
        units::format_size(workload.key_bytes as u64),
        units::format_size(workload.value_bytes as u64),
        workload.txn_keys,
    )
}
