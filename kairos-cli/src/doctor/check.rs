//! What is asked of a host, and the verdict on each part of it.

use std::net::IpAddr;

use kairos_cluster::FabricChoice;
use kairos_ptp::Config;
use serde::Serialize;

/// What the flags and the cluster file ask of this host.
pub struct Needs {
    pub fabric: FabricChoice,
    pub device: Option<String>,
    /// This host's address on the links that are checked, if there is a cluster.
    pub address: Option<IpAddr>,
    pub memory_bytes: u64,
    pub workers: u16,
    pub many_hosts: bool,
    pub clock: Config,
}

impl Needs {
    pub fn may_use_verbs(&self) -> bool {
        !matches!(self.fabric, FabricChoice::Shm | FabricChoice::Tcp)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Ok,
    /// Not needed, or out of reach because of an earlier fault.
    Skip,
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub outcome: Outcome,
    pub detail: String,
    pub remedy: Option<String>,
}

/// A check without its name.
pub type Finding = (Outcome, String, Option<String>);

pub fn ok(detail: impl Into<String>) -> Finding {
    (Outcome::Ok, detail.into(), None)
}

pub fn skip(detail: &str) -> Finding {
    (Outcome::Skip, detail.into(), None)
}

pub fn fault(needed: bool, detail: impl Into<String>, remedy: impl Into<String>) -> Finding {
    let outcome = if needed { Outcome::Fail } else { Outcome::Warn };
    (outcome, detail.into(), Some(remedy.into()))
}
