//! `kairos bench experiment`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::builder::PossibleValuesParser;
use clap::{Args, ValueEnum};
use kairos_bench::Stop;
use kairos_bench::experiment::{self, Costs, Experiment, Live, Outcome, Plan, Simulation};
use kairos_bench::workload::Workload;
use kairos_cluster::units;

use super::flags::{DataFlags, TestbedFlags, positive_count, positive_duration};
use crate::context::{Answer, Context};
use crate::text;

const ALL: &str = "all";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Source {
    Simulated,
    Measured,
}

#[derive(Args)]
pub struct Flags {
    /// The experiments to run
    #[arg(value_name = "NAME", required = true, value_parser = names())]
    names: Vec<String>,
    /// The folder for the tables, the plots and report.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Take fewer and shorter trials
    #[arg(long)]
    quick: bool,
    /// Only simulate, or only measure a live cluster
    #[arg(long)]
    only: Option<Source>,
    /// How often to run each trial [default: 5, or 2 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=1000))]
    repeats: Option<u64>,
    /// How long to measure each live trial [default: 2s, or 200ms with --quick]
    #[arg(long, value_parser = positive_duration)]
    duration: Option<Duration>,
    /// Live threads, each with its own client
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=256))]
    clients: u16,
    /// The most transactions that each has open
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..))]
    in_flight: u16,
    #[command(flatten)]
    simulation: SimulationFlags,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    testbed: TestbedFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Simulation")]
struct SimulationFlags {
    /// Keys
    #[arg(long, value_name = "N", default_value = "20M", value_parser = positive_count)]
    sim_keys: u64,
    /// One way through the network
    #[arg(long, value_name = "TIME", default_value = "500us", value_parser = positive_duration)]
    sim_latency: Duration,
    /// The mean difference between two clocks
    #[arg(long, value_name = "TIME", default_value = "400us", value_parser = units::parse_duration)]
    sim_skew: Duration,
    /// Commits to count in each trial [default: 200k, or 30k with --quick]
    #[arg(long, value_name = "N", value_parser = positive_count)]
    sim_transactions: Option<u64>,
    /// The servers' costs, such as an earlier run's costs.json [default: measure a local node]
    #[arg(long, value_name = "FILE")]
    sim_costs: Option<PathBuf>,
}

fn names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        Experiment::ALL
            .map(Experiment::name)
            .into_iter()
            .chain([ALL]),
    )
}

fn read_costs(file: &Path) -> Result<Costs> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(file)?)?);
    read().with_context(|| format!("cannot read the costs in {}", file.display()))
}

impl Flags {
    fn simulation(&self, workload: &Workload, stop: &Stop) -> Result<Simulation> {
        let flags = &self.simulation;
        let ns = |time: Duration| time.as_nanos().try_into().unwrap_or(u64::MAX);
        Ok(Simulation {
            costs: match &flags.sim_costs {
                Some(file) => read_costs(file)?,
                None => experiment::measure_costs(&std::env::current_exe()?, workload, stop)?,
            },
            keys: flags.sim_keys,
            latency_ns: ns(flags.sim_latency),
            skew_ns: ns(flags.sim_skew),
            transactions: (flags.sim_transactions).unwrap_or(if self.quick {
                30_000
            } else {
                200_000
            }),
        })
    }

    /// The cluster that is named, or else a new one for each way of validating that is compared.
    fn live(&self, context: &Context, plan: &Plan, stop: &Stop) -> Result<Live> {
        let open = |at_primaries: bool| {
            self.testbed.open(context, &plan.workload, stop, |recipe| {
                let sharded = recipe.validators.filter(|&count| count > 0);
                recipe.validators = if at_primaries { Some(0) } else { sharded };
            })
        };
        let mut testbeds = vec![open(true)?];
        let compares = plan
            .experiments
            .iter()
            .any(|experiment| experiment.is_sweep());
        if compares && context.named_target().is_none() {
            testbeds.push(open(false)?);
        }
        let default_ms = if self.quick { 200 } else { 2_000 };
        Ok(Live {
            testbeds,
            clients: self.clients.into(),
            in_flight: self.in_flight.into(),
            duration: self.duration.unwrap_or(Duration::from_millis(default_ms)),
        })
    }
}

pub fn run(context: &Context, flags: &Flags, stop: &Stop) -> Result<Answer> {
    let is_named = |name: &str| flags.names.iter().any(|own| own == name || own == ALL);
    let named = (Experiment::ALL.into_iter()).filter(|experiment| is_named(experiment.name()));
    let mut plan = Plan {
        experiments: named.collect(),
        workload: flags.data.apply(Workload::default())?,
        quick: flags.quick,
        repeats: flags.repeats.unwrap_or(if flags.quick { 2 } else { 5 }),
        seed: flags.data.seed,
        simulation: None,
        live: None,
    };
    let writable = fs::create_dir_all(&flags.out).and_then(|()| tempfile::tempfile_in(&flags.out));
    writable.with_context(|| format!("cannot write in {}", flags.out.display()))?;
    if plan.experiments != [Experiment::Model] {
        if flags.only != Some(Source::Measured) {
            plan.simulation = Some(flags.simulation(&plan.workload, stop)?);
        }
        if flags.only != Some(Source::Simulated) {
            plan.live = Some(flags.live(context, &plan, stop)?);
        }
    }
    let outcome = experiment::run(&plan, &flags.out, stop)?;
    context.print(&outcome, || for_people(&outcome))?;
    Ok(Answer::Yes)
}

fn for_people(outcome: &Outcome) -> String {
    let mut lines = Vec::new();
    for claim in &outcome.claims {
        lines.push(format!("{}: {}", claim.experiment, claim.what));
        lines.push(format!("  paper      {}", claim.paper));
        lines.extend(
            claim
                .simulated
                .iter()
                .map(|ours| format!("  simulated  {ours}")),
        );
        lines.extend(
            claim
                .measured
                .iter()
                .map(|ours| format!("  measured   {ours}")),
        );
    }
    let report = text::printable(&outcome.report.display().to_string());
    format!("{}\n\nthe report is {report}", lines.join("\n"))
}
