//! A node's status in Prometheus's text format. Every name here is promised: `docs/operating.md`.

use std::fmt::{Display, Write};

use kairos_core::server::{Histogram, ShardStatus, Stats};
use kairos_host::{NodeStatus, Ops};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The text so far, and the metric that samples now belong to.
#[derive(Default)]
struct Page {
    text: String,
    name: &'static str,
}

impl Page {
    fn begin(&mut self, kind: &str, name: &'static str, help: &str) -> &mut Self {
        self.name = name;
        let _ = writeln!(
            self.text,
            "# HELP kairos_{name} {help}.\n# TYPE kairos_{name} {kind}"
        );
        self
    }

    fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin("counter", name, help)
    }

    fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin("gauge", name, help)
    }

    fn line(&mut self, suffix: impl Display, value: impl Display) {
        let _ = writeln!(self.text, "kairos_{}{suffix} {value}", self.name);
    }

    fn is(&mut self, value: impl Display) {
        self.line("", value);
    }

    /// Labels are numbers and fixed words, which need no escapes.
    fn by(&mut self, label: &str, samples: impl IntoIterator<Item = (impl Display, impl Display)>) {
        for (which, value) in samples {
            self.line(format_args!("{{{label}=\"{which}\"}}"), value);
        }
    }

    fn histogram(&mut self, name: &'static str, help: &str, histogram: Histogram) {
        self.begin("histogram", name, help);
        for (bound_ns, count) in histogram.cumulative() {
            self.line(
                format_args!("_bucket{{le=\"{}\"}}", seconds(bound_ns)),
                count,
            );
        }
        self.line("_bucket{le=\"+Inf\"}", histogram.count());
        self.line("_sum", seconds(histogram.sum_ns));
        self.line("_count", histogram.count());
    }
}

fn seconds(ns: u64) -> f64 {
    ns as f64 / 1e9
}

pub(super) fn render(status: &NodeStatus, workers: usize, healthy: bool) -> String {
    let mut page = Page::default();
    page.gauge("healthy", "Whether /health says ok")
        .is(u8::from(healthy));
    // Sums over only some of the workers would look like counters that had been reset.
    if status.workers.len() == workers {
        transactions(&mut page, status);
        links(&mut page, status);
    }
    replicas(&mut page, status);
    host(&mut page, status);
    page.text
}

fn transactions(page: &mut Page, status: &NodeStatus) {
    let stats = || status.workers.iter().map(|worker| &worker.server.stats);
    let sum = |field: fn(&Stats) -> u64| stats().map(field).sum::<u64>();
    let merged = |field: fn(&Stats) -> Histogram| {
        stats().fold(Histogram::default(), |all, one| all + field(one))
    };
    page.counter(
        "commits_total",
        "Transactions with writes that were decided here",
    )
    .is(sum(|s| s.commits));
    page.counter("validations_total", "Validations that passed")
        .is(sum(|s| s.validations));
    let causes = [
        ("read_conflict", sum(|s| s.refused_reads)),
        ("write_conflict", sum(|s| s.refused_writes)),
        ("timestamp", sum(|s| s.refused_mistimed)),
        ("full", sum(|s| s.refused_full)),
    ];
    page.counter("aborts_total", "Refusals of an attempt to commit")
        .by("cause", causes);
    page.counter("server_reads_total", "Reads that were not one-sided")
        .is(sum(|s| s.gets));
    let servers = status.workers.iter().map(|worker| &worker.server);
    page.gauge(
        "reservations",
        "Transactions that have reserved keys, or wait to",
    )
    .is(servers.map(|server| server.reservations).sum::<usize>());
    page.histogram(
        "commit_duration_seconds",
        "From a transaction's timestamp to its commit point",
        merged(|s| s.commit_times),
    );
    page.histogram(
        "replication_duration_seconds",
        "From logging writes to a majority holding them",
        merged(|s| s.replication_times),
    );
}

fn links(page: &mut Page, status: &NodeStatus) {
    let links = || status.workers.iter().flat_map(|worker| &worker.links);
    let clients = links().filter(|link| link.site.is_none()).count();
    page.gauge("links", "Open links").by(
        "to",
        [("client", clients), ("peer", links().count() - clients)],
    );
    let Ops(ops) = status.workers.iter().map(|worker| worker.ops).sum();
    page.counter("sent_bytes_total", "Bytes sent to clients and peers")
        .is(ops.bytes_sent);
}

fn replicas(page: &mut Page, status: &NodeStatus) {
    let mut gauge = |name, help, value: fn(&ShardStatus) -> Option<f64>| {
        let replicas = status.workers.iter().flat_map(|one| &one.server.shards);
        let samples = replicas.filter_map(|replica| Some((replica.shard, value(replica)?)));
        page.gauge(name, help).by("shard", samples);
    };
    gauge(
        "shard_primary",
        "Whether this replica is the primary",
        |r| Some(u8::from(r.leading).into()),
    );
    gauge("shard_epoch", "The highest epoch known", |r| {
        Some(r.epoch.0 as f64)
    });
    gauge(
        "shard_backups",
        "Backups that count toward a majority",
        |r| r.leading.then_some(r.backups.len() as f64),
    );
    gauge(
        "replication_lag_entries",
        "Log entries that the slowest backup lacks",
        |r| {
            let lag = r.backups.iter().map(|backup| backup.lag_entries).max();
            r.leading.then_some(lag.unwrap_or(0) as f64)
        },
    );
    gauge(
        "watermark_lag_seconds",
        "How far the watermark trails, or 0 while idle",
        |r| r.leading.then_some(seconds(r.felt_watermark_lag_ns())),
    );
    gauge(
        "shard_staged",
        "Transactions that wait for their outcome",
        |r| Some(r.staged as f64),
    );
    gauge(
        "shard_records",
        "Records, with tombstones and pieces of large values",
        |r| Some(r.records as f64),
    );
    gauge("shard_used_bytes", "Store memory taken or reserved", |r| {
        Some(r.used_bytes as f64)
    });
    gauge(
        "shard_capacity_bytes",
        "Store memory past which puts are refused",
        |r| Some(r.capacity_bytes as f64),
    );
    gauge("shard_snapshots", "Open snapshots", |r| {
        Some(r.snapshots as f64)
    });
    gauge(
        "shard_history_bytes",
        "Replaced values that are kept for snapshots",
        |r| Some(r.history_bytes as f64),
    );
    gauge("shard_decisions", "Recent outcomes that are kept", |r| {
        Some(r.decisions as f64)
    });
    gauge(
        "shard_unclaimed_commits",
        "Older commits that are kept for clients that may not have heard of them",
        |r| Some(r.unclaimed_commits as f64),
    );
}

fn host(page: &mut Page, status: &NodeStatus) {
    page.gauge(
        "clock_synchronized",
        "Whether the clock is trusted and has a bound",
    )
    .is(u8::from(status.clock.synchronized));
    let error = status.clock.error_ns.map(|ns| seconds(ns).to_string());
    page.gauge("clock_error_seconds", "The bound on the clock's error")
        .is(error.as_deref().unwrap_or("+Inf"));
    if let Some(bytes) = resident_bytes() {
        page.gauge("resident_memory_bytes", "The process's resident memory")
            .is(bytes);
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
