//! Counting the promises of one election.
//!
//! A candidate wins with promises from a majority, of which enough are votes. In Paxos that
//! would be all, because promises are on disk. Here a replica can promise, restart empty, recover
//! from members that have yet to hear of the candidate, and go back to the old primary. Its
//! promise would then complete a majority that never existed at any one moment.
//!
//! So the candidate asks twice. A promise counts once the same life of its replica has repeated
//! it, in answer to a Prepare that was sent after the whole majority had promised. At that moment
//! they all held their promises, and a replica that recovers later must hear from one of them.

use super::group::Group;
use crate::rules::{Rule, enforced};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Given,
    /// It had been given when the latest nonce was chosen.
    AskedAgain,
    Confirmed,
}

#[derive(Clone, Copy)]
struct Promise {
    boot: u64,
    is_vote: bool,
    stage: Stage,
}

/// What the candidate should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(super) enum Tally {
    Wait,
    /// Call [`Candidacy::ask_again`], and send another Prepare.
    Confirm,
    Won,
}

pub(super) struct Candidacy {
    /// Tells the answers to the latest Prepare from those to earlier ones.
    pub nonce: u64,
    /// Whether a Prepare has gone out. None does before the candidate's own promise is durable.
    pub has_asked: bool,
    pub until_ns: u64,
    /// By member.
    promises: Vec<Option<Promise>>,
}

impl Candidacy {
    /// `nonce` must be far from that of any other candidacy.
    pub fn new(group: &Group, nonce: u64, until_ns: u64) -> Self {
        Self {
            nonce,
            has_asked: false,
            until_ns,
            promises: vec![None; group.len()],
        }
    }

    /// Takes a promise that answers `nonce`. Returns whether it replaces one from another life.
    pub fn add(&mut self, member: usize, boot: u64, nonce: u64, is_vote: bool) -> bool {
        let before = self.promises[member];
        let stage = match before.filter(|promise| promise.boot == boot) {
            Some(promise) if promise.stage == Stage::AskedAgain && nonce == self.nonce => {
                Stage::Confirmed
            }
            Some(promise) => promise.stage,
            None => Stage::Given,
        };
        self.promises[member] = Some(Promise {
            boot,
            is_vote,
            stage,
        });
        before.is_some_and(|promise| promise.boot != boot)
    }

    pub fn tally(&self, group: &Group) -> Tally {
        let suffice = |counts: fn(Stage) -> bool| {
            let counted = || self.promises.iter().flatten().filter(|p| counts(p.stage));
            counted().count() >= group.majority()
                && counted().filter(|promise| promise.is_vote).count() >= group.intersecting()
        };
        if !suffice(|_| true) {
            Tally::Wait
        } else if suffice(|stage| stage == Stage::Confirmed) || !enforced(Rule::PromisesConfirmed) {
            Tally::Won
        } else if suffice(|stage| stage != Stage::Given) {
            Tally::Wait
        } else {
            Tally::Confirm
        }
    }

    /// Moves to a new nonce, if some promise came too late to be confirmed under this one.
    pub fn ask_again(&mut self) {
        if (self.promises.iter().flatten()).any(|promise| promise.stage == Stage::Given) {
            self.nonce = self.nonce.wrapping_add(1);
            (self.promises.iter_mut().flatten()).for_each(|p| p.stage = Stage::AskedAgain);
        }
    }
}
