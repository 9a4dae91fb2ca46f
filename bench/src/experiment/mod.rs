//! The paper's evaluation, on a simulated cluster of its size and on a live one.

mod catalog;
mod claims;
mod figures;
mod live;
mod model;
mod plot;
mod report;
mod simulated;
mod steady;
mod table;
mod trial;

use std::fs;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use indicatif::ProgressBar;
pub use kairos_sim::world::Costs;

use crate::control::progress;
use crate::workload::Workload;
use crate::{Caching, Error, Result, Setting, Stop, host};
pub use catalog::Experiment;
use catalog::Point;
pub use claims::Claim;
pub use live::{Live, measure_costs};
pub use simulated::Simulation;
use table::{Row, Source, Table};
use trial::{Job, Sample, Trial, Validation};

/// The paper's cache holds this share of the keys.
const CACHE_SHARE: f64 = 0.001;

/// What to run.
pub struct Plan {
    /// The experiments.
    pub experiments: Vec<Experiment>,
    /// What each of them varies one setting of. The number of keys is the live clusters'.
    pub workload: Workload,
    /// Whether to take fewer places on each axis.
    pub quick: bool,
    /// How often each trial runs, with another seed each time.
    pub repeats: u64,
    /// The first seed.
    pub seed: u64,
    /// The simulated cluster, if there is to be one.
    pub simulation: Option<Simulation>,
    /// The live clusters, if any.
    pub live: Option<Live>,
}

/// What was found, and where it was written.
#[derive(Debug, serde::Serialize)]
pub struct Outcome {
    /// The HTML report.
    pub report: PathBuf,
    /// Every file.
    pub files: Vec<PathBuf>,
    /// The paper's numbers beside ours.
    pub claims: Vec<Claim>,
}

#[derive(Default)]
struct Results {
    model: Vec<model::Rates>,
    tables: Vec<Table>,
    /// Of each live cluster.
    settings: Vec<Setting>,
}

impl Results {
    fn table(&self, experiment: Experiment, source: Source) -> Option<&Table> {
        (self.tables.iter()).find(|table| (table.experiment, table.source) == (experiment, source))
    }
}

/// The trials of one source. One that several experiments share runs once.
struct Schedule {
    source: Source,
    points: Vec<(Experiment, Vec<Point>)>,
    /// The trial whose throughput the open loops' loads are shares of.
    peak: Trial,
    /// The closed loops come first.
    trials: Vec<Trial>,
}

impl Schedule {
    fn new(plan: &Plan, source: Source, base: Trial, can_run: impl Fn(&Trial) -> bool) -> Self {
        let points = Vec::from_iter(plan.experiments.iter().map(|&experiment| {
            let mut points = experiment.points(&base, plan.quick);
            points.retain(|point| can_run(&point.trial));
            (experiment, points)
        }));
        let (caching, mut trials) = (Caching::Ideal, Vec::new());
        let peak = Trial { caching, ..base };
        // Systems that are compared run close together, so that a live host's drift cancels.
        let mut in_order = Vec::from_iter(points.iter().flat_map(|(_, points)| points));
        in_order.sort_by(|a, b| a.x.total_cmp(&b.x));
        for point in in_order {
            for trial in point
                .trial
                .load
                .map(|_| &peak)
                .into_iter()
                .chain([&point.trial])
            {
                if !trials.contains(trial) {
                    trials.push(trial.clone());
                }
            }
        }
        trials.sort_by_key(|trial| trial.load.is_some());
        Self {
            source,
            points,
            peak,
            trials,
        }
    }

    fn place(&self, trial: &Trial) -> usize {
        let place = self.trials.iter().position(|other| other == trial);
        place.expect("every trial was scheduled")
    }

