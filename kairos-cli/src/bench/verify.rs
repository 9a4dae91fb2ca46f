//! `kairos bench verify`.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::{Args, value_parser};
use kairos_bench::verify::{self, Fault, Findings, Observations, Plan, Verdict};
use kairos_bench::{Stop, Testbed};
use kairos_cluster::Target;
use kairos_cluster::units::{self, approximate_duration};
use kairos_node::{Fleet, Recipe};
use kairos_sim::history::History;
use serde::Serialize;

use super::flags::{attach, positive_count};
use super::print::describe_setting;
use crate::context::{self, Answer, Context};
use crate::up::ClusterFlags;

#[derive(Args)]
pub struct Flags {
    /// Clients, each with its own cache and two threads
    #[arg(long, default_value = "4", value_parser = value_parser!(u32).range(1..=256))]
    clients: u32,
    /// Transactions a second, over all clients. The history takes about 500 bytes for each
    #[arg(long, default_value = "2k", value_parser = positive_count)]
    rate: u64,
    /// How long to run without faults. SIGINT or SIGTERM goes on to the check at once
    #[arg(long, default_value = "5s", value_parser = units::parse_duration)]
    #[arg(conflicts_with = "faults")]
    duration: Duration,
    /// Faults to inject in turn: kill, pause, crash-all
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// How many faults to inject
    #[arg(long, default_value = "10", requires = "faults")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many client processes to kill while they commit
    #[arg(long, default_value = "5")]
    client_kills: u32,
    /// Write the history to this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Check a saved history, and run nothing
    #[arg(long, value_name = "FILE", conflicts_with_all = ["save", "faults"])]
    check: Option<PathBuf>,
    /// Be the client that the run with this number kills
    #[arg(long, hide = true)]
    writer_of: Option<u64>,
    #[command(
        flatten,
        next_help_heading = "Cluster (with --cluster, only --fabric, --clock and --polling)"
    )]
    cluster: ClusterFlags,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    verdict: Verdict,
    #[serde(flatten)]
    observations: Option<Observations>,
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    if let Some(run) = flags.writer_of {
        let Recipe { fabric, clock, .. } = flags.cluster.recipe();
        let testbed = Testbed::attach(&context.target()?, fabric, clock, &Stop::default())?;
        let testbed = testbed.with_polling(flags.cluster.recipe().polling);
        match verify::write_until_killed(&testbed, run)? {}
    }
    let report = match &flags.check {
        Some(path) => check(path).with_context(|| format!("cannot read {}", path.display()))?,
        None => record(context, flags)?,
    };
    context.print(&report, || describe(&report))?;
    Ok(match report.verdict.violations.is_empty() {
        true => Answer::Yes,
        false => Answer::No,
    })
}

fn check(path: &Path) -> Result<Report> {
    let history = History::read_json_lines(BufReader::new(File::open(path)?))?;
    Ok(Report {
        verdict: Verdict::of(&history, Vec::new()),
        observations: None,
    })
}

fn record(context: &Context, flags: &Flags) -> Result<Report> {
    let (stop, program) = (Stop(context::stop_signal()?), std::env::current_exe()?);
    let unwritable = |path: &Path| format!("cannot write {}", path.display());
    // A bad path is reported before the run, and an earlier history survives a run that fails.
    if let Some(path) = &flags.save {
        let opened = File::options().append(true).create(true).open(path);
        opened.with_context(|| unwritable(path))?;
    }
    let (recipe, mut fleet) = (flags.cluster.recipe(), None);
    let testbed = match context.named_target() {
        Some(target) => attach(&target, recipe, &stop)?,
        None => {
            let file = &fleet.insert(Fleet::temporary(&program, &recipe)?).file;
            attach(&Target::File(file.clone()), Recipe::default(), &stop)?
        }
    };
    let own_file = fleet.as_ref().map(|fleet| fleet.file.clone());
    let writer = |run: u64| {
        let mut command = Command::new(&program);
        command.args(std::env::args_os().skip(1));
        command.arg(format!("--writer-of={run}"));
        command.envs(own_file.iter().map(|file| ("KAIROS_CLUSTER", file)));
        command
    };
    let plan = Plan {
        clients: flags.clients,
        rate: flags.rate,
        duration: flags.duration,
        faults: flags.faults.clone(),
        rounds: flags.rounds,
        client_kills: flags.client_kills,
        writer: &writer,
    };
    let Findings {
        history,
        verdict,
        observations,
    } = verify::run(&testbed, fleet.as_mut(), &plan)?;
    if let Some(path) = &flags.save {
        let saved = File::create(path).and_then(|file| history.write_json_lines(file));
        saved.with_context(|| unwritable(path))?;
    }
    Ok(Report {
        verdict,
        observations: Some(observations),
    })
}

fn describe(report: &Report) -> String {
    let verdict = &report.verdict;
    let mut lines = vec![format!(
        "{} commits ({} bound by real time), {} aborts, {} of unknown outcome",
        verdict.commits, verdict.strict_commits, verdict.aborts, verdict.unknown
    )];
    lines.extend(report.observations.iter().flat_map(describe_observations));
    lines.extend((verdict.violations.iter()).map(|one| format!("violation: {one}")));
    lines.extend(verdict.violations.is_empty().then(|| "no violation".into()));
    lines.join("\n")
}

fn describe_observations(seen: &Observations) -> Vec<String> {
    let mut lines = vec![
        describe_setting(&seen.setting),
        format!(
            "{} cache hits, {} commits with no message",
            seen.cache_hits, seen.local_commits
        ),
        format!(
            "{} snapshots and {} scans, {} more lost; {} reservations, {} commits in pieces",
            seen.snapshots, seen.scans, seen.lost_snapshots, seen.reservations, seen.large_commits
        ),
        format!(
            "receipts settled {} unknown outcomes as commits, and {} as aborts",
            seen.settled_commits, seen.settled_aborts
        ),
        format!(
            "{} faults, {} failovers, {} of them caused by no fault of this run",
            seen.rounds, seen.failovers, seen.unprovoked_failovers
        ),
    ];
    for (cause, gaps) in [
        ("a primary is killed", &seen.kill_gap),
        ("a primary is paused", &seen.pause_gap),
        ("every node is killed", &seen.crash_gap),
        ("a client is killed in a commit", &seen.dead_client),
    ] {
        lines.extend(gaps.summary().map(|(samples, median, max)| {
            let [median, max] = [median, max].map(approximate_duration);
            format!("next commit after {cause}: median {median}, maximum {max}, of {samples}")
        }));
    }
    lines
}
