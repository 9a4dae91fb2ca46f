//! Whether clocks that each have an error bound also agree with one another.
//!
//! A bound from PTP is relative to a grandmaster, and two that cannot hear each other may be any
//! distance apart. Real time orders two commits only if their clients' bounds have one reference.
//! Clients never meet, so each compares its own with that of a majority of the nodes. Two majorities
//! overlap, and so two clients with different references are not strict at once.

use serde::{Deserialize, Serialize};

/// What a clock's error bound is relative to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reference {
    /// Nothing that can be compared: the bound is the operator's word, or there is none.
    #[default]
    Stated,
    /// The true time, by way of any grandmaster that is locked to it.
    Traceable,
    /// The grandmaster with this identity, which keeps a time of its own.
    Grandmaster(u64),
}

/// What the nodes' clocks follow, as far as one observer hears.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Agreement {
    /// None differ, but too few have answered or follow the grandmaster.
    #[default]
    TooFew,
    /// A majority have answered, and none follows a grandmaster that keeps a time of its own.
    TrueTime,
    /// A majority follow this grandmaster, and none another.
    Grandmaster(u64),
    /// Two of them differ.
    Split,
}

impl Agreement {
    /// Judges the references of those that have been `heard`, out of so many `nodes`.
    pub fn of(heard: impl IntoIterator<Item = Reference>, nodes: usize) -> Self {
        let (mut common, mut answers, mut followers) = (None, 0, 0);
        for reference in heard {
            answers += 1;
            if reference != Reference::Stated {
                followers += 1;
                if *common.get_or_insert(reference) != reference {
                    return Self::Split;
                }
            }
        }
        let (agreement, count) = match common {
            Some(Reference::Grandmaster(identity)) => (Self::Grandmaster(identity), followers),
            _ => (Self::TrueTime, answers),
        };
        if count > nodes / 2 {
            agreement
        } else {
            Self::TooFew
        }
    }

    /// Whether a client whose bound is relative to `own` may promise strictness.
    pub fn admits(self, own: Reference) -> bool {
        match own {
            Reference::Stated => self != Self::Split,
            Reference::Traceable => self == Self::TrueTime,
            Reference::Grandmaster(identity) => self == Self::Grandmaster(identity),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Reference::{Grandmaster, Stated, Traceable};
    use super::*;

    const KINDS: [Reference; 4] = [Stated, Traceable, Grandmaster(1), Grandmaster(2)];

    #[test]
    fn a_majority_must_follow_one_grandmaster_and_no_node_another() {
        let (one, two) = (Grandmaster(1), Grandmaster(2));
        for (heard, agreement) in [
            (&[one, one, Stated][..], Agreement::Grandmaster(1)),
            (&[one, one], Agreement::Grandmaster(1)),
            (&[one, Stated, Stated], Agreement::TooFew),
            (&[one, one, two], Agreement::Split),
            (&[one, Traceable], Agreement::Split),
            (&[Traceable, Stated], Agreement::TrueTime),
            (&[Traceable], Agreement::TooFew),
        ] {
            assert_eq!(Agreement::of(heard.to_vec(), 3), agreement, "{heard:?}");
        }
    }

    #[test]
    fn no_two_views_of_the_same_nodes_admit_different_references() {
        const NODES: usize = 4;
        for code in 0..KINDS.len().pow(NODES as u32) {
            let reference = |node: usize| KINDS[code >> (2 * node) & 3];
            let view = |mask: usize| {
                let heard = (0..NODES).filter(|node| mask >> node & 1 == 1);
                Agreement::of(heard.map(reference), NODES)
            };
            let is_admitted = |own: &&Reference| (0..1 << NODES).any(|m| view(m).admits(**own));
            assert!(KINDS[1..].iter().filter(is_admitted).count() <= 1, "{code}");
        }
    }
}
