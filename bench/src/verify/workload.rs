//! The threads that run list-append transactions, and the record of what they saw.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use kairos_client::{Builder, Client, Error};
use kairos_sim::history::{History, Outcome, Transaction};
use rand::Rng;

use super::doubts::{Doubts, abort};
use super::keys::Keys;
use super::lists::{Access, Lists, Run};
use super::plan::{Plan, STALL_TIMEOUT};
use super::report::{AUDITOR, Observations};
use super::styles::Style;

const THREADS_PER_CLIENT: u32 = 2;
const STALENESS: Duration = Duration::from_millis(50);
/// Threads wake together this often, so that even a light load is concurrent.
const BEAT_NS: u64 = 20_000_000;
/// The least time between two scans, and between two large commits.
const RATION_NS: u64 = 200_000_000;

/// The second of every four clients gives up sooner than a failover ends. It leaves commits
/// unfinished and outcomes unknown.
pub(super) fn settings(client: u32) -> Builder {
    match client % 4 {
        1 => Client::builder().timeout(Duration::from_millis(100)),
        _ => Client::builder(),
    }
}

/// Keeps something costly to one thread at a time, and to a small part of the time.
#[derive(Default)]
struct Ration {
    due_ns: AtomicU64,
}

impl Ration {
    fn take(&self, now_ns: u64) -> bool {
        let take = |due_ns| (due_ns <= now_ns).then_some(u64::MAX);
        self.due_ns.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// One that did not commit rests less, or a few faults could keep a short run from having any.
    fn give_back(&self, start_ns: u64, end_ns: u64, has_committed: bool) {
        let factor = if has_committed { 9 } else { 1 };
        let rest_ns = (factor * (end_ns - start_ns)).max(RATION_NS);
        self.due_ns.store(end_ns + rest_ns, Relaxed);
    }
}

/// What the threads of a run share.
pub(super) struct Load<'a> {
    pub lists: Lists<'a>,
    doubts: Doubts,
    /// The one clock of the history.
    origin: Instant,
    /// The mean time between one thread's transactions.
    pace_ns: u64,
    /// Commits that appended.
    writes: AtomicU64,
    unpaced: AtomicBool,
    over: AtomicBool,
    scan_ration: Ration,
    large_ration: Ration,
    snapshots: AtomicU64,
    lost_snapshots: AtomicU64,
    scans: AtomicU64,
    large_commits: AtomicU64,
}

impl<'a> Load<'a> {
    pub fn new(keys: &'a Keys, plan: &Plan<'_>) -> Self {
        let threads = u64::from(plan.clients * THREADS_PER_CLIENT);
        Self {
            lists: Lists::new(keys),
            doubts: Doubts::default(),
            origin: Instant::now(),
            pace_ns: threads * 1_000_000_000 / plan.rate.max(1),
            writes: AtomicU64::new(0),
            unpaced: AtomicBool::new(false),
            over: AtomicBool::new(false),
            scan_ration: Ration::default(),
            large_ration: Ration::default(),
            snapshots: AtomicU64::new(0),
            lost_snapshots: AtomicU64::new(0),
            scans: AtomicU64::new(0),
            large_commits: AtomicU64::new(0),
        }
    }

