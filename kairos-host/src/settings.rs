//! From a cluster file to this host's fabric and clock.

use std::time::Duration;

use kairos_cluster::{Cluster, FabricChoice, Node, PollingChoice};
use kairos_core::types::{Now, Timestamp};
use kairos_ptp::{Clock, Samplers, Source, Spawn};
use kairos_rdma::fork::PerProcess;
use kairos_rdma::{Fabric, Options, Polling};

use crate::Result;

/// Enough for the first verdict on a clock, even if each of ptp4l's sockets is silent.
pub const CLOCK_SETTLE_TIMEOUT: Duration = Duration::from_secs(5);

/// The fabric that a choice names, or `None` if it leaves that to each connection.
pub fn named_fabric(choice: FabricChoice) -> Option<Fabric> {
    match choice {
        FabricChoice::Auto => None,
        FabricChoice::Verbs => Some(Fabric::Verbs),
        FabricChoice::Shm => Some(Fabric::Shm),
        FabricChoice::Tcp => Some(Fabric::Tcp),
    }
}

/// The polling mode that a choice names.
pub fn polling(choice: PollingChoice) -> Polling {
    match choice {
        PollingChoice::Adaptive => Polling::Adaptive,
        PollingChoice::Busy => Polling::Busy,
    }
}

/// The fabric settings of a node, or with `None` of a client. They hold no secrets yet.
pub fn fabric_options(cluster: &Cluster, node: Option<&Node>) -> Options {
    Options {
        fabric: named_fabric(cluster.fabric),
        device: node
            .and_then(|node| node.device.clone())
            .or_else(|| cluster.device.clone()),
        gid_index: node.and_then(|node| node.gid_index).or(cluster.gid_index),
        pkey: cluster.pkey,
        traffic_class: cluster.traffic_class.unwrap_or(0),
        service_level: cluster.service_level.unwrap_or(0),
        ..Options::default()
    }
}

/// The settings of the cluster's clock, or of `source` in its place.
pub fn clock_config(cluster: &Cluster, source: Option<&str>) -> Result<kairos_ptp::Config> {
    let source: Source = source.unwrap_or(&cluster.clock.source).parse()?;
    // Processes that all read one system clock cannot disagree.
    let shared = source == Source::System && cluster.is_one_host();
    Ok(kairos_ptp::Config {
        source,
        stated_error: cluster.clock.error.or(shared.then_some(Duration::ZERO)),
        hop_error: cluster.clock.hop_error,
        ptp4l_socket: cluster.clock.ptp4l_socket.clone(),
        ptp4l_domain: cluster.clock.ptp4l_domain,
    })
}

/// Opens the clock of [`clock_config`], and waits for the first verdict on it.
pub fn open_clock(cluster: &Cluster, source: Option<&str>) -> Result<Clock> {
    start_clock(&clock_config(cluster, source)?)
}

/// Opens a clock whose sampler runs in this process, and waits for the first verdict on it.
pub fn start_clock(config: &kairos_ptp::Config) -> Result<Clock> {
    static SAMPLERS: PerProcess<Samplers> = PerProcess::new();
    let spawn: Spawn = |name, work| kairos_rdma::fork::spawn(name, work).map(drop);
    let clock = Clock::open_in(SAMPLERS.get(), spawn, config)?;
    if clock.now().error_ns.is_none() {
        clock.wait_settled(CLOCK_SETTLE_TIMEOUT);
    }
    Ok(clock)
}

/// Reads a clock for the protocol.
#[inline]
pub fn now(clock: &Clock) -> Now {
    let reading = clock.now();
    Now {
        time: Timestamp(reading.time_ns),
        monotonic_ns: reading.monotonic_ns,
        error_ns: reading.error_ns,
        trusted: reading.trusted,
        generation: reading.generation,
    }
}
