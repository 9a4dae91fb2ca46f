//! The settings of a run, and the faults that it can inject.

use std::process::Command;
use std::str::FromStr;
use std::time::Duration;

/// A cluster that makes no progress for this long, with every fault mended, is stuck.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// What to run.
pub struct Plan<'a> {
    /// Clients, each with its own cache and two threads.
    pub clients: u32,
    /// Transactions a second, over all clients.
    pub rate: u64,
    /// How long a run without faults lasts.
    pub duration: Duration,
    /// Faults to take in turn.
    pub faults: Vec<Fault>,
    /// How many faults to inject.
    pub rounds: u32,
    /// How many client processes to kill, after the rest.
    pub client_kills: u32,
    /// Makes a process that runs [`write_until_killed`](super::write_until_killed) on this cluster
    /// with this number.
    pub writer: &'a dyn Fn(u64) -> Command,
}

/// Something to do to a cluster's processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// SIGKILL to one node, and a restart.
    Kill,
    /// SIGSTOP to one node, and SIGCONT.
    Pause,
    /// SIGKILL to every node at once, and a restart.
    CrashAll,
}

impl FromStr for Fault {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_ascii_lowercase().as_str() {
            "kill" => Ok(Self::Kill),
            "pause" => Ok(Self::Pause),
            "crash-all" => Ok(Self::CrashAll),
            _ => Err("the faults are kill, pause and crash-all"),
        }
    }
}
