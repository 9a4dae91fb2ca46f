//! Asking how the commits that ended as `Unknown` really ended.

use kairos_core::client::{Failure, Handle, Mode, Receipt};
use kairos_core::types::SECOND;
use rand::Rng;

use super::{Goal, Task, Workload};
use crate::chaos::report::Report;
use crate::chaos::shape::{pick, span};
use crate::history::Outcome;
use crate::world::World;

/// Longer than a home keeps every decision.
const DELAY_MAX_NS: u64 = 8 * SECOND;

/// A commit whose outcome its client did not hear.
pub(super) struct Doubt {
    /// Its place among the observations.
    number: usize,
    receipt: Receipt,
    is_inconsistent: bool,
    /// How many more answers are wanted, from when on, and by whom unless anyone may ask.
    pub asks: u8,
    due_ns: u64,
    asker: Option<usize>,
}

pub(super) struct Inquiry {
    pub handle: Handle,
    doubt: usize,
    pub spans_restore: bool,
}

impl Workload {
    /// Keeps the receipt of the transaction that will be recorded next.
    pub(super) fn keep_receipt(
        &mut self,
        world: &mut World,
        client: usize,
        receipt: Receipt,
        is_inconsistent: bool,
    ) {
        let delay_ns = pick(&mut world.rng, &[0, DELAY_MAX_NS]);
        self.doubts.push(Doubt {
            number: self.observations.len(),
            receipt,
            is_inconsistent,
            asks: pick(&mut world.rng, &[0, 1, 2]),
            due_ns: world.now_ns() + span(&mut world.rng, delay_ns),
            asker: world.rng.random_bool(0.5).then_some(client),
        });
    }

    /// Starts an inquiry, if one is due. An auditor makes all that are left.
    pub(super) fn begin_inquiry(&mut self, world: &mut World, at: usize) -> bool {
        let (client, now_ns) = (self.lanes[at].client, world.now_ns());
        let is_due = |doubt: &Doubt| match self.goal {
            Goal::Churn => doubt.due_ns <= now_ns && doubt.asker.is_none_or(|its| its == client),
            goal => goal == Goal::Audit,
        };
        let Some(place) = (self.doubts.iter()).position(|doubt| doubt.asks > 0 && is_due(doubt))
        else {
            return false;
        };
        let doubt = &mut self.doubts[place];
        doubt.asks -= 1;
        (doubt.due_ns, doubt.asker) = (now_ns + span(&mut world.rng, DELAY_MAX_NS), None);
        let handle = world.with_client(client, |client| {
            let handle = client.begin(Mode::Plain);
            client.inquire(handle, doubt.receipt);
            handle
        });
        self.lanes[at].task = Some(Task::Inquiry(Inquiry {
            handle,
            doubt: place,
            spans_restore: false,
        }));
        true
    }

    pub(super) fn poll_inquiry(
        &mut self,
        world: &mut World,
        at: usize,
        inquiry: Inquiry,
        report: &mut Report,
    ) {
        let Some(result) = world.client(self.lanes[at].client).poll(inquiry.handle) else {
            self.lanes[at].task = Some(Task::Inquiry(inquiry));
            return;
        };
        let doubt = &mut self.doubts[inquiry.doubt];
        let number = doubt.number;
        world.trace(format_args!("an inquiry about T{number} gives {result:?}"));
        match result {
            // The answer may come from the past that has been undone.
            _ if inquiry.spans_restore => doubt.asks += 1,
            Err(Failure::Unavailable(_)) => doubt.asks += 1,
            Ok(_) => self.settle(world, inquiry.doubt, Outcome::Committed, report),
            Err(Failure::Aborted) => self.settle(world, inquiry.doubt, Outcome::Aborted, report),
            Err(Failure::Forgotten(_)) if self.shape.forgets_commits() => {
                world.count("inquiries_too_late");
            }
            Err(failure) => report.violate(format!(
                "an inquiry about T{number} ended in {failure:?} without cause"
            )),
        }
        self.close(world, at, inquiry.handle);
    }

    /// The first answer becomes the transaction's outcome, and binds the later ones.
    fn settle(&mut self, world: &mut World, doubt: usize, answer: Outcome, report: &mut Report) {
        let doubt = &self.doubts[doubt];
        let (number, observation) = (doubt.number, &mut self.observations[doubt.number]);
        let has_committed = answer == Outcome::Committed;
        world.count(match has_committed {
            true => "inquiries_committed",
            false => "inquiries_aborted",
        });
        if observation.txn.outcome == Outcome::Unknown {
            observation.gave_up_ns.get_or_insert(observation.txn.end_ns);
            (observation.txn.outcome, observation.txn.end_ns) = (answer, world.now_ns());
            if has_committed {
                observation.ts = Some(doubt.receipt.txn.ts);
                observation.end_after(doubt.receipt.txn.ts);
            }
        }
        let txn = &observation.txn;
        if txn.outcome != answer {
            report.violate(format!("T{number} was later said to be {answer:?}: {txn}"));
        } else if has_committed && doubt.is_inconsistent {
            report.violate(format!("a commit saw part of another: {txn}"));
        }
    }
}
