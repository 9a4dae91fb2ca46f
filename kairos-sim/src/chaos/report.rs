//! The outcome of runs.

use std::collections::BTreeMap;

/// What came of one run, or of several.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The seeds that were run.
    pub runs: u64,
    /// The transactions that committed.
    pub commits: u64,
    /// What went wrong. Each begins with its seed.
    pub violations: Vec<String>,
    /// How often each fault was injected, and each path of interest taken.
    pub counts: BTreeMap<&'static str, u64>,
    /// How often each rare branch of the protocol was taken. One that never was has a zero.
    pub branches: BTreeMap<&'static str, u64>,
}

impl Report {
    /// Adds another report to this one.
    pub fn merge(&mut self, other: Self) {
        self.runs += other.runs;
        self.commits += other.commits;
        self.violations.extend(other.violations);
        for (name, count) in other.counts {
            *self.counts.entry(name).or_default() += count;
        }
        for (name, count) in other.branches {
            *self.branches.entry(name).or_default() += count;
        }
    }

    pub(super) fn violate(&mut self, what: String) {
        self.violations.push(what);
    }
}
