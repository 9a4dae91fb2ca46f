//! All that a round leaves for its host to carry out: messages, claims and notices.

use std::collections::VecDeque;

use crate::outbox::Outbox;
use crate::types::{ClientId, Epoch, ShardId, ValidatorId};
use crate::wire::Ping;

/// Asks the registry to store `epoch`, unless the stored one is above `seen`. The host must
/// answer each, if only to say that it failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EpochClaim {
    /// The shard.
    pub shard: ShardId,
    /// The highest epoch that the claimant knows.
    pub seen: Epoch,
    /// The epoch that it wants.
    pub epoch: Epoch,
}

/// The registry's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimAnswer {
    /// The claim was stored.
    Won,
    /// This later epoch was stored already.
    Lost(Epoch),
    /// The registry did not answer. The claim may or may not have been stored.
    Failed,
}

/// Something that an operator should find in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// This site has begun to serve a shard.
    Leading(ShardId, Epoch),
    /// This site no longer leads a shard, which has reached the given epoch.
    Deposed(ShardId, Epoch),
    /// This site asks to be replaced as a shard's primary, since its disk is hung or too slow.
    Resigning(ShardId),
    /// A replica is taking a snapshot from its primary.
    CatchingUp(ShardId),
    /// A replica counts toward quorums again.
    CaughtUp(ShardId),
    /// A replica's region could not take a committed write, so it must be rebuilt.
    OutOfMemory(ShardId),
    /// This site has begun to run a validator.
    Validating(ValidatorId),
    /// Two nodes' clocks have different references, so commits are not strict.
    GrandmastersDiffer,
    /// That has ended.
    GrandmastersAgree,
}

/// A reply that tells the time. It waits for the next round, whose reading of the clock is
/// certain to be later than the request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum TimedReply {
    Pong(Ping),
    /// The refusal of this attempt as dated too far ahead.
    Early(ValidatorId, u64),
}

#[derive(Default)]
pub(crate) struct Output {
    pub outbox: Outbox,
    /// Messages from this site to itself.
    pub loopback: Outbox,
    pub timed_replies: Vec<(ClientId, TimedReply)>,
    pub notices: VecDeque<Notice>,
    unsent_claims: VecDeque<EpochClaim>,
    /// The claims that are unsent or unanswered, so that a slow registry collects no more.
    open_claims: Vec<EpochClaim>,
}

impl Output {
    pub fn claim(&mut self, claim: EpochClaim) {
        if !self.open_claims.contains(&claim) {
            self.open_claims.push(claim);
            self.unsent_claims.push_back(claim);
        }
    }

    pub fn next_claim(&mut self) -> Option<EpochClaim> {
        self.unsent_claims.pop_front()
    }

    pub fn close_claim(&mut self, claim: EpochClaim) {
        self.open_claims.retain(|&open| open != claim);
    }
}
