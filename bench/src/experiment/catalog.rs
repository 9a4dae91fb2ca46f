//! The experiments: what each varies, and which systems it compares.

use kairos_core::types::MICROSECOND;

use super::trial::{Trial, Validation};
use crate::Caching;
use crate::workload::Mix;

pub(super) const BASELINE: &str = "baseline";
pub(super) const SHARDED: &str = "sharded validation";
pub(super) const NAIVE: &str = "naive";
pub(super) const INVALIDATION: &str = "invalidation";
pub(super) const IDEAL: &str = "ideal lease";
pub(super) const IDEAL_SHARDED: &str = "ideal + sharded";
pub(super) const COST_AWARE: &str = "cost-aware lease";
pub(super) const COST_AWARE_SHARDED: &str = "cost-aware + sharded";

/// Every system that is compared. Its place here decides its colour.
pub(super) const SYSTEMS: [(&str, Caching, Validation); 11] = [
    (BASELINE, Caching::None, Validation::AtPrimaries),
    (SHARDED, Caching::None, Validation::Sharded),
    (NAIVE, Caching::Naive, Validation::AtPrimaries),
    (INVALIDATION, Caching::Invalidate, Validation::AtPrimaries),
    (IDEAL, Caching::Ideal, Validation::AtPrimaries),
    (COST_AWARE, Caching::Lease, Validation::AtPrimaries),
    (IDEAL_SHARDED, Caching::Ideal, Validation::Sharded),
    (COST_AWARE_SHARDED, Caching::Lease, Validation::Sharded),
    ("P(0.1)", Caching::Risk(0.1), Validation::AtPrimaries),
    ("P(0.4)", Caching::Risk(0.4), Validation::AtPrimaries),
    ("mean", Caching::Mean, Validation::AtPrimaries),
];

/// One of the paper's figures, or the one that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Experiment {
    /// The lease model against Monte Carlo.
    Model,
    /// Throughput by the share of read-only transactions.
    ReadOnly,
    /// Throughput by the skew of read-only transactions.
    ReadZipf,
    /// Throughput by the skew of transactions that write.
    WriteZipf,
    /// The commit rate by offered load.
    Load,
    /// Throughput by the number of clients, at a fixed load.
    Clients,
    /// The hit rate by the size of the cache.
    CacheSize,
    /// The ideal lease against static ones.
    Leases,
    /// Aborts by clock skew.
    Skew,
}

/// One system at one place on an experiment's axis.
#[derive(Clone, Debug)]
pub(super) struct Point {
    pub system: &'static str,
    pub x: f64,
    pub trial: Trial,
}

impl Experiment {
    /// In the paper's order.
    pub const ALL: [Self; 9] = [
        Self::Model,
        Self::ReadOnly,
        Self::ReadZipf,
        Self::WriteZipf,
        Self::Load,
        Self::Clients,
        Self::CacheSize,
        Self::Leases,
        Self::Skew,
    ];

