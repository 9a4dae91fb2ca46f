//! What a seed chooses before its run begins.

use std::sync::Arc;

use kairos_core::client::{self, Mode, Reach};
use kairos_core::layout::NodeShape;
use kairos_core::lease::{CostAware, Ideal, Invalidate, LeasePolicy, Naive};
use kairos_core::reference::Reference;
use kairos_core::server::Failover;
use kairos_core::store::REGION_MIN_BYTES;
use kairos_core::types::{MICROSECOND, MILLISECOND, SECOND};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::world::{Clock, Setup, Weather};

const SLOW_SYNC_NS: u64 = 300 * MILLISECOND;
/// Only with a stated bound is a commit strict through any partition, which is checked.
const REFERENCES: [Reference; 4] = [
    Reference::Stated,
    Reference::Stated,
    Reference::Traceable,
    Reference::Grandmaster(1),
];
/// A grandmaster that no majority of the nodes ever follows.
pub(super) const STRAY: Reference = Reference::Grandmaster(2);
/// How far off a clock with a wide bound may be. Much more, and its client stops trusting it.
const WIDE_SKEW_NS: i64 = 20 * MILLISECOND as i64;

pub(super) fn pick<T: Clone>(rng: &mut SmallRng, among: &[T]) -> T {
    among[rng.random_range(0..among.len())].clone()
}

/// A duration up to `max_ns` in which each of the top few orders of magnitude is as likely.
pub(super) fn span(rng: &mut SmallRng, max_ns: u64) -> u64 {
    let limit_ns = max_ns >> rng.random_range(0..8);
    rng.random_range(limit_ns / 2..=limit_ns)
}

/// The shares of a run's transactions that do each thing. Most runs lack most of the odd ones,
/// since a run that has all of them has too few of each.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mix {
    pub read_only: f64,
    /// Of accesses, those to registers, which are written without being read.
    pub blind: f64,
    /// Those that touch the wide register and most lists.
    pub large: f64,
    /// Of steps, those after which the application thinks for up to `think_max_ns`.
    pub slow: f64,
    pub think_max_ns: u64,
    /// Those that the application drops at a random moment.
    pub cancelled: f64,
    /// Those that end by verifying their reads, and write nothing.
    pub verified: f64,
    /// Of those that allow no staleness, those that may validate early.
    pub early: f64,
    /// Of the others, those whose staleness is loose.
    pub loose: f64,
    /// Those that run again with the same plan until they commit.
    pub persistent: f64,
    /// Those that read one key, and validate early.
    pub lone: f64,
    /// Those that are snapshots.
    pub snapshots: f64,
    /// Of snapshots, those that scan.
    pub scans: f64,
}

