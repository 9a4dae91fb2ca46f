//! A lane's explicit snapshots: pinning one, reading and scanning it, and judging how it ends.

use kairos_core::client::{Bookmark, Commit, Coordinator, Failure, Handle, Mode};
use kairos_core::limits::PIN_LEASE_NS;
use rand::Rng;

use super::{Goal, Task, Workload};
use crate::chaos::observation::Observation;
use crate::chaos::plan::{self, Access};
use crate::chaos::report::Report;
use crate::chaos::shape::{pick, span};
use crate::chaos::view::{Listing, View};
use crate::history::Outcome;
use crate::world::{Clock, Host, World};

/// After so many steps, the application no longer thinks for long. A scan may take thousands.
const SLOW_STEPS_MAX: usize = 8;

enum Step {
    Pinning,
    Reading(Vec<Vec<u8>>),
    Scanning,
    Thinking,
    Committing,
}

pub(super) struct Snapshot {
    pub handle: Handle,
    step: Step,
    steps: usize,
    /// The reads and the scans that are yet to be made, the last first.
    accesses: Vec<Access>,
    listings: Vec<Listing>,
    bookmark: Bookmark,
    view: View,
    /// Its timestamp, and whether that allowed for the clock's error.
    instant: Option<Commit>,
    /// The client's clock and its count of changes, at the start.
    clock: (Clock, u64),
    /// The count of [`histories_emptied`] at the start.
    emptied: u64,
    /// That of its client's [`fresh_starts`].
    fresh_starts: u64,
    /// Whether it may have begun without a word from some shard.
    began_late: bool,
    pub spans_restore: bool,
    observation: Observation,
}

/// A replica loses its history when it restarts or is rebuilt.
fn histories_emptied(world: &World) -> u64 {
    world.counted("restarts") + world.counted("snapshots_installed")
}

fn fresh_starts(world: &World, client: usize) -> u64 {
    let mut counts = world.client(client).coverage().counts();
    counts
        .find(|&(name, _)| name == "started_afresh")
        .map_or(0, |(_, count)| count)
}

impl Snapshot {
    /// Takes what the step that has just succeeded has shown.
    fn learn(&mut self, client: &Coordinator) -> Result<(), String> {
        match std::mem::replace(&mut self.step, Step::Thinking) {
            Step::Reading(keys) => keys.iter().try_for_each(|key| {
                let value = client.value(self.handle, key);
                self.view.note_read(key, value.map(|value| &value[..]))
            }),
            Step::Scanning => {
                let (page, next) = client.page(self.handle);
                let listing = self.listings.last_mut().expect("it is being scanned");
                self.bookmark = next.unwrap_or_default();
                (page.iter())
                    .try_for_each(|w| self.view.note_listed(listing, w.key(), w.value()))?;
                let ended = self.listings.pop_if(|_| next.is_none());
                ended.map_or(Ok(()), |listing| self.view.end_listing(listing))
            }
            Step::Pinning | Step::Thinking | Step::Committing => Ok(()),
        }
    }
}

impl Workload {
    pub(super) fn begin_snapshot(&mut self, world: &mut World, at: usize) {
        let (client, first_list) = (self.lanes[at].client, self.first_list());
        let rng = &mut world.rng;
        let scans = rng
            .random_bool(self.shape.mix.scans)
            .then(|| pick(rng, &[1, 1, 2]));
        let listings = (0..scans.unwrap_or(0))
            .map(|_| Listing::new(plan::prefix(&self.shape, rng, first_list), rng.random()))
            .collect();
        let accesses = plan::reads(&self.shape, rng, first_list);
        let handle = world.with_client(client, |client| {
            let handle = client.begin(Mode::Snapshot);
            client.pin(handle);
            handle
        });
        self.lanes[at].task = Some(Task::Snapshot(Box::new(Snapshot {
            handle,
            step: Step::Pinning,
            steps: 0,
            accesses,
            listings,
            bookmark: Bookmark::default(),
            view: View::default(),
            instant: None,
            clock: (
                *world.clock(Host::Client(client)),
                self.clock_changes[client],
            ),
            emptied: histories_emptied(world),
            fresh_starts: fresh_starts(world, client),
            began_late: false,
            spans_restore: false,
            observation: Observation {
                application: self.lanes[at].application,
                commit_ns: Some(world.now_ns()),
                ..Observation::new(client, world.now_ns())
            },
        })));
        if self.chance(world, self.shape.mix.cancelled) {
            let delay_ns = span(&mut world.rng, 8 * self.shape.burst_ns);
            self.set_alarm(world, at, delay_ns >> 4, true);
        }
    }

