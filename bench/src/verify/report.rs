//! What a run found. As JSON, it is the output of `kairos bench verify`.

use std::time::Duration;

use kairos_client::Stats;
use kairos_host::Overview;
use kairos_sim::history::{self, History, Outcome};
use serde::{Serialize, Serializer};

use crate::Setting;

/// One fault can spoil every later read, so only this many violations are explained.
const EXPLAINED_MAX: usize = 20;
/// The client of the final reads. Real time binds those whatever the clocks do.
pub(super) const AUDITOR: u32 = u32::MAX;

/// Whether a history holds together.
#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    /// Transactions that committed.
    pub commits: usize,
    /// Those of them that real time binds.
    pub strict_commits: usize,
    /// Transactions that met a conflict or an unavailable shard.
    pub aborts: usize,
    /// Transactions whose outcome was never learned, even by their receipts.
    pub unknown: usize,
    /// Everything that went wrong. A run passes if this is empty.
    pub violations: Vec<String>,
}

impl Verdict {
    /// Checks `history`. `violations` are those known already.
    pub fn of(history: &History, mut violations: Vec<String>) -> Self {
        let found = history::check(history);
        violations.extend((found.iter().take(EXPLAINED_MAX)).map(|one| one.explain(history)));
        if found.len() > EXPLAINED_MAX {
            violations.push(format!("and {} more", found.len() - EXPLAINED_MAX));
        }
        let with = |outcome| (history.transactions.iter()).filter(move |t| t.outcome == outcome);
        let commits = with(Outcome::Committed).count();
        if commits == 0 {
            violations.push("nothing committed, so nothing was checked".into());
        }
        Self {
            commits,
            strict_commits: with(Outcome::Committed)
                .filter(|t| t.real_time && t.client != AUDITOR)
                .count(),
            aborts: with(Outcome::Aborted).count(),
            unknown: with(Outcome::Unknown).count(),
            violations,
        }
    }
}

/// What was measured during a run.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Observations {
    /// The cluster and the clients, at the start.
    #[serde(flatten)]
    pub setting: Setting,
    /// Reads served by a cache.
    pub cache_hits: u64,
    /// Bounded-staleness transactions that committed with no message.
    pub local_commits: u64,
    /// Snapshots that read some lists key by key.
    pub snapshots: u64,
    /// Snapshots that listed every key.
    pub scans: u64,
    /// Snapshots of either kind that the cluster lost.
    pub lost_snapshots: u64,
    /// Times that a transaction which kept losing reserved its keys.
    pub reservations: u64,
    /// Commits that were large enough to go in pieces.
    pub large_commits: u64,
    /// Unknown outcomes whose receipts showed a commit.
    pub settled_commits: u64,
    /// Unknown outcomes whose receipts showed an abort.
    pub settled_aborts: u64,
    /// Faults injected and recovered from.
    pub rounds: u32,
    /// Times that a shard was found in a new epoch: before and after each fault, and at the end.
    pub failovers: u32,
    /// Those of them whose former primary the run had left alone.
    pub unprovoked_failovers: u32,
    /// From killing a primary to the next commit on its shard.
    pub kill_gap: Gaps,
    /// From pausing a primary to the next commit on its shard.
    pub pause_gap: Gaps,
    /// From killing every node to the next commit on each shard.
    pub crash_gap: Gaps,
    /// From killing a client to the next commit on the keys that it left blocked.
    pub dead_client: Gaps,
}

impl Observations {
    pub(super) fn new(setting: Setting) -> Self {
        Self {
            setting,
            ..Self::default()
        }
    }

    pub(super) fn count_reads(&mut self, clients: impl Iterator<Item = Stats>) {
        for stats in clients {
            self.cache_hits += stats.hits;
            self.local_commits += stats.local_commits;
            self.reservations += stats.reservations;
        }
    }

    pub(super) fn count_failovers(
        &mut self,
        before: &Overview,
        after: &Overview,
        victims: &[&str],
    ) {
        for (before, after) in before.shards.iter().zip(&after.shards) {
            if after.epoch > before.epoch {
                let spared = (before.primary.as_deref()).is_some_and(|p| !victims.contains(&p));
                self.failovers += 1;
                self.unprovoked_failovers += u32::from(spared);
            }
        }
    }
}

/// Times without service. As JSON: `samples`, `median_ms` and `max_ms`, or null without a sample.
#[derive(Clone, Debug, Default)]
pub struct Gaps(Vec<Duration>);

impl Gaps {
    pub(super) fn extend(&mut self, gaps: impl IntoIterator<Item = Duration>) {
        self.0.extend(gaps);
        self.0.sort_unstable();
    }

    /// The number of samples, their median and their maximum.
    pub fn summary(&self) -> Option<(usize, Duration, Duration)> {
        let max = *self.0.last()?;
        Some((self.0.len(), self.0[self.0.len() / 2], max))
    }
}

impl Serialize for Gaps {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ms = |gap: Duration| gap.as_micros() as f64 / 1e3;
        let summary = self.summary().map(|(samples, median, max)| {
            serde_json::json!({ "samples": samples, "median_ms": ms(median), "max_ms": ms(max) })
        });
        summary.serialize(serializer)
    }
}
