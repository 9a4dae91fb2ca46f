//! What a comparison found. As JSON, it is the output of `kairos bench compare`.

use std::path::PathBuf;

use serde::Serialize;

use crate::Setting;
use crate::workload::Workload;

/// The result. A ratio above one means that Kairos is better.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What Kairos ran on.
    #[serde(flatten)]
    pub setting: Setting,
    /// What both ran.
    pub workload: Workload,
    /// The core of both servers.
    pub server_core: Option<usize>,
    /// The core of both clients.
    pub client_core: Option<usize>,
    /// Kairos's commits a second over the peer's.
    pub throughput_ratio: f64,
    /// The peer's median latency over Kairos's.
    pub latency_ratio: f64,
    /// Kairos's figures.
    pub kairos: Side,
    /// The peer's.
    pub peer: Side,
    /// Our driver beside the peer's own, if that is installed and can spell the keys.
    pub driver_check: Option<DriverCheck>,
}

/// One store's figures: medians over the rounds.
#[derive(Clone, Debug, Serialize)]
pub struct Side {
    /// The store and its version.
    pub name: String,
    /// The settings of the throughput rounds.
    #[serde(flatten)]
    pub best: Choice,
    /// Commits a second.
    pub committed_per_s: f64,
    /// The share of attempts that committed.
    pub commit_rate: f64,
    /// The transport of the latency rounds.
    pub latency_transport: String,
    /// The median latency of one read-only transaction at a time.
    pub p50_us: f64,
    /// Its 99th percentile.
    pub p99_us: f64,
    /// The server's resident memory for each byte stored.
    pub memory_per_byte: Option<f64>,
    /// Each round.
    pub rounds: Vec<Round>,
    /// Every setting that was tried, with its commits a second.
    pub search: Vec<(Choice, f64)>,
}

/// A way to drive a store.
#[derive(Clone, Debug, Serialize)]
pub struct Choice {
    /// `shm`, `unix` or `tcp`.
    pub transport: String,
    /// Connections.
    pub connections: usize,
    /// The most transactions in flight on each.
    pub in_flight: usize,
}

/// One side's figures in one round.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Round {
    /// Commits a second.
    pub committed_per_s: f64,
    /// The share of attempts that committed.
    pub commit_rate: f64,
    /// The median latency of one read-only transaction at a time.
    pub p50_us: f64,
    /// Its 99th percentile.
    pub p99_us: f64,
}

/// MGETs of uniformly drawn keys, at the peer's best settings.
#[derive(Clone, Debug, Serialize)]
pub struct DriverCheck {
    /// The peer's own benchmark.
    pub tool: PathBuf,
    /// What it got in a second.
    pub tool_per_s: f64,
    /// What our driver got.
    pub driver_per_s: f64,
    /// Ours over the tool's.
    pub ratio: f64,
}
