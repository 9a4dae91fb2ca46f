//! The settings of a measurement.

use std::time::Duration;

use crate::workload::Workload;

/// One measurement.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The keys, which must have been [loaded](crate::Testbed::load). Its mix is not used.
    pub workload: Workload,
    /// How often each step is timed.
    pub samples: u64,
    /// How long one step may take, if that ends it sooner.
    pub duration: Duration,
    /// The bound of the bounded-staleness transactions.
    pub staleness: Duration,
    /// Decides the keys.
    pub seed: u64,
}
