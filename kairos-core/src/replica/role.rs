//! The two things that a replica can be said to be: how much it knows, and what it is doing.

use super::candidacy::Candidacy;
use super::primary::Primary;
use super::responses::Responses;
use super::snapshot::Inbound;
use crate::types::{Epoch, Position};

/// How much a replica knows. One that restarts empty goes through these in order.
pub(super) enum Standing {
    /// It may have made promises that it does not remember, so it takes part in nothing.
    Recovering(Responses),
    /// It knows the epoch but lacks the data, so no commit counts on it and it cannot lead.
    Rebuilding {
        /// Where its log ended, if it emptied itself for a snapshot. With that it can still vote.
        last: Option<Position>,
        inbound: Option<Inbound>,
    },
    CaughtUp,
}

/// What a replica is doing. One that wins an election goes through these in order.
pub(super) enum Role {
    Backup,
    /// Waiting for the registry to grant this epoch.
    Claiming {
        epoch: Epoch,
        until_ns: u64,
    },
    Candidate(Candidacy),
    Primary(Box<Primary>),
}
