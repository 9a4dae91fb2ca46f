//! `kairos clock`.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use kairos_cluster::units::approximate_duration;
use kairos_cluster::{Cluster, Target};
use kairos_host::{ClockStatus, Contact};
use kairos_ptp::{Clock, Config, Ptp4lStatus, Status};
use serde::Serialize;

use crate::context::{Answer, Context};
use crate::text;

/// How long a PHC's reads are counted.
const COUNT_FOR: Duration = Duration::from_secs(1);

#[derive(Args)]
#[group(id = "clock-flags")]
pub struct Flags {
    /// system, a PTP device, or an interface that has one [default: that of --cluster, or system]
    #[arg(long)]
    clock: Option<String>,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    status: Status,
    promise: &'static str,
    /// The cost of one look at this clock.
    read_ns: f64,
    clock_gettime_ns: f64,
    read_ratio: f64,
    device_reads_per_s: Option<f64>,
}

impl Flags {
    /// The clock that a process of `cluster` would open, or without one, this host's own.
    pub fn config(&self, cluster: Option<&Cluster>) -> Result<Config> {
        let source = self.clock.as_deref();
        Ok(match cluster {
            Some(cluster) => kairos_host::clock_config(cluster, source)?,
            None => Config {
                source: source.map(str::parse).transpose()?.unwrap_or_default(),
                ..Config::default()
            },
        })
    }
}

/// The settings of the cluster that the user named. A file is enough: no node need be running.
pub fn named_cluster(context: &Context) -> Result<Option<Cluster>> {
    Ok(match context.named_target() {
        None => None,
        Some(Target::File(path)) => Some(Cluster::load(path)?),
        Some(address) => Some(Contact::open(&address)?.1),
    })
}

/// Opens a clock, and waits for the first verdict on it.
pub fn settle(config: &Config) -> Result<Clock, kairos_ptp::Error> {
    let clock = Clock::open(config)?;
    clock.wait_settled(kairos_host::CLOCK_SETTLE_TIMEOUT);
    Ok(clock)
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let clock = settle(&flags.config(named_cluster(context)?.as_ref())?)?;
    let (before, start) = (clock.status(), Instant::now());
    let cost = clock.read_cost();
    if before.device.is_some() {
        std::thread::sleep(COUNT_FOR);
    }
    let status = clock.status();
    let rate = (status.device_reads - before.device_reads) as f64 / start.elapsed().as_secs_f64();
    let report = Report {
        promise: kairos_host::promise(ClockStatus::of(&clock).allows_strict()),
        read_ns: cost.now_ns,
        clock_gettime_ns: cost.monotonic_ns,
        read_ratio: cost.now_ns / cost.monotonic_ns,
        device_reads_per_s: status.device.is_some().then_some(rate),
        status,
    };
    context.print(&report, || describe(&report))?;
    Ok(Answer::Yes)
}

fn describe(report: &Report) -> String {
    let status = &report.status;
    let (seconds, fraction) = (status.now_ns / 1_000_000_000, status.now_ns % 1_000_000_000);
    let scale = status.timescale;
    let mut lines = vec![
        ("source", status.source.to_string()),
        ("now", format!("{seconds}.{fraction:09} ({scale})")),
        ("error", describe_error(status.error_ns)),
        ("reason", status.reason.clone()),
        ("promise", report.promise.into()),
    ];
    lines.extend((status.ptp4l.iter()).map(|ptp4l| ("ptp4l", describe_ptp4l(ptp4l))));
    if let (Some(device), Some(ioctl), Some(rate)) =
        (&status.device, status.ioctl, report.device_reads_per_s)
    {
        let device = device.display();
        let reads = format!("{device}, read {rate:.0} times a second by {ioctl}");
        lines.push(("device", reads));
    }
    let cost = format!(
        "{:.1} ns, {:.2} times clock_gettime's {:.1} ns",
        report.read_ns, report.read_ratio, report.clock_gettime_ns
    );
    lines.push(("read", cost));
    let line = |(name, value): (&str, String)| format!("{name:9}{}\n", text::printable(&value));
    lines.into_iter().map(line).collect()
}

fn span(ns: u64) -> String {
    approximate_duration(Duration::from_nanos(ns))
}

pub fn describe_error(error_ns: Option<u64>) -> String {
    error_ns.map_or("no bound".into(), |ns| format!("±{}", span(ns)))
}

pub fn describe_ptp4l(ptp4l: &Ptp4lStatus) -> String {
    let mut text = ptp4l.port_state.to_string();
    if let (Some(interface), Some(timestamping)) = (&ptp4l.interface, ptp4l.timestamping) {
        text += &format!(" on {interface}, {timestamping} timestamps");
    }
    if let Some(phc) = &ptp4l.phc {
        text += &format!(", {}", phc.display());
    }
    if ptp4l.is_grandmaster {
        text += &format!(", the grandmaster {}", ptp4l.grandmaster);
    } else {
        text += &format!(
            ", offset {}{}, path delay {}, grandmaster {}",
            if ptp4l.offset_ns < 0 { "-" } else { "+" },
            span(ptp4l.offset_ns.unsigned_abs()),
            span(ptp4l.path_delay_ns.unsigned_abs()),
            ptp4l.grandmaster
        );
    }
    if ptp4l.steps_removed > 1 {
        text += &format!(", {} hops away", ptp4l.steps_removed);
    }
    if let Some(accuracy_ns) = ptp4l.traceable_within_ns {
        text += &format!(", traceable to ±{}", span(accuracy_ns));
    }
    text
}