    /// Runs every trial once.
    fn repeat(
        &self,
        seed: u64,
        run_all: &impl Fn(&[Job<'_>]) -> Result<Vec<Sample>>,
    ) -> Result<Vec<Sample>> {
        let mut samples: Vec<Sample> = Vec::new();
        for wave in self
            .trials
            .chunk_by(|a, b| a.load.is_some() == b.load.is_some())
        {
            let offered = |share: f64| share * samples[self.place(&self.peak)].committed_per_s();
            let jobs = Vec::from_iter(wave.iter().map(|trial| Job {
                trial,
                seed,
                offered_per_s: trial.load.map(offered),
            }));
            samples.extend(run_all(&jobs)?);
        }
        Ok(samples)
    }

    fn run(
        &self,
        plan: &Plan,
        run_all: impl Fn(&[Job<'_>]) -> Result<Vec<Sample>>,
    ) -> Result<Vec<Table>> {
        let repeats = (0..plan.repeats).map(|at| self.repeat(plan.seed.wrapping_add(at), &run_all));
        let repeats = repeats.collect::<Result<Vec<_>>>()?;
        let row = |point: &Point| Row {
            samples: Vec::from_iter(repeats.iter().map(|all| all[self.place(&point.trial)])),
            point: point.clone(),
        };
        let tables = self.points.iter().map(|(experiment, points)| Table {
            experiment: *experiment,
            source: self.source,
            rows: points.iter().map(row).collect(),
        });
        Ok(tables.filter(|table| !table.rows.is_empty()).collect())
    }
}

/// Simulates on every core.
fn simulate(
    simulation: &Simulation,
    jobs: &[Job<'_>],
    stop: &Stop,
    bar: &ProgressBar,
) -> Result<Vec<Sample>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let samples = places.map_while(|at| Some((at, simulation.run(*jobs.get(at)?, stop))));
        Vec::from_iter(samples.inspect(|(_, sample)| match sample {
            Ok(_) => bar.inc(1),
            Err(_) => next.store(jobs.len(), Ordering::Relaxed),
        }))
    };
    let mut samples: Vec<_> = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let threads = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        threads.into_iter().flat_map(host::join).collect()
    });
    samples.sort_by_key(|&(at, _)| at);
    samples.into_iter().map(|(_, sample)| sample).collect()
}

impl Plan {
    fn base(&self, clients: usize) -> Trial {
        Trial {
            workload: self.workload.clone(),
            caching: Caching::None,
            validation: Validation::AtPrimaries,
            cache_share: CACHE_SHARE,
            clients,
            load: None,
            skew_ns: None,
        }
    }

    fn live_schedule(&self, live: &Live) -> Schedule {
        let mut base = self.base(live.clients);
        if live.testbed(base.validation).is_none() {
            base.validation = Validation::Sharded;
        }
        let can_run = |trial: &Trial| live.testbed(trial.validation).is_some();
        Schedule::new(self, Source::Measured, base, can_run)
    }

    fn simulated_schedule(&self, simulation: &Simulation) -> Result<Schedule> {
        let mut base = self.base(simulated::CLIENTS);
        (base.workload.keys, base.skew_ns) = (simulation.keys, Some(simulation.skew_ns));
        simulation.check(&base)?;
        Ok(Schedule::new(self, Source::Simulated, base, |_| true))
    }
}

/// Runs the plan, and writes its tables, plots and report into the folder `out`. What one source
/// has given is written before the next begins, so that a failure there does not lose it.
pub fn run(plan: &Plan, out: &Path, stop: &Stop) -> Result<Outcome> {
    let live = (plan.live.as_ref()).map(|live| (live, plan.live_schedule(live)));
    let simulated = match &plan.simulation {
        Some(simulation) => Some((simulation, plan.simulated_schedule(simulation)?)),
        None => None,
    };
    let schedules = (live.iter().map(|l| &l.1)).chain(simulated.iter().map(|s| &s.1));
    let trials: usize = schedules.map(|schedule| schedule.trials.len()).sum();
    let (bar, mut results) = (
        progress("trials", trials as u64 * plan.repeats),
        Results::default(),
    );
    if plan.experiments.contains(&Experiment::Model) {
        let reads = if plan.quick { 1_000_000 } else { 10_000_000 };
        results.model = model::run(reads, plan.repeats, plan.seed, stop)?;
    }
    if let Some((live, schedule)) = live {
        results.settings = live.settings()?;
        let run = |&job: &Job<'_>| live.run(job).inspect(|_| bar.inc(1));
        results.tables = schedule.run(plan, |jobs| jobs.iter().map(run).collect())?;
        write(plan, &results, out)?;
    }
    if let Some((simulation, schedule)) = simulated {
        let tables = schedule.run(plan, |jobs| simulate(simulation, jobs, stop, &bar))?;
        results.tables.extend(tables);
    }
    write(plan, &results, out)
}

fn write(plan: &Plan, results: &Results, out: &Path) -> Result<Outcome> {
    let mut files = Vec::new();
    let mut save = |name: String, text: &str| {
        let path = out.join(name);
        let failed = |cause| Error::Failed(format!("cannot write {}: {cause}", path.display()));
        fs::write(&path, text).map_err(failed)?;
        files.push(path.clone());
        Ok::<_, Error>(path)
    };
    if !results.model.is_empty() {
        save("model-simulated.csv".into(), &model::csv(&results.model))?;
    }
    for table in &results.tables {
        save(table.file_stem() + ".csv", &table.csv())?;
    }
    let (figures, claims) = (figures::draw(results)?, claims::judge(results));
    for figure in &figures {
        save(format!("{}.svg", figure.file_stem), &figure.svg)?;
    }
    if let Some(simulation) = &plan.simulation {
        save(
            "costs.json".into(),
            &format!("{}\n", serde_json::json!(simulation.costs)),
        )?;
    }
    let report = save(
        "report.html".into(),
        &report::html(plan, results, &figures, &claims),
    )?;
    Ok(Outcome {
        report,
        files,
        claims,
    })
}
