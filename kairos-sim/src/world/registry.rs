//! The registry of epochs, as etcd or a directory would keep it.

use std::collections::BTreeMap;

use kairos_core::server::{ClaimAnswer, EpochClaim};
use kairos_core::types::{Epoch, ShardId};

/// How the registry behaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It answers.
    Up,
    /// It stores claims, but its answers are lost.
    Mute,
    /// Nothing reaches it.
    Down,
}

/// What a registry stores. The default is that of an empty one.
#[derive(Clone, Debug, Default)]
pub struct Epochs(BTreeMap<ShardId, Epoch>);

/// Each shard's epoch, changed by compare-and-swap.
#[derive(Debug)]
pub struct Registry {
    /// How it behaves now.
    pub health: Health,
    /// The time to reach it, and again to hear back.
    pub latency_ns: u64,
    /// What it stores. Replace this to empty it, or to restore it from a copy.
    pub epochs: Epochs,
}

impl Registry {
    pub(super) fn new(latency_ns: u64) -> Self {
        Self {
            health: Health::Up,
            latency_ns,
            epochs: Epochs::default(),
        }
    }

    pub(super) fn serve(&mut self, claim: EpochClaim) -> ClaimAnswer {
        let stored = self.epochs.0.entry(claim.shard).or_default();
        let answer = match *stored <= claim.seen {
            true => ClaimAnswer::Won,
            false => ClaimAnswer::Lost(*stored),
        };
        if answer == ClaimAnswer::Won && self.health != Health::Down {
            *stored = claim.epoch;
        }
        match self.health {
            Health::Up => answer,
            Health::Mute | Health::Down => ClaimAnswer::Failed,
        }
    }
}
