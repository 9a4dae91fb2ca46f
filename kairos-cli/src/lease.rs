//! `kairos lease`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use kairos_cluster::units;
use serde_json::json;

use crate::context::{Answer, Context};

#[derive(Args)]
pub struct Flags {
    /// The mean gap between one cache's reads of the key
    #[arg(long, value_parser = gap_ns)]
    read_gap: u64,
    /// The mean gap between writes to the key, or never
    #[arg(long, value_parser = write_gap_ns, default_value = "never")]
    write_gap: u64,
}

fn gap_ns(text: &str) -> Result<u64> {
    let gap = units::parse_duration(text)?;
    ensure!(!gap.is_zero(), "a gap must be above zero");
    Ok(gap.as_nanos().try_into().unwrap_or(u64::MAX))
}

fn write_gap_ns(text: &str) -> Result<u64> {
    match text.to_ascii_lowercase().as_str() {
        "never" | "inf" | "infinity" => Ok(u64::MAX),
        _ => gap_ns(text),
    }
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let lease = kairos_core::lease::ideal(flags.read_gap, flags.write_gap);
    let (lease_ns, hits, rate) = (lease.lease_ns, lease.hits, lease.fresh_hit_rate);
    let report = json!({ "lease_ns": lease_ns, "hits": hits, "fresh_hit_rate": rate });
    context.print(&report, || {
        let length = units::format_duration(Duration::from_nanos(lease_ns));
        format!("lease {length}, {hits} hits a lease, fresh-hit rate {rate:.4}")
    })?;
    Ok(Answer::Yes)
}
