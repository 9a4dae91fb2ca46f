//! The registry of epochs, as etcd or a directory would keep it.

use kairos_core::server::{Control, ControlAnswer};
use kairos_core::types::Epoch;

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

/// Each shard's epoch, changed by compare-and-swap.
#[derive(Debug)]
pub struct Registry {
    /// How it behaves now.
    pub health: Health,
    /// The time to reach it, and again to hear back.
    pub latency_ns: u64,
    epochs: Vec<Epoch>,
}

impl Registry {
    pub(super) fn new(shards: u16, latency_ns: u64) -> Self {
        Self {
            health: Health::Up,
            latency_ns,
            epochs: vec![Epoch(1); shards.into()],
        }
    }

    pub(super) fn serve(&mut self, request: Control) -> ControlAnswer {
        let (Control::Read(shard) | Control::Claim { shard, .. }) = request;
        let stored = &mut self.epochs[usize::from(shard.0)];
        let answer = match request {
            Control::Claim { seen, epoch, .. } if *stored <= seen => {
                if self.health != Health::Down {
                    *stored = epoch;
                }
                ControlAnswer::Won
            }
            _ => ControlAnswer::Stored(*stored),
        };
        match self.health {
            Health::Up => answer,
            Health::Mute | Health::Down => ControlAnswer::Failed,
        }
    }
}
