//! `kairos sim`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::thread;

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use kairos_cluster::units;
use kairos_sim::Report;
use serde::Serialize;

use crate::context::{Answer, Context};

const SEEDS_DEFAULT: u64 = 1_000;
/// How many violations are explained.
const DETAILS_MAX: usize = 20;

#[derive(Args)]
pub struct Flags {
    /// How many seeds to run [default: 1000, or one with --seed]
    #[arg(long, value_parser = units::parse_count)]
    seeds: Option<u64>,
    /// The first seed [default: 0]
    #[arg(long)]
    seed: Option<u64>,
    /// Write every message, fault and outcome of --seed to standard error
    #[arg(long, requires = "seed", conflicts_with = "seeds")]
    trace: bool,
}

#[derive(Serialize)]
struct Summary<'a> {
    runs: u64,
    commits: u64,
    violations: usize,
    details: &'a [String],
    counts: &'a BTreeMap<&'static str, u64>,
    branches: &'a BTreeMap<&'static str, u64>,
}

/// Runs the seeds on all cores. The report does not depend on which core ran which.
fn run_all(seeds: RangeInclusive<u64>, progress: &ProgressBar) -> Report {
    let (seeds, total) = (Mutex::new(seeds), Mutex::new(Report::default()));
    let next = || seeds.lock().expect("no holder panics").next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    let report = kairos_sim::run(seed);
                    total.lock().expect("no holder panics").merge(report);
                    progress.inc(1);
                }
            });
        }
    });
    let mut total = total.into_inner().expect("no holder panics");
    total.violations.sort();
    total
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let first = flags.seed.unwrap_or(0);
    let count = (flags.seeds.or(flags.seed.map(|_| 1))).unwrap_or(SEEDS_DEFAULT);
    ensure!(count > 0, "--seeds must be at least 1");
    let last = (first.checked_add(count - 1)).context("the seeds pass 2^64; lower --seed")?;
    let report = if flags.trace {
        kairos_sim::run_traced(first, |line| _ = writeln!(io::stderr(), "{line}"))
    } else {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left")?;
        let progress = ProgressBar::new(count).with_style(style);
        let report = run_all(first..=last, &progress);
        progress.finish_and_clear();
        report
    };
    let (runs, commits, violations) = (report.runs, report.commits, report.violations.len());
    let details = &report.violations[..violations.min(DETAILS_MAX)];
    let summary = Summary {
        runs,
        commits,
        violations,
        details,
        counts: &report.counts,
        branches: &report.branches,
    };
    context.print(&summary, || {
        let mut lines = details.to_vec();
        let unreached = report.branches.iter().filter(|&(_, &count)| count == 0);
        let unreached = Vec::from_iter(unreached.map(|(&name, _)| name));
        if runs > 1 && !unreached.is_empty() {
            lines.push(format!("No run reached: {}", unreached.join(", ")));
        }
        lines.push(format!(
            "{runs} simulated runs, {commits} commits, {violations} violations"
        ));
        if violations > 0 && !flags.trace {
            lines.push("Replay one with `kairos sim --seed S --trace`.".into());
        }
        lines.join("\n")
    })?;
    Ok(match violations {
        0 => Answer::Yes,
        _ => Answer::No,
    })
}
