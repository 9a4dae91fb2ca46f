//! Commits whose outcome the client did not hear, and telling homes about those that it did.
//!
//! A home keeps a commit until its client has acknowledged it. One acknowledgement covers all of an
//! identity's earlier attempts there. So a client that gives up on an attempt takes a new identity,
//! and never acknowledges that attempt.

use super::attempt::Attempt;
use super::txn::Phase;
use super::{Commit, Coordinator, Failure, Handle};
use crate::types::{IdSet, MILLISECOND, ShardId, TxnId};
use crate::wire::{Acknowledgement, Answer, Request};

/// What a client that exits has committed since its last acknowledgement stays unclaimed.
const ACKNOWLEDGE_EVERY_NS: u64 = 50 * MILLISECOND;

/// Names an attempt whose outcome is unknown, so that any client can ask about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The cluster in which it was made.
    pub incarnation: u64,
    /// The shard that was asked to decide.
    pub home: ShardId,
    /// The attempt.
    pub txn: TxnId,
}

/// The homes that have been sent decides which are not yet acknowledged.
#[derive(Default)]
pub(super) struct Unacknowledged {
    pub homes: IdSet,
    due_ns: u64,
}

impl Coordinator {
    /// The attempt that the last step gave up on, if it ended as [`Failure::Unknown`].
    pub fn receipt(&self, Handle(index): Handle) -> Option<Receipt> {
        let txn = &self.txns[index];
        let Some(Failure::Unknown(home)) = txn.failure else {
            return None;
        };
        Some(Receipt {
            incarnation: txn.attempt.incarnation,
            home,
            txn: txn.attempt.id,
        })
    }

    /// Starts a step that asks how an attempt ended, and aborts it unless it has committed. The
    /// step succeeds if it has.
    pub fn inquire(&mut self, Handle(index): Handle, receipt: Receipt) {
        if !self.txns[index].may_start_step() {
            return;
        }
        let layout = &self.sites.layout;
        if receipt.incarnation != layout.incarnation() || layout.shards().all(|s| s != receipt.home)
        {
            return self.finish(index, Some(Failure::Restarted));
        }
        let token = self.next_number(index);
        let txn = &mut self.txns[index];
        *txn.attempt = Attempt {
            home: Some(receipt.home),
            inquiry: receipt.txn,
            ..Attempt::default()
        };
        txn.attempt.id.attempt = token;
        self.start_timer(index);
        self.send_inquiry(index);
    }

    pub(super) fn send_inquiry(&mut self, index: usize) {
        self.enter(index, Phase::Inquiring);
        let attempt = &self.txns[index].attempt;
        let shard = attempt.home.unwrap_or_default();
        let request = Request::Inquire {
            shard,
            txn: attempt.inquiry,
            token: attempt.id.attempt,
        };
        if !(self.sites).send(self.now.monotonic_ns, self.sites.primary(shard), &request) {
            self.retry_soon(index);
        }
    }

    pub(super) fn handle_inquired(&mut self, index: usize, home: ShardId, answer: Answer) {
        let txn = &mut self.txns[index];
        match answer {
            Answer::Done => {
                let (ts, strict) = (txn.attempt.inquiry.ts, false);
                txn.commit = Commit { ts, strict };
                self.finish(index, None);
            }
            Answer::Mistimed(_) | Answer::Full | Answer::Crowded => {
                self.finish(index, Some(Failure::Aborted));
            }
            Answer::Forgotten => self.finish(index, Some(Failure::Forgotten(home))),
            Answer::Unavailable => self.retry_soon(index),
        }
    }

    /// Ends a commit whose decide is out and unanswered.
    pub(super) fn finish_unknown(&mut self, index: usize, home: ShardId) {
        self.acknowledge();
        self.config.identity = self.random();
        self.txns[index].attempt.incarnation = self.sites.layout.incarnation();
        self.finish(index, Some(Failure::Unknown(home)));
    }

    pub(super) fn acknowledge_if_due(&mut self) {
        if self.now.monotonic_ns >= self.unacknowledged.due_ns {
            self.acknowledge();
        }
        if !self.unacknowledged.homes.is_empty() {
            self.review_ns = self.review_ns.min(self.unacknowledged.due_ns);
        }
    }

    /// Tells the homes which outcomes the client has heard. A host calls this before it closes.
    pub fn acknowledge(&mut self) {
        let (homes, now_ns) = (
            std::mem::take(&mut self.unacknowledged.homes),
            self.now.monotonic_ns,
        );
        self.unacknowledged.due_ns = now_ns + ACKNOWLEDGE_EVERY_NS;
        for home in homes.iter().map(ShardId) {
            let open = self
                .txns
                .indexes()
                .map(|index| &self.txns[index])
                .filter(|txn| {
                    matches!(txn.phase, Phase::Preparing | Phase::Deciding)
                        && txn.attempt.home == Some(home)
                });
            let oldest = open.map(|txn| txn.attempt.id.attempt).min();
            let acknowledgement = Acknowledgement {
                client: self.config.identity,
                below: oldest.unwrap_or_else(|| self.next_number(0)),
            };
            // A ping would keep the shard from going idle.
            self.sites.push(
                self.sites.primary(home),
                &Request::Acknowledge(home, acknowledgement),
            );
            if oldest.is_some() {
                self.unacknowledged.homes.insert(home.0);
            }
        }
    }
}
