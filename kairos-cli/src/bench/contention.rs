//! `kairos bench contention`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use kairos_bench::contention::{
    self, DumpFigures, DumpPlan, Outcome, Party, Pattern, Plan, Report,
};
use kairos_bench::{Stop, Testbed};
use kairos_cluster::units;

use super::flags::{attach, positive_duration};
use super::print::{count, describe_setting, micros, percent};
use crate::context::{Answer, Context};
use crate::text;

#[derive(Args)]
#[command(after_help = PATTERNS)]
pub struct Flags {
    /// The patterns to run, as in counter,dump [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = pattern())]
    patterns: Vec<Pattern>,
    /// How long each pattern runs; operations that began by then are seen through
    #[arg(long, default_value = "3s", value_parser = positive_duration)]
    duration: Duration,
    /// In long-read and long-write, read the keys by one get_all, and not by a get each
    #[arg(long)]
    get_all: bool,
    /// Keys to load for the dump
    #[arg(long, visible_alias = "keys", value_name = "N", default_value = "1k")]
    #[arg(value_parser = units::parse_count)]
    dump_keys: u64,
    /// The length of their values
    #[arg(long, value_name = "SIZE", default_value = "100B", value_parser = units::parse_size)]
    value_size: u64,
    /// Write as fast as possible beside the dump, and not 100 times a second
    #[arg(long)]
    full_load: bool,
    #[command(
        flatten,
        next_help_heading = "Cluster (with --cluster, only --fabric, --clock and --polling)"
    )]
    local: crate::up::ClusterFlags,
}

const PATTERNS: &str = "\
Patterns:
  long-read     Read 100 keys and think for 10 ms, beside 5,000 writes a second to them
  long-write    The same, and write the total
  counter       Eight clients raise one counter
  hot-get       Get a key that two clients write as fast as they can
  blind-writes  Keep eight blind writes of one key in flight
  dump          Run `kairos dump` beside 100 writes a second

Exit status: 1 if an operation or a check failed.";

fn pattern() -> impl TypedValueParser<Value = Pattern> {
    PossibleValuesParser::new(Pattern::ALL.map(Pattern::name))
        .try_map(|name| name.parse::<Pattern>())
}

pub fn run(context: &Context, flags: &Flags, stop: &Stop) -> Result<Answer> {
    let program = std::env::current_exe()?;
    let plan = Plan {
        patterns: match flags.patterns.is_empty() {
            true => Pattern::ALL.into(),
            false => flags.patterns.clone(),
        },
        duration: flags.duration,
        get_all: flags.get_all,
        dump: DumpPlan {
            program: program.clone(),
            keys: flags.dump_keys,
            value_bytes: flags.value_size as usize,
            full_load: flags.full_load,
        },
    };
    plan.check()?;
    let testbed = match context.named_target() {
        Some(target) => attach(&target, flags.local.recipe(), stop)?,
        None => Testbed::start(&program, &flags.local.recipe(), &plan.sizes(), stop)?,
    };
    let report = contention::run(&testbed, &plan)?;
    context.print(&report, || for_people(&report))?;
    Ok(match report.passed {
        true => Answer::Yes,
        false => Answer::No,
    })
}

fn for_people(report: &Report) -> String {
    let row = |name: &str, party: &Party| {
        let [p50, p99, max] = [party.p50_us, party.p99_us, party.max_us].map(micros);
        let [operations, failed] = [party.operations, party.failed].map(|all| all.to_string());
        [
            name.into(),
            operations,
            failed,
            count(party.per_s),
            p50,
            p99,
            max,
        ]
    };
    let rows = report.patterns.iter().flat_map(|outcome| {
        let measured = row(outcome.pattern.name(), &outcome.measured);
        let writers = outcome.writers.iter().map(|party| row("  writers", party));
        [measured].into_iter().chain(writers)
    });
    let header = ["", "operations", "failed", "a second", "p50", "p99", "max"];
    let notes: String = report.patterns.iter().flat_map(notes).collect();
    let verdict = match report.passed {
        true => "passed: no operation failed, and every check held",
        false => "FAILED",
    };
    let (setting, table) = (describe_setting(&report.setting), text::table(header, rows));
    format!("{setting}\n\n{table}\n{notes}{verdict}")
}

/// A line for each finding that the table has no column for.
fn notes(outcome: &Outcome) -> impl Iterator<Item = String> {
    let share = |share| {
        format!(
            "the slowest client got {} of an equal share",
            percent(share)
        )
    };
    let writers_error = (outcome.writers.as_ref()).and_then(|party| party.first_error.as_ref());
    let notes = [
        outcome.slowest_share.map(share),
        outcome.dump.as_ref().map(describe_dump),
        (outcome.measured.first_error.as_ref()).map(|error| format!("first error: {error}")),
        writers_error.map(|error| format!("the writers' first error: {error}")),
        (outcome.failed_check.as_ref()).map(|fault| format!("a check failed: {fault}")),
    ];
    let name = outcome.pattern.name();
    (notes.into_iter().flatten()).map(move |note| format!("{name}: {}\n", text::printable(&note)))
}

fn describe_dump(dump: &DumpFigures) -> String {
    format!(
        "{} keys with values of {}, peak memory {}; {} writes a second without it, {} during it",
        units::format_count(dump.keys),
        units::format_size(dump.value_bytes as u64),
        (dump.peak_resident_bytes).map_or("unknown".into(), units::approximate_size),
        count(dump.writes_per_s_without),
        count(dump.writes_per_s_during),
    )
}
