//! The numbers that the paper states, beside ours, and what lies behind ours.
//!
//! Every figure of ours in these texts comes from the results at hand.

use serde::Serialize;

use super::catalog::{
    BASELINE, COST_AWARE, Experiment, IDEAL, IDEAL_SHARDED, INVALIDATION, NAIVE, SHARDED,
};
use super::model;
use super::plot::short;
use super::results::Results;
use super::table::{Row, Source, Spread, Table};
use super::trial::Metric;
use crate::Caching;

/// A system keeps up with a load while it commits this share of it.
const KEEPS_UP: f64 = 0.97;

/// One comparison with the paper.
#[derive(Clone, Debug, Serialize)]
pub struct Claim {
    /// The name of its experiment.
    pub experiment: &'static str,
    /// What is compared.
    pub what: &'static str,
    /// What the paper states.
    pub paper: &'static str,
    /// Ours in the simulator, if that was run.
    pub simulated: Option<String>,
    /// Ours on a live cluster, if that was run.
    pub measured: Option<String>,
    /// What accounts for the simulated figure.
    pub cause: Option<String>,
}

/// How a figure of ours is found.
#[derive(Clone, Copy)]
enum Reading {
    /// The first system's highest throughput over the second's, along the axis.
    BestGain(&'static str, &'static str),
    /// The cost-aware lease against the best other policy, with or without invalidation.
    CostAware {
        invalidation: bool,
    },
    CommitRates,
    ClientsServed,
    Doubling,
    BestLease,
    Refusals,
}

#[rustfmt::skip]
const STATED: [(Experiment, &str, &str, Reading); 22] = {
    use {Experiment::*, Reading::*};
    const LEASES: &str = "Cost-aware lease over the best other lease";
    const ALL: &str = "Cost-aware lease over the best other policy";
    const FUTURE: &str = "future work";
    [
        (ReadOnly, "Sharded validation alone, over the baseline", "up to 1.42×", BestGain(SHARDED, BASELINE)),
        (ReadOnly, "Invalidation alone, over the baseline", "up to 2×", BestGain(INVALIDATION, BASELINE)),
        (ReadOnly, "Invalidation over the ideal lease", "up to 1.15×", BestGain(INVALIDATION, IDEAL)),
        (ReadOnly, "Leases and sharded validation, over the baseline", "up to 2.42×", BestGain(IDEAL_SHARDED, BASELINE)),
        (ReadOnly, LEASES, FUTURE, CostAware { invalidation: false }),
        (ReadOnly, ALL, FUTURE, CostAware { invalidation: true }),
        (ReadZipf, "Sharded validation alone, over the baseline", "up to 1.65×", BestGain(SHARDED, BASELINE)),
        (ReadZipf, "Leases alone, over the baseline", "2.35×", BestGain(IDEAL, BASELINE)),
        (ReadZipf, "Invalidation alone, over the baseline", "up to 2.7×", BestGain(INVALIDATION, BASELINE)),
        (ReadZipf, "Leases and sharded validation, over the baseline", "up to 3.1×", BestGain(IDEAL_SHARDED, BASELINE)),
        (ReadZipf, LEASES, FUTURE, CostAware { invalidation: false }),
        (ReadZipf, ALL, FUTURE, CostAware { invalidation: true }),
        (WriteZipf, LEASES, FUTURE, CostAware { invalidation: false }),
        (WriteZipf, ALL, FUTURE, CostAware { invalidation: true }),
        (Load, "Commit rate, from the lowest load to the highest", "naive worst; invalidation up to 3% above ideal, then falling", CommitRates),
        (Clients, "Leases over invalidation", "1.46×", BestGain(IDEAL, INVALIDATION)),
        (Clients, "Clients served by leases, and by invalidation", "26 and 20", ClientsServed),
        (CacheSize, "Hit rate gained from a 0.1% cache to 0.2%", "1.4%", Doubling),
        (Leases, "The best of the paper's leases", "ideal", BestLease),
        (Leases, LEASES, FUTURE, CostAware { invalidation: false }),
        (Leases, ALL, FUTURE, CostAware { invalidation: true }),
        (Skew, "Attempts refused for their timestamp, from the least skew to the most", "rises with skew; not measured", Refusals),
    ]
};

