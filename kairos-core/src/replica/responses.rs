//! Counting the answers to a recovering replica's question.
//!
//! It is enough to hear from a member of every majority, among those that are *informed*: not
//! recovering themselves. If a majority has lost its memory there are too few of those, and all
//! that is left to know is what they say. But members that were recovering at different times only
//! look like such a majority, and one of them may since have learned a later epoch. So once all
//! have answered, the replica asks again, and the same lives must still be recovering.

use super::group::Group;
use crate::types::IdSet;

/// What the replica should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(super) enum Next {
    Wait,
    /// Repeat the question, which has a new nonce.
    AskAgain,
    Recovered,
}

pub(super) struct Responses {
    /// Tells the answers to the latest question from those to earlier ones.
    pub nonce: u64,
    pub informed: IdSet,
    /// The boot number of each member that has said that it is recovering.
    recovering: Vec<Option<u64>>,
    /// Once the question has been asked again, those that have repeated that answer.
    confirmed: Option<IdSet>,
}

impl Responses {
    pub fn new(group: &Group) -> Self {
        Self {
            nonce: 0,
            informed: IdSet::default(),
            recovering: vec![None; group.len()],
            confirmed: None,
        }
    }

    /// Takes an answer to `nonce`, with the member's boot number if it is recovering.
    pub fn add(
        &mut self,
        group: &Group,
        member: usize,
        nonce: u64,
        recovering: Option<u64>,
    ) -> Next {
        if recovering.is_none() {
            self.informed.insert(member as u16);
        } else if self.recovering[member] != recovering {
            (self.recovering[member], self.confirmed) = (recovering, None);
        } else if let Some(confirmed) = self.confirmed.as_mut().filter(|_| nonce == self.nonce) {
            confirmed.insert(member as u16);
        }
        let mut uninformed = (group.others()).filter(|&m| !self.informed.contains(m as u16));
        match self.confirmed {
            _ if self.informed.len() >= group.intersecting() => Next::Recovered,
            Some(confirmed) if uninformed.all(|m| confirmed.contains(m as u16)) => Next::Recovered,
            None if uninformed.all(|m| self.recovering[m].is_some()) => {
                (self.nonce, self.confirmed) = (self.nonce + 1, Some(IdSet::default()));
                Next::AskAgain
            }
            _ => Next::Wait,
        }
    }
}
