//! All that is noted of one transaction, and what a restore makes of that.

use kairos_core::types::Timestamp;

use super::registers::RegisterOp;
use crate::history::{Outcome, Transaction};
use crate::world::ORIGIN;

#[derive(Clone)]
pub(super) struct Observation {
    /// What the checker of lists is told.
    pub txn: Transaction,
    pub registers: Vec<RegisterOp>,
    /// Clients that are threads of one application have the same.
    pub application: usize,
    /// Whether it need follow that application's writes only to the keys that it reads.
    pub is_loose: bool,
    /// When the application asked for the commit.
    pub commit_ns: Option<u64>,
    /// The timestamp that the commit reported.
    pub ts: Option<Timestamp>,
    /// Whether the application stayed for the answer.
    pub was_answered: bool,
    /// When that answer came, if it was `Unknown` and an inquiry has since ended the transaction.
    pub gave_up_ns: Option<u64>,
    /// For a commit without a message by a clock that held: it must have seen what was committed
    /// by this time.
    pub stale_bound_ns: Option<u64>,
    /// Whether it is the strict read of every key that ends the run.
    pub is_audit: bool,
}

impl Observation {
    pub fn new(client: usize, start_ns: u64) -> Self {
        Self {
            txn: Transaction {
                client: client as u32,
                start_ns,
                end_ns: 0,
                outcome: Outcome::Aborted,
                real_time: false,
                ops: Vec::new(),
            },
            registers: Vec::new(),
            application: client,
            is_loose: false,
            commit_ns: None,
            ts: None,
            was_answered: false,
            gave_up_ns: None,
            stale_bound_ns: None,
            is_audit: false,
        }
    }

    pub fn is_committed(&self) -> bool {
        self.txn.outcome == Outcome::Committed
    }

    /// Nobody has waited out the timestamp `ts`, so the transaction may not have ended till then.
    pub fn end_after(&mut self, ts: Timestamp) {
        self.txn.end_ns = self.txn.end_ns.max(ts.since(ORIGIN));
    }

    /// Takes back what the application was told, which no longer binds the store.
    pub fn void(&mut self, outcome: Outcome) {
        (self.txn.outcome, self.txn.real_time) = (outcome, false);
        (self.ts, self.stale_bound_ns, self.was_answered) = (None, None, false);
    }

    /// The cluster has been put back to a copy from `copied_ns`. A commit that was asked for since
    /// never happened. One that was under way then may now end either way.
    pub fn undo_since(&mut self, copied_ns: u64) {
        match self.commit_ns {
            Some(commit_ns) if commit_ns > copied_ns => self.void(Outcome::Aborted),
            Some(_) if self.txn.end_ns >= copied_ns => self.void(Outcome::Unknown),
            _ => {}
        }
    }
}
