//! `kairos bench`.

mod flags;
mod print;
mod ycsb;

use anyhow::Result;
use clap::Subcommand;
use kairos_bench::Stop;

use crate::context::{self, Answer, Context};

#[derive(Subcommand)]
pub enum Command {
    /// Measure throughput and latency under the paper's workload, or one of YCSB's
    Ycsb(Box<ycsb::Flags>),
}

pub fn run(context: &Context, command: &Command) -> Result<Answer> {
    match command {
        Command::Ycsb(flags) => stoppable(|stop| ycsb::run(context, flags, stop)),
    }
}

/// Lets a benchmark clean up after SIGINT or SIGTERM. A terminal signals the servers too, and the
/// errors that follow from that are not worth reporting.
fn stoppable(benchmark: impl FnOnce(&Stop) -> Result<Answer>) -> Result<Answer> {
    let stop = Stop(context::stop_signal()?);
    benchmark(&stop).map_err(|error| stop.check().err().map_or(error, Into::into))
}