    /// Keeps the clients busy for as long as `body` runs.
    pub fn during(&self, clients: &[Client], body: impl FnOnce() -> Result<(), String>) -> History {
        /// Ends the threads even if `body` panics.
        struct Ender<'a>(&'a AtomicBool);
        impl Drop for Ender<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let transactions = thread::scope(|scope| {
            let ender = Ender(&self.over);
            let threads: Vec<_> = (clients.iter().zip(0..))
                .flat_map(|client| [client; THREADS_PER_CLIENT as usize])
                .map(|(client, number)| scope.spawn(move || self.work(client, number)))
                .collect();
            self.attempt(|| body().and_then(|()| self.await_writes(1)));
            drop(ender);
            let records = threads.into_iter().map(|thread| thread.join());
            (records.flat_map(|record| record.expect("a client panicked"))).collect()
        });
        History { transactions }
    }

    /// Runs `strike` while the clients go at full speed, so that it meets commits in flight.
    pub fn at_full_speed<T>(&self, strike: impl FnOnce() -> T) -> Result<T, String> {
        self.unpaced.store(true, Relaxed);
        let result = self.await_writes(50).map(|()| strike());
        self.unpaced.store(false, Relaxed);
        result
    }

    /// Waits until `count` more appends have committed.
    pub fn await_writes(&self, count: u64) -> Result<(), String> {
        let (goal, start) = (self.writes.load(Relaxed) + count, Instant::now());
        while self.writes.load(Relaxed) < goal {
            if start.elapsed() > STALL_TIMEOUT {
                return Err(format!(
                    "{count} writes did not commit in {STALL_TIMEOUT:?}"
                ));
            }
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Runs a step, and keeps its failure for the verdict.
    pub fn attempt(&self, step: impl FnOnce() -> Result<(), String>) {
        step().unwrap_or_else(|trouble| self.lists.complain(trouble));
    }

    /// Adds the transactions of unknown outcome to `history`, as `client` now finds them to have
    /// ended, and what has been counted to `seen`.
    pub fn conclude(&self, client: &Client, history: &mut History, seen: &mut Observations) {
        for mut record in self.doubts.settle(client, &self.lists) {
            seen.settled_commits += u64::from(record.outcome == Outcome::Committed);
            seen.settled_aborts += u64::from(record.outcome == Outcome::Aborted);
            record.end_ns = self.now_ns();
            history.transactions.push(record);
        }
        seen.snapshots = self.snapshots.load(Relaxed);
        seen.lost_snapshots = self.lost_snapshots.load(Relaxed);
        seen.scans = self.scans.load(Relaxed);
        seen.large_commits = self.large_commits.load(Relaxed);
    }

    fn now_ns(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    fn work(&self, client: &Client, number: u32) -> Vec<Transaction> {
        let (mut records, mut rng) = (Vec::new(), rand::rng());
        let relaxed = [
            client.with_staleness(STALENESS),
            client.with_loose_staleness(STALENESS),
        ];
        let mut due_ns = self.now_ns();
        while !self.over.load(Relaxed) {
            let now_ns = self.now_ns();
            if now_ns < due_ns && !self.unpaced.load(Relaxed) {
                thread::sleep(Duration::from_nanos(BEAT_NS - now_ns % BEAT_NS));
                continue;
            }
            // Time lost to a stall is not made up for, nor a burst paid back.
            due_ns = due_ns.clamp(now_ns.saturating_sub(2 * BEAT_NS), now_ns) + self.pace_ns;
            let writing = rng.random_bool(0.5);
            let accesses = self.lists.choose(&mut rng, writing);
            let (client, style) = match (writing, rng.random_range(0..20)) {
                (true, 0) if self.large_ration.take(now_ns) => (client, Style::Large),
                (false, 0) if self.scan_ration.take(now_ns) => (client, Style::Scan),
                (_, 1..3) => (client, Style::Closure),
                (false, 3..5) => (client, Style::Snapshot),
                (false, 5..13) => (&relaxed[rng.random_range(0..2)], Style::Plain),
                (false, 13..17) => (client, Style::Early),
                _ => (client, Style::Plain),
            };
            let runs = self.transact(client, number, &accesses, style);
            let has_committed = runs.iter().any(|run| run.outcome == Outcome::Committed);
            records.extend(runs);
            match style {
                Style::Large => self
                    .large_ration
                    .give_back(now_ns, self.now_ns(), has_committed),
                Style::Scan => self
                    .scan_ration
                    .give_back(now_ns, self.now_ns(), has_committed),
                _ => {}
            }
        }
        records
    }

    /// Returns a record of each run, apart from one that is left in doubt.
    fn transact(
        &self,
        client: &Client,
        number: u32,
        accesses: &[Access],
        style: Style,
    ) -> Vec<Transaction> {
        let (start_ns, mut runs) = (self.now_ns(), Vec::new());
        let was_strict = client.info().strict;
        let result = style.execute(&self.lists, client, accesses, &mut runs);
        let end_ns = self.now_ns();
        let is_strict = || was_strict && client.info().strict;
        let record = |run: Run, outcome, real_time| Transaction {
            client: number,
            start_ns,
            end_ns,
            outcome,
            real_time,
            ops: run.ops,
        };
        let aborted = |run| abort(record(run, Outcome::Aborted, false));
        let last = runs.pop().unwrap_or_default();
        let mut records: Vec<_> = runs.into_iter().map(aborted).collect();
        match result {
            Ok(commit) => {
                self.lists.check_commit(&last);
                self.count_commit(accesses, style);
                let real_time = commit.map_or_else(is_strict, |commit| commit.strict);
                records.push(record(last, Outcome::Committed, real_time));
            }
            Err(error @ Error::Unknown(_)) => {
                let doubted = record(last, Outcome::Unknown, is_strict());
                self.doubts.add(client, &error, doubted);
            }
            Err(error) => {
                match error {
                    Error::Conflict | Error::Unavailable(_) => {}
                    Error::SnapshotLost(_) => _ = self.lost_snapshots.fetch_add(1, Relaxed),
                    _ => self
                        .lists
                        .complain(format!("a transaction failed: {error}")),
                }
                records.push(aborted(last));
            }
        }
        records
    }

    fn count_commit(&self, accesses: &[Access], style: Style) {
        let counters = [
            (&self.writes, accesses.iter().any(|access| access.append)),
            (&self.snapshots, style == Style::Snapshot),
            (&self.scans, style == Style::Scan),
            (&self.large_commits, style == Style::Large),
        ];
        for (counter, _) in counters.into_iter().filter(|&(_, applies)| applies) {
            counter.fetch_add(1, Relaxed);
        }
    }

    /// Reads every list twice, so that each part of a transaction is also read after the others.
    pub fn read_everything(&self, client: &Client, history: &mut History) -> Result<(), String> {
        for mirror in [false, true] {
            let all: Vec<_> = (0..self.lists.count())
                .map(|list| Access::read(list, mirror))
                .collect();
            for batch in all.chunks(32) {
                let start = Instant::now();
                let mut record = loop {
                    match self.transact(client, AUDITOR, batch, Style::Plain).pop() {
                        Some(record) if record.outcome == Outcome::Committed => break record,
                        _ if start.elapsed() < STALL_TIMEOUT => {
                            thread::sleep(Duration::from_millis(5))
                        }
                        _ => {
                            return Err(format!(
                                "the final read did not commit in {STALL_TIMEOUT:?}"
                            ));
                        }
                    }
                };
                // With no writer left, a validated read sees every commit, whatever the clocks do.
                record.real_time = true;
                history.transactions.push(record);
            }
        }
        Ok(())
    }
}
