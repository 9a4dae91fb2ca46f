//! What a node says of itself.

use std::iter::Sum;
use std::ops::{Add, Sub};

use kairos_core::limits::CLOCK_ERROR_MAX_NS;
use kairos_core::server;
use kairos_core::types::{MILLISECOND, SiteId};
use kairos_ptp::{Clock, Reference};
use kairos_rdma::Counters;
use serde::{Deserialize, Serialize};

use crate::Description;

/// The state of one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Who it is.
    pub description: Description,
    /// Its process, on its own host.
    pub pid: u32,
    /// Its clock.
    pub clock: ClockStatus,
    /// The workers that answered. There are none until it has joined a cluster.
    pub workers: Vec<WorkerStatus>,
}

impl NodeStatus {
    /// The answer to [`Question::Status`](crate::Question::Status).
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every field is plain data")
    }
}

/// The state of a clock.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClockStatus {
    /// `system`, a device or an interface.
    pub source: String,
    /// The bound on its error, if there is one.
    pub error_ns: Option<u64>,
    /// Whether it is trusted and has a bound.
    pub synchronized: bool,
    /// Where the bound comes from, or why there is none.
    pub reason: String,
    /// What the bound is relative to.
    pub reference: Reference,
}

impl ClockStatus {
    /// Whether its bound is one that commits wait out.
    pub fn allows_strict(&self) -> bool {
        self.error_ns.is_some_and(|ns| ns <= CLOCK_ERROR_MAX_NS)
    }

    /// Why it has no such bound.
    pub(crate) fn why_not_strict(&self) -> Option<String> {
        let fault = match self.error_ns {
            _ if self.allows_strict() => return None,
            Some(_) => format!("a bound over {} ms", CLOCK_ERROR_MAX_NS / MILLISECOND),
            None => "no error bound".into(),
        };
        Some(format!("the clock has {fault} ({})", self.reason))
    }

    /// The state of `clock` now.
    pub fn of(clock: &Clock) -> Self {
        let status = clock.status();
        Self {
            source: status.source.to_string(),
            error_ns: status.error_ns,
            synchronized: status.synchronized,
            reason: status.reason,
            reference: status.reference,
        }
    }
}

/// The state of one worker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerStatus {
    /// Its roles.
    pub server: server::Status,
    /// The core that it is pinned to.
    pub core: Option<usize>,
    /// Its open links.
    pub links: Vec<LinkStatus>,
    /// Its work on the fabric.
    pub ops: Ops,
}

/// One open link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The worker at the other end, or `None` for a client.
    pub site: Option<SiteId>,
    /// `verbs`, `shm` or `tcp`.
    pub fabric: String,
    /// The RDMA device, on verbs.
    pub device: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Counters")]
struct CountersFields {
    reads: u64,
    writes: u64,
    sends: u64,
    doorbells: u64,
    completions: u64,
    bytes_sent: u64,
    bytes_read: u64,
}

/// Fabric operations, in a form that can be sent and printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ops(#[serde(with = "CountersFields")] pub Counters);

impl Add for Ops {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Ops {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Sum for Ops {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}
