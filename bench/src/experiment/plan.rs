//! Which experiments to run, and where.

use super::catalog::Experiment;
use super::live::Live;
use super::simulated::Simulation;
use crate::workload::Workload;

/// The paper's cache holds this share of the keys.
pub(super) const CACHE_SHARE: f64 = 0.001;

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
