//! A lane's ordinary transactions, from their plans to their commits.

use kairos_core::client::{Handle, Mode};
use rand::Rng;

use super::{Goal, Task, Workload};
use crate::chaos::observation::Observation;
use crate::chaos::plan::{self, Access, Flaw};
use crate::chaos::registers::RegisterOp;
use crate::chaos::report::Report;
use crate::chaos::shape::span;
use crate::history::{Op, Outcome};
use crate::world::{Clock, Host, World};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// Fetching keys, or getting ready for a rerun.
    Waiting,
    Thinking,
    Committing,
}

pub(super) struct Plan {
    pub accesses: Vec<Access>,
    pub mode: Mode,
    /// Whether it runs again after every conflict, as `transact` does.
    pub persists: bool,
}

/// One run of a transaction.
pub(super) struct Open {
    pub handle: Handle,
    pub stage: Stage,
    pub plan: Plan,
    /// How many of its accesses have been fetched, or are being.
    fetched: usize,
    /// The client's clock and its count of changes, no later than when the run was dated.
    pub clock: (Clock, u64),
    pub is_inconsistent: bool,
    /// Whether it committed on the strength of its bound on staleness.
    pub is_local: bool,
    /// Whether the cluster was restored while it was committing.
    pub spans_restore: bool,
    pub observation: Observation,
}

impl Workload {
    pub(super) fn plan(&self, world: &mut World, at: usize) -> Plan {
        let (shape, first_list, rng) = (&self.shape, self.first_list(), &mut world.rng);
        let role = self.lanes[at].contender.as_ref().map(|lane| lane.role);
        let (accesses, mode) = match (role, self.goal) {
            (Some(role), _) => role.plan(shape, rng, first_list),
            (_, Goal::Churn) if rng.random_bool(shape.mix.lone) => {
                let list = (first_list + shape.lists - 1) / 4 * 4;
                (vec![plan::lone_read(rng, list)], Mode::Early)
            }
            (_, Goal::Churn) => (plan::random(shape, rng, first_list), shape.mode(rng)),
            (_, Goal::Audit) => (plan::audit(shape, first_list), Mode::Plain),
            _ => {
                let list = first_list + rng.random_range(0..shape.lists);
                let other = first_list + rng.random_range(0..shape.lists);
                let lists = [list].into_iter().chain((other != list).then_some(other));
                (
                    lists.map(|list| Access::Append { list }).collect(),
                    Mode::Plain,
                )
            }
        };
        Plan {
            accesses,
            mode,
            persists: self.goal != Goal::Churn || rng.random_bool(shape.mix.persistent),
        }
    }

    /// Opens a transaction, or reruns one that has met a conflict.
    pub(super) fn begin(
        &mut self,
        world: &mut World,
        at: usize,
        plan: Plan,
        rerun: Option<Handle>,
    ) {
        let client = self.lanes[at].client;
        let handle = world.with_client(client, |client| {
            (rerun.inspect(|&txn| client.rerun(txn))).unwrap_or_else(|| client.begin(plan.mode))
        });
        let pauses = world.client(client).poll(handle).is_none();
        if let Some(contender) = &mut self.lanes[at].contender {
            contender.since_ns.get_or_insert(world.now_ns());
        }
        self.lanes[at].task = Some(Task::Transaction(Box::new(Open {
            handle,
            stage: if pauses {
                Stage::Waiting
            } else {
                Stage::Thinking
            },
            fetched: 0,
            clock: (
                *world.clock(Host::Client(client)),
                self.clock_changes[client],
            ),
            is_inconsistent: false,
            is_local: false,
            spans_restore: false,
            observation: Observation {
                application: self.lanes[at].application,
                is_loose: matches!(plan.mode, Mode::LooselyStale(_)),
                ..Observation::new(client, world.now_ns())
            },
            plan,
        })));
        if !pauses {
            self.set_alarm(world, at, 0, false);
        }
        if self.chance(world, self.shape.mix.cancelled) {
            let delay_ns = span(&mut world.rng, 32 * self.shape.calm.latency_ns);
            self.set_alarm(world, at, delay_ns, true);
        }
    }