impl Mix {
    fn choose(rng: &mut SmallRng) -> Self {
        Self {
            read_only: pick(rng, &[0.2, 0.5, 0.8]),
            blind: pick(rng, &[0.0, 0.0, 0.3, 0.9]),
            large: if rng.random_bool(0.08) { 0.05 } else { 0.0 },
            slow: pick(rng, &[0.0, 0.025, 0.025, 0.1]),
            think_max_ns: pick(rng, &[1, 1, 5]) * SECOND,
            cancelled: pick(rng, &[0.0, 0.0, 0.2]),
            verified: pick(rng, &[0.0, 0.05]),
            early: pick(rng, &[0.0, 0.5, 1.0, 1.0]),
            loose: pick(rng, &[0.0, 0.5, 1.0]),
            persistent: pick(rng, &[0.0, 0.3, 1.0]),
            lone: pick(rng, &[0.0, 0.0, 0.2]),
            snapshots: pick(rng, &[0.0, 0.0, 0.05, 0.2]),
            scans: pick(rng, &[0.0, 0.2, 0.5]),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Shape {
    pub setup: Setup,
    /// The network while it has no fault.
    pub calm: Weather,
    pub clients: usize,
    /// Whether clients come in pairs that are two threads of one application, and so must each see
    /// the other's writes.
    pub paired: bool,
    /// How many transactions each client runs at once.
    pub lanes: usize,
    /// How many lists are in use at a time.
    pub lists: u64,
    pub large_values: bool,
    /// Whether shard 0 is all but full while the faults go on.
    pub full: bool,
    /// How many small keys are put and deleted in turn, to resize the indices.
    pub tide_keys: Option<u16>,
    pub mix: Mix,
    /// The bound of the transactions that allow staleness.
    pub staleness_ns: Option<u64>,
    /// The error that sound clocks claim.
    error_ns: Option<u64>,
    /// What that error is relative to.
    pub reference: Reference,
    /// The error that some clients' clocks claim instead.
    pub wide_error_ns: Option<u64>,
    /// The size past which some clients send their writes in pieces.
    whole_max_bytes: Option<usize>,
    /// Work comes in bursts this far apart, so that it meets both contention and long silences.
    pub burst_ns: u64,
    /// How long faults go on.
    pub stormy_ns: u64,
    /// Whether the run goes on after the recovery: it drains, has a contended phase, and drains.
    pub lingers: bool,
}

impl Shape {
    pub fn choose(rng: &mut SmallRng) -> Self {
        let replicas = pick(rng, &[1, 2, 3, 3, 3, 3, 5]);
        let node = |rng: &mut SmallRng, storage| NodeShape {
            workers: pick(rng, &[1, 1, 1, 1, 2]),
            storage,
            validator: !storage || rng.random_bool(0.8),
        };
        let storing = replicas + pick(rng, &[0, 0, 1]);
        let mut nodes: Vec<_> = (0..storing).map(|_| node(rng, true)).collect();
        nodes.extend((0..pick(rng, &[0, 0, 0, 1, 2])).map(|_| node(rng, false)));
        let validating = nodes.iter().any(|node| node.validator);
        let mut setup = Setup {
            shards: rng.random_range(1..=4),
            replicas,
            validators: pick(rng, &[0, 0, 1, 2, 3, 5]) * u16::from(validating),
            latency_ns: pick(rng, &[2, 20, 100, 500, 2_000]) * MICROSECOND,
            resend_ns: pick(rng, &[0, 0, 540]) * MILLISECOND,
            nodes,
            ..Setup::default()
        };
        let server = &mut setup.server;
        server.failover = match rng.random_bool(0.8) {
            true => Failover::Registry,
            false => Failover::Off,
        };
        server.failure_timeout_ns = pick(rng, &[150, 400, 400]) * MILLISECOND;
        server.validator_keys = pick(rng, &[1, 14, 1_024]);
        server.log_keep_bytes = pick(rng, &[0, 2 << 10, 32 << 20]);
        server.chunk_bytes = pick(rng, &[100, 1 << 10, 256 << 10]);
        server.durable = rng.random_bool(0.4);
        server.journal_slack_bytes = pick(rng, &[1 << 10, 16 << 10, 16 << 20]);
        server.gathers_batches = rng.random();
        setup.sync_ns = pick(rng, &[100, 5_000, 40_000]) * MICROSECOND;
        if server.durable && rng.random_bool(0.1) {
            setup.sync_ns = SLOW_SYNC_NS;
        }
        server.history_bytes = rng.random_bool(0.25).then(|| pick(rng, &[0, 600, 8 << 10]));
        if rng.random_bool(0.05) {
            server.decisions_max = pick(rng, &[30, 100]);
        }
        if rng.random_bool(0.15) {
            server.unclaimed_max = pick(rng, &[0, 2]);
        }
        let full = rng.random_bool(0.04);
        if full {
            setup.region_bytes = REGION_MIN_BYTES;
            server.history_bytes.get_or_insert(REGION_MIN_BYTES / 4);
        }
        // A link that slow would take seconds to carry the ballast to a backup.
        let bytes_per_s = pick(
            rng,
            &[12_500_000, 12_500_000, 1_250_000 << (4 * u8::from(full))],
        );
        let staleness_ns = pick(rng, &[5, 50, 500]) * MILLISECOND;
        let error_ns = pick(rng, &[0, 1, 400, 400, 5_000]) * MICROSECOND;
        Self {
            calm: Weather {
                latency_ns: setup.latency_ns,
                jitter_ns: setup.latency_ns * pick(rng, &[0, 1, 4]),
                tearing: 0.05,
                bytes_per_s: rng.random_bool(0.2).then_some(bytes_per_s),
                ..Weather::default()
            },
            clients: rng.random_range(2..=5),
            paired: rng.random_bool(0.2),
            lanes: pick(rng, &[1, 1, 2]),
            lists: pick(rng, &[2, 4, 8, 24]),
            large_values: rng.random_bool(0.1),
            full,
            tide_keys: (rng.random_bool(0.15)).then(|| setup.shards * pick(rng, &[100, 300])),
            mix: Mix::choose(rng),
            staleness_ns: rng.random_bool(0.4).then_some(staleness_ns),
            error_ns: rng.random_bool(0.9).then_some(error_ns),
            reference: pick(rng, &REFERENCES),
            wide_error_ns: (rng.random_bool(0.1)).then(|| pick(rng, &[20, 90]) * MILLISECOND),
            whole_max_bytes: rng.random_bool(0.25).then(|| pick(rng, &[0, 100, 4 << 10])),
            lingers: rng.random_bool(0.1),
            burst_ns: pick(rng, &[60, 150, 300]) * MILLISECOND,
            stormy_ns: pick(rng, &[2, 3, 3, 6]) * SECOND,
            setup,
        }
    }

    /// Whether a home keeps so few commits for their clients that an inquiry may come too late.
    pub fn forgets_commits(&self) -> bool {
        self.setup.server.unclaimed_max < Setup::default().server.unclaimed_max
    }

    /// Whether a home keeps so few decisions that it may turn attempts away for seconds.
    pub fn is_crowded(&self) -> bool {
        self.setup.server.decisions_max < Setup::default().server.decisions_max
    }

    /// How long an entry may take to commit without faults. A sync may wait for the one before.
    pub fn replication_ns(&self) -> u64 {
        let entry_bytes = if self.large_values { 100_000 } else { 2_000 };
        let transfer_ns = (self.calm.bytes_per_s).map_or(0, |rate| entry_bytes * SECOND / rate);
        let sync_ns = self.setup.sync_ns * u64::from(self.setup.server.durable);
        2 * (self.calm.latency_ns + transfer_ns + sync_ns)
    }

    /// How far off a sound clock may be.
    pub fn skew_ns(&self) -> u64 {
        self.error_ns.unwrap_or(10 * MILLISECOND)
    }

    /// A clock that is skewed, but no further than it says. The extremes are the likeliest.
    pub fn sound_clock(&self, rng: &mut SmallRng) -> Clock {
        let bound_ns = self.skew_ns() as i64;
        let within_ns = rng.random_range(-bound_ns..=bound_ns);
        Clock {
            offset_ns: pick(rng, &[-bound_ns, within_ns, bound_ns]),
            error_ns: self.error_ns,
            reference: self.reference,
            ..Clock::default()
        }
    }

    /// How a transaction may commit if it only reads.
    pub fn mode(&self, rng: &mut SmallRng) -> Mode {
        match self.staleness_ns.filter(|_| rng.random_bool(0.7)) {
            Some(bound_ns) if rng.random_bool(self.mix.loose) => Mode::LooselyStale(bound_ns),
            Some(bound_ns) => Mode::Stale(bound_ns),
            None if rng.random_bool(self.mix.early) => pick(rng, &[Mode::Early, Mode::Guess(0)]),
            None => Mode::Plain,
        }
    }

    pub fn client(&self, rng: &mut SmallRng) -> (client::Config, Reach, Clock) {
        let policies: [Option<Arc<dyn LeasePolicy>>; 5] = [
            None,
            Some(Arc::new(Ideal)),
            Some(Arc::new(Naive)),
            Some(Arc::new(CostAware)),
            Some(Arc::new(Invalidate)),
        ];
        let defaults = client::Config::new(rng.random());
        let config = client::Config {
            policy: pick(rng, &policies),
            cache_bytes: pick(rng, &[1 << 10, 256 << 10]),
            addresses: pick(rng, &[1, 256]),
            listed_keys: pick(rng, &[1, 256]),
            whole_max_bytes: (self.whole_max_bytes.filter(|_| rng.random_bool(0.6)))
                .unwrap_or(defaults.whole_max_bytes),
            // A client whose deadline comes before the servers can answer never commits.
            timeout_ns: (pick(rng, &[200, 1_000, 5_000]) * MILLISECOND)
                .max(8 * self.replication_ns() + 4 * self.wide_error_ns.unwrap_or(0)),
            retry_ns: pick(rng, &[50, 500]) * MILLISECOND,
            ..defaults
        };
        let mut clock = Clock {
            uptime_ns: rng.random_range(0..1_000 * SECOND),
            ..self.sound_clock(rng)
        };
        if let Some(error_ns) = self.wide_error_ns.filter(|_| rng.random_bool(0.3)) {
            let offset_ns = rng.random_range(-WIDE_SKEW_NS..=WIDE_SKEW_NS);
            (clock.error_ns, clock.offset_ns) = (Some(error_ns), offset_ns);
        }
        let reach = pick(rng, &[Reach::Messages, Reach::Memory, Reach::Memory]);
        (config, reach, clock)
    }
}