    /// Starts the next step. Reads may come between the pages of a scan.
    pub(super) fn proceed_in_snapshot(
        &mut self,
        world: &mut World,
        at: usize,
        mut open: Box<Snapshot>,
        report: &mut Report,
    ) {
        // A scan of tiny pages could outlast the time for the recovery.
        if self.goal != Goal::Churn {
            return self.end_snapshot(world, at, *open, None, report);
        }
        let (client, txn, left) = (self.lanes[at].client, open.handle, open.accesses.len());
        let listing = (open.listings.last()).filter(|_| left == 0 || world.rng.random_bool(0.7));
        if let Some(listing) = listing {
            open.step = Step::Scanning;
            world.with_client(client, |client| {
                client.scan(txn, &listing.prefix, listing.with_values, open.bookmark);
            });
        } else if left > 0 {
            let batch = open.accesses.drain(world.rng.random_range(0..left)..);
            let keys = Vec::from_iter(batch.flat_map(Access::keys_to_read));
            let read = world.with_client(client, |client| client.read(txn, &keys));
            read.expect("within the limits");
            open.step = Step::Reading(keys);
        } else {
            open.step = Step::Committing;
            world.with_client(client, |client| client.commit(txn));
        }
        self.poll_snapshot(world, at, open, report);
    }

    pub(super) fn poll_snapshot(
        &mut self,
        world: &mut World,
        at: usize,
        mut open: Box<Snapshot>,
        report: &mut Report,
    ) {
        let client = world.client(self.lanes[at].client);
        match (&open.step, client.poll(open.handle)) {
            (Step::Thinking, _) | (_, None) => {}
            (Step::Committing, result) | (_, result @ Some(Err(_))) => {
                return self.end_snapshot(world, at, *open, result, report);
            }
            (step, Some(Ok(_))) => {
                if let Step::Pinning = step {
                    let took_ns = world.now_ns() - open.observation.txn.start_ns;
                    open.began_late = took_ns >= self.lanes[at].timeout_ns / 2;
                }
                open.instant = client.pinned_instant(open.handle).or(open.instant);
                let scans = open.listings.len();
                if let Err(what) = open.learn(client) {
                    report.violate(format!("a snapshot {what}: {}", open.observation.txn));
                }
                if open.listings.len() < scans {
                    world.count("scans_completed");
                }
                open.steps += 1;
                let think_ns = match open.steps <= SLOW_STEPS_MAX {
                    true if world.rng.random_bool(0.2) => span(&mut world.rng, self.shape.burst_ns),
                    true => self.think_ns(world, at),
                    false => 0,
                };
                self.set_alarm(world, at, think_ns, false);
            }
        }
        self.lanes[at].task = Some(Task::Snapshot(open));
    }

    /// Ends a snapshot with its `result`, or with none drops it.
    pub(super) fn end_snapshot(
        &mut self,
        world: &mut World,
        at: usize,
        open: Snapshot,
        result: Option<Result<Commit, Failure>>,
        report: &mut Report,
    ) {
        let handle = open.handle;
        self.note_snapshot(world, open, result, report);
        self.close(world, at, handle);
    }

    /// What it has read counts as committed, however it ends.
    pub(super) fn note_snapshot(
        &mut self,
        world: &mut World,
        mut open: Snapshot,
        result: Option<Result<Commit, Failure>>,
        report: &mut Report,
    ) {
        world.count(match result {
            None => "snapshots_dropped",
            Some(Ok(_)) => "snapshots_committed",
            Some(Err(Failure::SnapshotLost(_))) => "snapshots_lost",
            Some(Err(_)) => "snapshots_unavailable",
        });
        let explained = match result {
            Some(Err(failure)) if !self.may_fail(world, &open, failure) => {
                Err(format!("ended in {failure:?} without cause"))
            }
            _ => {
                let list_count = self.first_list() + self.shape.lists;
                (open.view).explain(&self.shape, list_count, &mut open.observation)
            }
        };
        let mut observation = open.observation;
        (observation.txn.end_ns, observation.was_answered) = (world.now_ns(), true);
        let has_read = !(observation.txn.ops.is_empty() && observation.registers.is_empty());
        let commit = result.and_then(Result::ok);
        if let Some(Commit { ts, strict }) = commit.or(open.instant.filter(|_| has_read)) {
            let (clock, changes) = open.clock;
            let client = observation.txn.client as usize;
            let held = clock.holds() && changes == self.clock_changes[client];
            (observation.txn.outcome, observation.ts) = (Outcome::Committed, Some(ts));
            observation.txn.real_time = strict && held;
            if commit.is_none() {
                observation.end_after(ts);
            }
        }
        report.commits += u64::from(commit.is_some());
        if let Err(what) = explained {
            report.violate(format!("a snapshot {what}: {}", observation.txn));
        }
        if open.spans_restore {
            observation.void(Outcome::Unknown);
        }
        self.record(world, observation, result);
    }

    /// Whether the run has given a snapshot cause to fail in this way.
    fn may_fail(&self, world: &World, open: &Snapshot, failure: Failure) -> bool {
        match failure {
            Failure::Unavailable(_) => true,
            // A client that hears from no site that it trusts cannot rule a restore out.
            Failure::SnapshotLost(None) => {
                fresh_starts(world, open.observation.txn.client as usize) > open.fresh_starts
            }
            Failure::SnapshotLost(Some(_)) => {
                self.shape.setup.server.history_bytes.is_some()
                    || histories_emptied(world) > open.emptied
                    || open.began_late
                    // A lease ends when its renewals are lost, or the cluster's time leaps.
                    || world.now_ns() >= open.observation.txn.start_ns + PIN_LEASE_NS
                    || !self.clocks_are_sound
            }
            _ => false,
        }
    }
}