    /// Starts the next step: fetching some more keys, or else the commit.
    pub(super) fn proceed(
        &mut self,
        world: &mut World,
        at: usize,
        mut open: Box<Open>,
        report: &mut Report,
    ) {
        let only_verifies = self.chance(world, self.shape.mix.verified);
        let (client, txn, is_slow) = (self.lanes[at].client, open.handle, self.lanes[at].is_slow());
        let clock = (
            *world.clock(Host::Client(client)),
            self.clock_changes[client],
        );
        if let rest @ [_, ..] = &open.plan.accesses[open.fetched..] {
            let most = if is_slow { 1 } else { rest.len() };
            let batch = &rest[..world.rng.random_range(1..=2 * rest.len()).min(most)];
            (open.stage, open.fetched) = (Stage::Waiting, open.fetched + batch.len());
            let keys = batch.iter().flat_map(|access| access.keys_to_read());
            let read = world.with_client(client, |client| client.read(txn, keys));
            self.lanes[at].task = Some(Task::Transaction(open));
            return read.expect("within the limits");
        }
        open.stage = Stage::Committing;
        let (observation, large) = (&mut open.observation, self.shape.large_values);
        (observation.commit_ns, observation.txn.outcome) = (Some(world.now_ns()), Outcome::Unknown);
        // The application may commit long after the client last read its clock.
        let coordinator = world.client_mut(client);
        let perform = |&access| {
            plan::perform(
                access,
                (coordinator, txn),
                large,
                &mut self.numbers,
                observation,
            )
        };
        let flaw = open.plan.accesses.iter().filter_map(perform).max();
        let before = coordinator.stats();
        if only_verifies {
            world.with_client(client, |client| client.verify(txn));
        } else if coordinator.commit_at_once(txn).is_none() {
            world.with_client(client, |client| client.commit(txn));
        }
        let after = world.client(client).stats();
        open.is_local = after.local_commits > before.local_commits;
        if after.commits > before.commits && !open.is_local {
            // On an early validation or a snapshot, it is ordered at its reads, which a restore
            // since then has undone.
            if matches!(open.plan.mode, Mode::Early | Mode::Guess(_)) {
                world.count("commits_validated_early");
            }
            open.spans_restore |= !world.has_met_present_timeline(client);
        } else {
            open.clock = clock;
        }
        if only_verifies {
            (observation.txn.ops).retain(|op| matches!(op, Op::Read { .. }));
            (observation.registers).retain(|op| matches!(op, RegisterOp::Get(..)));
        }
        open.is_inconsistent = flaw.is_some();
        if flaw == Some(Flaw::Torn) {
            report.violate(format!(
                "a value was read torn or foreign: {}",
                observation.txn
            ));
        }
        self.poll(world, at, open, report);
    }

    pub(super) fn poll(
        &mut self,
        world: &mut World,
        at: usize,
        mut open: Box<Open>,
        report: &mut Report,
    ) {
        match (
            open.stage,
            world.client(self.lanes[at].client).poll(open.handle),
        ) {
            (Stage::Thinking, _) | (_, None) => {}
            (Stage::Waiting, Some(Ok(_))) => {
                open.stage = Stage::Thinking;
                // A rerun that has waited for its turn starts at once.
                let is_prompt = open.fetched == 0 && self.goal != Goal::Churn;
                let think_ns = if is_prompt {
                    0
                } else {
                    self.think_ns(world, at)
                };
                self.set_alarm(world, at, think_ns, false);
            }
            (_, result) => return self.end(world, at, *open, result, report),
        }
        self.lanes[at].task = Some(Task::Transaction(open));
    }
}