fn best_gain<'a>(table: &'a Table, of: &str, over: &str) -> Option<(Spread, &'a Row, &'a Row)> {
    let gains = table.of(of).filter_map(|row| {
        let other = table.at(over, row.point.x)?;
        Some((row.over(other)?, row, other))
    });
    gains.max_by(|a, b| a.0.mean.total_cmp(&b.0.mean))
}

/// Each cost-aware row's throughput over that of its best rival, and that rival.
pub(super) fn contests(table: &Table, invalidation: bool) -> Vec<(&Row, f64, &Row)> {
    let rows = (table.rows.iter()).filter(|row| row.point.trial.caching == Caching::Lease);
    let contests = rows.filter_map(|row @ Row { point, .. }| {
        let rivals = table.rows.iter().filter(|other| {
            let caching = other.point.trial.caching;
            (other.point.x, other.point.trial.validation) == (point.x, point.trial.validation)
                && caching != Caching::Lease
                && (invalidation || caching != Caching::Invalidate)
        });
        let ratios = rivals.filter_map(|rival| Some((row, row.over(rival)?.mean, rival)));
        ratios.min_by(|a, b| a.1.total_cmp(&b.1))
    });
    contests.collect()
}

/// A system's figure at both ends of the axis.
fn ends(table: &Table, system: &str, metric: Metric) -> Option<String> {
    let (first, last) = (table.of(system).next()?, table.of(system).last()?);
    let (from, to) = (first.mean(metric)?, last.mean(metric)?);
    Some(match first.point.x == last.point.x {
        true => format!("{system} {}%", short(from)),
        false => format!("{system} {}% to {}%", short(from), short(to)),
    })
}

fn all_ends(table: &Table, systems: &[&str], metric: Metric) -> Option<String> {
    let each = systems.iter().map(|system| ends(table, system, metric));
    Some(each.collect::<Option<Vec<_>>>()?.join("; "))
}

fn clients_served(table: &Table, system: &str) -> Option<String> {
    let keeps_up = |row: &&Row| {
        row.mean(Metric::COMMITTED) >= row.mean(Metric::OFFERED).map(|load| KEEPS_UP * load)
    };
    let (first, last) = (table.of(system).next()?, table.of(system).last()?);
    Some(match table.of(system).take_while(keeps_up).last() {
        None => format!("under {}", first.point.x),
        Some(row) if row.point.x == last.point.x => format!("{} or more", row.point.x),
        Some(row) => row.point.x.to_string(),
    })
}

/// Where the busiest server's time goes.
fn effort(row: &Row) -> Option<String> {
    let parts = [
        Metric::READING,
        Metric::VALIDATING,
        Metric::WRITING,
        Metric::CALLING_BACK,
    ];
    let [reads, validation, writes, callbacks] = parts.map(|part| row.mean(part).map(short));
    Some(format!(
        "{}: reads {}, validation {}, writes {}, callbacks {} (hits {:.0}%, busy {:.0}%)",
        row.point.system,
        reads?,
        validation?,
        writes?,
        callbacks?,
        row.mean(Metric::HIT_RATE)?,
        row.mean(Metric::BUSY)?,
    ))
}

fn efforts(row: &Row, other: &Row) -> Option<String> {
    let (mine, theirs) = (effort(row)?, effort(other)?);
    Some(format!(
        "The busiest server's µs for each commit. {theirs}. {mine}."
    ))
}

impl Reading {
    fn figure(self, table: &Table) -> Option<String> {
        match self {
            Self::BestGain(of, over) => {
                let (Spread { mean, min, max }, row, _) = best_gain(table, of, over)?;
                Some(format!(
                    "{mean:.2}× at {} ({min:.2} to {max:.2})",
                    short(row.point.x)
                ))
            }
            Self::CostAware { invalidation } => {
                let ratios = contests(table, invalidation)
                    .into_iter()
                    .map(|contest| contest.1);
                let Spread { min, max, .. } = Spread::of(ratios)?;
                Some(match min == max {
                    true => format!("{min:.3}×"),
                    false => format!("{min:.3}× to {max:.3}×"),
                })
            }
            Self::CommitRates => {
                all_ends(table, &[NAIVE, INVALIDATION, IDEAL], Metric::COMMIT_RATE)
            }
            Self::ClientsServed => {
                let [leases, callbacks] = [IDEAL, INVALIDATION].map(|s| clients_served(table, s));
                Some(format!("{} and {}", leases?, callbacks?))
            }
            Self::Doubling => {
                let [from, to] = [0.1, 0.2].map(|x| table.at(NAIVE, x)?.mean(Metric::HIT_RATE));
                Some(format!("{:.1} points, from {:.1}%", to? - from?, from?))
            }
            Self::BestLease => {
                let ideal = table.of(IDEAL).next()?;
                let is_static = |row: &&Row| {
                    matches!(row.point.trial.caching, Caching::Risk(_) | Caching::Mean)
                };
                let ratios = (table.rows.iter().filter(is_static))
                    .filter_map(|row| Some((row.point.system, row.over(ideal)?.mean)));
                Some(match ratios.max_by(|a, b| a.1.total_cmp(&b.1))? {
                    (system, ratio) if ratio > 1.0 => format!("{system}, at {ratio:.3}× ideal"),
                    (system, ratio) => format!("ideal; then {system}, at {ratio:.3}×"),
                })
            }
            Self::Refusals => all_ends(table, &[BASELINE, COST_AWARE], Metric::REFUSED),
        }
    }

