//! `kairos bench`.

mod compare;
mod contention;
mod experiment;
mod flags;
mod latency;
mod print;
mod verify;
mod ycsb;

use anyhow::Result;
use clap::Subcommand;
use kairos_bench::Stop;

use crate::context::{self, Answer, Context};

#[derive(Subcommand)]
pub enum Command {
    /// Measure throughput and latency under the paper's workload, or one of YCSB's
    Ycsb(Box<ycsb::Flags>),
    /// Time each step of a transaction, beside the bare fabric
    Latency(Box<latency::Flags>),
    /// Time long transactions, hot keys and a dump, each beside rival writers
    Contention(Box<contention::Flags>),
    /// Run the same workload on Kairos and on Valkey or Redis, in turn
    Compare(Box<compare::Flags>),
    /// Rerun the paper's evaluation, simulated and live, and write tables, plots and a report
    Experiment(Box<experiment::Flags>),
    /// Check that transactions stay serializable, also while nodes are killed or paused
    Verify(Box<verify::Flags>),
}

pub fn run(context: &Context, command: &Command) -> Result<Answer> {
    match command {
        Command::Ycsb(flags) => stoppable(|stop| ycsb::run(context, flags, stop)),
        Command::Latency(flags) => stoppable(|stop| latency::run(context, flags, stop)),
        Command::Contention(flags) => stoppable(|stop| contention::run(context, flags, stop)),
        Command::Compare(flags) => stoppable(|stop| compare::run(context, flags, stop)),
        Command::Experiment(flags) => stoppable(|stop| experiment::run(context, flags, stop)),
        Command::Verify(flags) => verify::run(context, flags),
    }
}

/// Lets a benchmark clean up after SIGINT or SIGTERM. The errors that follow from that are not
/// worth reporting.
fn stoppable(benchmark: impl FnOnce(&Stop) -> Result<Answer>) -> Result<Answer> {
    let stop = Stop(context::stop_signal()?);
    benchmark(&stop).map_err(|error| stop.check().err().map_or(error, Into::into))
}
