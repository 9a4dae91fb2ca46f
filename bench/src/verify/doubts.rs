//! Transactions whose outcome their client did not hear, and settling them by their receipts.

use std::sync::{Mutex, PoisonError};

use kairos_client::{Client, Error, Receipt};
use kairos_sim::history::{Op, Outcome, Transaction};

use super::lists::Lists;

struct Doubt {
    record: Transaction,
    receipt: Option<Receipt>,
    /// What its own client was told, if it asked at once and had an answer.
    first_answer: Option<kairos_client::Outcome>,
}

#[derive(Default)]
pub(super) struct Doubts(Mutex<Vec<Doubt>>);

/// What a run that did not commit has read need not hold together.
pub(super) fn abort(mut record: Transaction) -> Transaction {
    record.ops.retain(|op| matches!(op, Op::Append { .. }));
    (record.outcome, record.real_time) = (Outcome::Aborted, false);
    record
}

impl Doubts {
    /// Half are asked about at once, which races the commit. The home must remember the others
    /// until the end of the run.
    pub fn add(&self, client: &Client, error: &Error, record: Transaction) {
        let receipt = error.receipt();
        let asked = receipt.filter(|_| rand::random());
        let doubt = Doubt {
            record,
            receipt,
            first_answer: asked.and_then(|receipt| client.outcome(receipt).ok()),
        };
        (self.0.lock().unwrap_or_else(PoisonError::into_inner)).push(doubt);
    }

    /// Asks about each, and returns the records with their outcomes.
    pub fn settle(&self, client: &Client, lists: &Lists<'_>) -> Vec<Transaction> {
        let mut doubts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut is_cut_off = false;
        let settle = |doubt: Doubt| {
            let Doubt {
                mut record,
                receipt,
                first_answer,
            } = doubt;
            if receipt.is_none() {
                lists.complain(format!("an unknown outcome has no receipt: {record}"));
            }
            let answer = match receipt.filter(|_| !is_cut_off).map(|it| client.outcome(it)) {
                Some(Ok(answer)) => Some(answer),
                // A home may forget, and says so.
                Some(Err(Error::Unknown(_))) | None => None,
                Some(Err(error)) => {
                    is_cut_off = true;
                    lists.complain(format!("an unknown outcome cannot be settled: {error}"));
                    None
                }
            };
            if let (Some(first), Some(last)) = (first_answer, answer)
                && first != last
            {
                lists.complain(format!(
                    "a receipt gave {first:?} and then {last:?}: {record}"
                ));
            }
            match first_answer.or(answer) {
                Some(kairos_client::Outcome::Committed) => record.outcome = Outcome::Committed,
                Some(kairos_client::Outcome::Aborted) => return abort(record),
                None => record.real_time = false,
            }
            record
        };
        doubts.drain(..).map(settle).collect()
    }
}
