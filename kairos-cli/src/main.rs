//! The `kairos` command: argument parsing and printing.

#![forbid(unsafe_code)]

mod bench;
mod clock;
mod context;
mod doctor;
mod dump;
mod init;
mod keys;
mod lease;
mod list;
mod load;
mod logging;
mod node;
mod outcome;
mod readings;
mod scanner;
mod shell;
mod sim;
mod status;
mod text;
mod up;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use context::{Answer, Context};

/// A serializable, sharded, replicated key-value store with microsecond transactions.
#[derive(Parser)]
#[command(name = "kairos", version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    context: Context,
    #[command(flatten)]
    logging: logging::Flags,
}

const AFTER_HELP: &str = "\
Exit status: 0 done; 1 a negative answer (no such key, aborted, a failed check); 2 any other error.
Durations and sizes take units (160us, 1.5s, 2GiB), and counts take 20M.";

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster in the foreground
    Up(up::Flags),
    /// Run one node of a cluster
    Node(node::Flags),
    /// Found an empty cluster on nodes that are running and belong to none
    Bootstrap(node::BootstrapFlags),
    /// Write a commented cluster file for a list of hosts
    Init(init::Flags),
    /// Print a key's value
    Get(keys::Key),
    /// Write a key
    Put(keys::Put),
    /// Delete a key
    Del(keys::Key),
    /// List the keys as of one instant, a line each and in no order
    Keys(list::Flags),
    /// Find out whether a commit whose outcome was unknown took effect
    Outcome(outcome::Flags),
    /// Run transactions interactively, or from standard input
    Shell(context::ClientFlags),
    /// Show the nodes, the shards and their lags, and the hottest keys
    Status,
    /// Write every key as JSON Lines, as of one instant
    Dump(dump::Flags),
    /// Write the keys of a JSON Lines file into the cluster
    Load(load::Flags),
    /// Compute the ideal lease for a key
    Lease(lease::Flags),
    /// Show the clock, its error bound and the cost of reading it
    Clock(clock::Flags),
    /// Answer each line of input with the clock's time and bound
    #[command(hide = true)]
    ClockReadings(clock::Flags),
    /// Check RDMA, memory, CPUs and the clock on this host, and say how to mend each fault
    Doctor(doctor::Flags),
    /// Run a benchmark
    #[command(subcommand)]
    Bench(bench::Command),
    /// Run simulated clusters through random faults, and check their histories
    Sim(sim::Flags),
    /// Print a shell's completion script
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

fn run(command: Command, context: &Context, logging: &logging::Flags) -> anyhow::Result<Answer> {
    match command {
        Command::Up(flags) => up::run(context, &flags, logging),
        Command::Node(flags) => node::run(context, &flags),
        Command::Bootstrap(flags) => node::bootstrap(context, &flags),
        Command::Init(flags) => init::run(context, &flags),
        Command::Get(flags) => keys::get(context, &flags),
        Command::Put(flags) => keys::put(context, &flags),
        Command::Del(flags) => keys::delete(context, &flags),
        Command::Keys(flags) => list::run(context, &flags),
        Command::Outcome(flags) => outcome::run(context, &flags),
        Command::Shell(flags) => shell::run(&context.connect(&flags)?),
        Command::Status => status::run(context),
        Command::Dump(flags) => dump::run(context, &flags),
        Command::Load(flags) => load::run(context, &flags),
        Command::Lease(flags) => lease::run(context, &flags),
        Command::Clock(flags) => clock::run(context, &flags),
        Command::ClockReadings(flags) => readings::run(context, &flags),
        Command::Doctor(flags) => doctor::run(context, &flags),
        Command::Bench(command) => bench::run(context, &command),
        Command::Sim(flags) => sim::run(context, &flags),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "kairos", &mut script);
            context::write_out(&script).map(|()| Answer::Yes)
        }
    }
}

fn main() -> ExitCode {
    let Arguments {
        command,
        context,
        logging,
    } = Arguments::parse();
    logging.install();
    match run(command, &context, &logging) {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        Err(error) => {
            context.report_error(&error);
            ExitCode::from(2)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Arguments::command().debug_assert();
    }
}
