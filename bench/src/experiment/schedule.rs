//! From a plan to its trials, in the order in which they run.

use super::catalog::{Experiment, Point};
use super::live::Live;
use super::plan::{CACHE_SHARE, Plan};
use super::simulated::{self, Simulation};
use super::table::{Row, Source, Table};
use super::trial::{Job, Sample, Trial, Validation};
use crate::{Caching, Result};

/// The trials of one source. One that several experiments share runs once.
pub(super) struct Schedule {
    source: Source,
    points: Vec<(Experiment, Vec<Point>)>,
    /// The trial whose throughput the open loops' loads are shares of.
    peak: Trial,
    /// The closed loops come first.
    pub trials: Vec<Trial>,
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

    pub fn run(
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

    pub(super) fn live_schedule(&self, live: &Live) -> Schedule {
        let mut base = self.base(live.clients);
        if live.testbed(base.validation).is_none() {
            base.validation = Validation::Sharded;
        }
        let can_run = |trial: &Trial| live.testbed(trial.validation).is_some();
        Schedule::new(self, Source::Measured, base, can_run)
    }

    pub(super) fn simulated_schedule(&self, simulation: &Simulation) -> Result<Schedule> {
        let mut base = self.base(simulated::CLIENTS);
        (base.workload.keys, base.skew_ns) = (simulation.keys, Some(simulation.skew_ns));
        simulation.check(&base)?;
        Ok(Schedule::new(self, Source::Simulated, base, |_| true))
    }
}