    fn cause(self, table: &Table) -> Option<String> {
        match self {
            Self::BestGain(of, over) => {
                let (_, row, other) = best_gain(table, of, over)?;
                let mut cause = efforts(row, other)?;
                if over == BASELINE && row.point.trial.validation == other.point.trial.validation {
                    let kept = other.mean(Metric::VALIDATING)? + other.mean(Metric::WRITING)?;
                    let bound = 1.0 + other.mean(Metric::READING)? / kept;
                    cause += &format!(" Taking every read away would give {bound:.2}×.");
                }
                Some(cause)
            }
            Self::CostAware { invalidation } => {
                let contests = contests(table, invalidation).into_iter();
                let (row, _, rival) = contests.min_by(|a, b| a.1.total_cmp(&b.1))?;
                Some(format!("Where it fares worst. {}", efforts(row, rival)?))
            }
            Self::ClientsServed => {
                let [row, other] = [IDEAL, INVALIDATION].map(|system| table.of(system).last());
                Some(format!("With the most clients. {}", efforts(row?, other?)?))
            }
            Self::CommitRates => {
                let stale = all_ends(table, &[NAIVE, INVALIDATION, IDEAL], Metric::STALE_RATE)?;
                Some(format!("Reads that hit a stale value: {stale}."))
            }
            Self::Doubling => {
                let [from, to] = [0.05, 0.1].map(|x| table.at(NAIVE, x)?.mean(Metric::HIT_RATE));
                Some(format!(
                    "The doubling before it gained {:.1} points. Near a Zipf exponent of 1 every \
                     doubling gains the same, which on a linear axis looks like a plateau.",
                    to? - from?
                ))
            }
            Self::BestLease => Some(format!(
                "A refused commit ends a stale lease, so a long one costs fewer aborts than the \
                 paper's model counts. {}",
                efforts(table.of("P(0.4)").next()?, table.of(IDEAL).next()?)?
            )),
            Self::Refusals => Some(format!(
                "Skew refuses a write that is dated before a validated read of its key, and the \
                 client tries a later date by itself. Runs that commit: {}.",
                all_ends(table, &[BASELINE, COST_AWARE], Metric::COMMIT_RATE)?
            )),
        }
    }
}

pub(super) fn judge(results: &Results) -> Vec<Claim> {
    let mut claims = Vec::new();
    if !results.model.is_empty() {
        let error = |rate| model::mean_error(&results.model, rate);
        claims.push(Claim {
            experiment: Experiment::Model.name(),
            what: "The model's mean distance from Monte Carlo",
            paper: "1.4%, always above",
            simulated: Some(format!("{:.2} points", error(|drawn| drawn.fresh_hits))),
            measured: None,
            cause: Some(format!(
                "The formula is exact for the share of all reads, so only sampling error is left. \
                 Averaging each lease's own rate instead falls below the model, as the paper's \
                 simulation does, here by {:.2} points. The paper does not say how it averaged.",
                error(|drawn| drawn.fresh_hits_by_lease)
            )),
        });
    }
    for (experiment, what, paper, reading) in STATED {
        let [simulated, measured] =
            [Source::Simulated, Source::Measured].map(|source| results.table(experiment, source));
        if simulated.or(measured).is_some() {
            claims.push(Claim {
                experiment: experiment.name(),
                what,
                paper,
                simulated: simulated.and_then(|table| reading.figure(table)),
                measured: measured.and_then(|table| reading.figure(table)),
                cause: simulated.and_then(|table| reading.cause(table)),
            });
        }
    }
    claims
}