    /// Its name on the command line, and that of its files.
    pub fn name(self) -> &'static str {
        self.wording()[0]
    }

    pub(super) fn title(self) -> &'static str {
        self.wording()[1]
    }

    pub(super) fn x_label(self) -> &'static str {
        self.wording()[2]
    }

    fn wording(self) -> [&'static str; 3] {
        match self {
            Self::Model => ["model", "The lease model against Monte Carlo", "Lease, ms"],
            Self::ReadOnly => ["read-only", "Read-only ratio", "Read-only transactions, %"],
            Self::ReadZipf => [
                "read-zipf",
                "Skew of reads",
                "Zipf exponent of read-only transactions",
            ],
            Self::WriteZipf => [
                "write-zipf",
                "Skew of writes",
                "Zipf exponent of read-write transactions",
            ],
            Self::Load => [
                "load",
                "Offered load",
                "Offered load, % of the ideal lease's peak",
            ],
            Self::Clients => ["clients", "Client count at a fixed load", "Clients"],
            Self::CacheSize => ["cache-size", "Cache size", "Cache, % of the keys"],
            Self::Leases => ["leases", "Ideal, static and cost-aware leases", "Policy"],
            Self::Skew => ["skew", "Clock skew", "Mean skew between clocks, µs"],
        }
    }

    /// Whether it compares the two ways of validating, at full load.
    pub fn is_sweep(self) -> bool {
        matches!(self, Self::ReadOnly | Self::ReadZipf | Self::WriteZipf)
    }

    fn systems(self) -> Vec<&'static str> {
        match self {
            Self::Model => Vec::new(),
            Self::ReadOnly | Self::ReadZipf | Self::WriteZipf => {
                SYSTEMS[..8].iter().map(|system| system.0).collect()
            }
            Self::Load => vec![NAIVE, INVALIDATION, IDEAL, COST_AWARE],
            Self::Clients => vec![INVALIDATION, IDEAL, COST_AWARE],
            Self::CacheSize => vec![NAIVE],
            Self::Leases => vec![
                "P(0.1)",
                "P(0.4)",
                "mean",
                NAIVE,
                IDEAL,
                COST_AWARE,
                INVALIDATION,
            ],
            Self::Skew => vec![BASELINE, COST_AWARE],
        }
    }

    /// The places on its axis. The client counts are for the paper's ten.
    fn axis(self, quick: bool) -> &'static [f64] {
        match (self, quick) {
            (Self::Model | Self::Leases, _) => &[0.0],
            (Self::ReadOnly, true) => &[75.0, 90.0, 95.0],
            (Self::ReadOnly, false) => &[75.0, 80.0, 85.0, 90.0, 95.0],
            (Self::ReadZipf, true) => &[0.8, 0.99, 1.2],
            (Self::ReadZipf, false) => &[0.8, 0.9, 0.99, 1.1, 1.2],
            (Self::WriteZipf, true) => &[0.3, 0.5, 0.7],
            (Self::WriteZipf, false) => &[0.3, 0.4, 0.5, 0.6, 0.7],
            (Self::Load, true) => &[40.0, 80.0, 100.0],
            (Self::Load, false) => &[20.0, 40.0, 60.0, 80.0, 90.0, 100.0],
            (Self::Clients, true) => &[10.0, 20.0, 26.0, 30.0],
            (Self::Clients, false) => &[10.0, 15.0, 20.0, 23.0, 26.0, 30.0],
            (Self::CacheSize, _) => &[0.001, 0.01, 0.05, 0.1, 0.2],
            (Self::Skew, true) => &[1.0, 400.0, 6_400.0],
            (Self::Skew, false) => &[1.0, 100.0, 400.0, 1_600.0, 6_400.0],
        }
    }

    /// Its trials, each of which differs from `base` in its system and one setting.
    pub(super) fn points(self, base: &Trial, quick: bool) -> Vec<Point> {
        let mut points = Vec::new();
        for name in self.systems() {
            let found = SYSTEMS.iter().find(|system| system.0 == name);
            let &(system, caching, validation) = found.expect("every system is listed");
            let mut trial = Trial {
                caching,
                ..base.clone()
            };
            if self.is_sweep() {
                trial.validation = validation;
            }
            for &x in self.axis(quick) {
                let x = self.vary(&mut trial, base, x);
                let trial = trial.clone();
                points.push(Point { system, x, trial });
            }
        }
        points.dedup_by(|a, b| a.trial == b.trial);
        points
    }

    /// Returns where that puts the trial on the axis.
    fn vary(self, trial: &mut Trial, base: &Trial, x: f64) -> f64 {
        match self {
            Self::Model | Self::Leases => {}
            Self::ReadOnly => trial.workload.mix = Mix::read_only(x / 100.0),
            Self::ReadZipf => trial.workload.read_zipf = x,
            Self::WriteZipf => trial.workload.write_zipf = x,
            Self::Load => trial.load = Some(x / 100.0),
            Self::CacheSize => trial.cache_share = x / 100.0,
            Self::Clients => {
                trial.load = Some(0.9);
                trial.clients = (base.clients as f64 * x / 10.0).round() as usize;
                return trial.clients as f64;
            }
            // Queueing would hide the skew. A live cluster's clocks are as they are.
            Self::Skew => {
                trial.load = Some(0.4);
                trial.skew_ns = base.skew_ns.map(|_| x as u64 * MICROSECOND);
                return trial.skew_ns.map_or(0.0, |_| x);
            }
        }
        x
    }
}
