//! Patterns of use in which an optimistic commit tends to starve somebody. Each one times a
//! measured party and the writers beside it, and checks what they saw.

mod accounts;
mod dump;
mod hot_key;
mod long_transaction;
mod plan;
mod report;
mod window;

use kairos_client::Client;

pub use plan::{DumpPlan, Pattern, Plan};
pub use report::{DumpFigures, Outcome, Party, Report};

use crate::control::progress;
use crate::{Result, Testbed};

/// Runs the plan's patterns one after another, each with new clients and keys of its own.
pub fn run(testbed: &Testbed, plan: &Plan) -> Result<Report> {
    plan.check()?;
    let setting = testbed.setting(&testbed.connect(Client::builder())?);
    let (bar, duration) = (
        progress("running", plan.patterns.len() as u64),
        plan.duration,
    );
    let run_one = |&pattern| {
        let outcome = match pattern {
            Pattern::LongRead | Pattern::LongWrite => long_transaction::run(testbed, plan, pattern),
            Pattern::Counter => hot_key::counter(testbed, duration),
            Pattern::HotGet => hot_key::get(testbed, duration),
            Pattern::BlindWrites => hot_key::blind_writes(testbed, duration),
            Pattern::Dump => bar.suspend(|| dump::run(testbed, &plan.dump, duration)),
        };
        bar.inc(1);
        testbed.stop.check().and(outcome)
    };
    let patterns: Vec<_> = plan.patterns.iter().map(run_one).collect::<Result<_>>()?;
    Ok(Report {
        setting,
        duration_s: duration.as_secs_f64(),
        get_all: plan.get_all,
        passed: patterns.iter().all(Outcome::has_passed),
        patterns,
    })
}
