//! The open transactions, and the step that each is in.

use std::ops::{Index, IndexMut};

use super::Failure;
use super::attempt::{Attempt, Dating, Piece};
use super::claims::{Losses, Pin, Reservation};
use super::costs::Meter;
use super::keys::Keys;
use super::value::Spares;
use crate::store::Lookup;
use crate::types::Timestamp;

/// The number of an attempt, or of another request, holds its transaction's index in this many low
/// bits.
pub(super) const INDEX_BITS: u32 = 22;

/// Names an open transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(pub(super) usize);

impl Handle {
    /// A small number that no other open transaction has.
    #[inline]
    pub fn index(self) -> usize {
        self.0
    }
}

/// How a transaction that only reads may commit. One that writes always validates at its commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// It validates at its commit, and so fails if anything has changed by then.
    #[default]
    Plain,
    /// It validates while its first reads are under way.
    Early,
    /// The same, if that has lately paid for the transactions that have this number.
    Guess(u8),
    /// Without a message, if its reads all held at one instant within this many nanoseconds, and
    /// not before the client's last write.
    Stale(u64),
    /// The same, but the instant need only follow the client's writes to the keys that it reads.
    LooselyStale(u64),
    /// At the timestamp that its first step pins. It may read any number of keys, since each step
    /// forgets those of the last, and must write none.
    Snapshot,
}

/// A successful commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    /// Its place in the serial order.
    pub ts: Timestamp,
    /// Whether it is ordered in real time too, provided that the clock kept to its bound.
    pub strict: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// No transaction has this index.
    #[default]
    Free,
    /// The application has the turn.
    Idle,
    /// Its reads start in the next round, with those of others.
    Queued,
    /// Fetching keys, for the application or for a validator.
    Reading {
        committing: bool,
    },
    /// Validating and staging.
    Preparing,
    Deciding,
    /// Committed, and waiting out the clock's error.
    Waiting,
    /// Waiting before another attempt, or before the application's next run.
    Pausing {
        committing: bool,
    },
    /// Waiting for its reservation's turn, before one of the same.
    Reserving {
        committing: bool,
    },
    /// Asking the shards to keep their past.
    Pinning,
    /// Fetching a page of keys.
    Scanning,
    /// Asking a home about an attempt that may be another's.
    Inquiring,
}

impl Phase {
    #[inline]
    pub fn is_committing(self) -> bool {
        match self {
            Self::Free | Self::Idle | Self::Queued => false,
            Self::Pinning | Self::Scanning | Self::Inquiring => false,
            Self::Reading { committing }
            | Self::Pausing { committing }
            | Self::Reserving { committing } => committing,
            Self::Preparing | Self::Deciding | Self::Waiting => true,
        }
    }

    /// Whether the transaction waits for the cluster, as opposed to the application or the clock.
    pub fn is_remote(self) -> bool {
        match self {
            Self::Free | Self::Idle | Self::Queued | Self::Waiting => false,
            Self::Pausing { committing } => committing,
            _ => true,
        }
    }
}

/// The times of one step.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Timer {
    pub deadline_ns: u64,
    /// When to try again, if no answer has come.
    pub wake_ns: u64,
    pub tries: u32,
}

/// How far the reading has come.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    /// How many steps of this run have read.
    pub steps: u32,
    /// The first key that may be waiting to be requested.
    pub next: usize,
    /// How many have been requested and not answered.
    pub outstanding: usize,
    /// Whether it read anything before the client started afresh. It then cannot commit.
    pub is_doubtful: bool,
    /// Whether another thread has done so since this run began.
    pub must_validate: bool,
}

/// A transaction's part in an early validation.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Early {
    /// The batch whose bounds its step takes, or zero.
    pub batch: u64,
    /// The keys whose bounds have yet to come.
    pub unanswered: usize,
    pub ts: Timestamp,
    /// Whether all its reads are known to hold at that timestamp.
    pub holds: bool,
    /// Whether that allowed for a known clock error.
    pub bounded: bool,
}

#[derive(Debug, Default)]
pub(super) struct Txn {
    pub phase: Phase,
    pub mode: Mode,
    pub keys: Keys,
    /// For each key that is read remotely, its lookup and the region.
    pub lookups: Vec<Option<(Lookup, u16)>>,
    pub timer: Timer,
    pub progress: Progress,
    pub early: Early,
    /// Apart, since most transactions make none.
    pub attempt: Box<Attempt>,
    pub dating: Dating,
    pub meter: Meter,
    /// The writes of a slow attempt.
    pub pieces: Vec<Piece>,
    /// These outlast a run.
    pub losses: Losses,
    pub reservation: Option<Box<Reservation>>,
    pub pin: Option<Box<Pin>>,
    pub failure: Option<Failure>,
    pub commit: Commit,
    /// The application has lost interest, so it is freed once the home has answered.
    pub detached: bool,
}

impl Txn {
    /// Forgets all that this run has done.
    #[inline]
    pub fn clear(&mut self, spares: &mut Spares) {
        self.keys.clear(spares);
        // The timer, the attempt, the pieces and the lookups are set before they are next read.
        (self.progress, self.early) = Default::default();
        (self.dating, self.meter) = Default::default();
        (self.failure, self.commit) = Default::default();
    }

    /// Whether servers keep anything for it between its steps.
    #[inline]
    pub fn has_claims(&self) -> bool {
        self.pin.is_some() | self.reservation.is_some()
    }

    /// Whether its last step was a commit that took effect, or may have.
    pub fn has_concluded(&self) -> bool {
        self.commit != Commit::default() || matches!(self.failure, Some(Failure::Unknown(_)))
    }
}

/// All the transactions, by index.
#[derive(Default)]
pub(super) struct Txns {
    slots: Vec<Txn>,
    free: Vec<usize>,
    finished: Vec<Handle>,
}

impl Txns {
    #[inline]
    pub fn open(&mut self, mode: Mode) -> Handle {
        let index = self.free.pop().unwrap_or_else(|| self.add_slot());
        let txn = &mut self.slots[index];
        (txn.phase, txn.mode, txn.losses.count, txn.detached) = (Phase::Idle, mode, 0, false);
        Handle(index)
    }

    #[cold]
    fn add_slot(&mut self) -> usize {
        self.slots.push(Txn::default());
        self.slots.len() - 1
    }

    /// Frees one that is in no step.
    #[inline]
    pub fn close(&mut self, index: usize, spares: &mut Spares) {
        let txn = &mut self.slots[index];
        txn.clear(spares);
        txn.phase = Phase::Free;
        self.free.push(index);
    }

    /// Moves an open transaction to another phase, and returns the one that it was in.
    #[inline]
    pub fn set_phase(&mut self, index: usize, phase: Phase) -> Phase {
        std::mem::replace(&mut self.slots[index].phase, phase)
    }

    #[inline]
    pub fn note_finished(&mut self, index: usize) {
        self.finished.push(Handle(index));
    }

    #[inline]
    pub fn drain_finished(&mut self) -> impl Iterator<Item = Handle> {
        self.finished.drain(..)
    }

    /// The transaction for which a number was made.
    #[inline]
    pub fn numbered(&mut self, number: u64) -> Option<(usize, &mut Txn)> {
        let index = (number % (1 << INDEX_BITS)) as usize;
        Some((index, self.slots.get_mut(index)?))
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut Txn> {
        self.slots.get_mut(index)
    }

    /// Every index that has been in use.
    pub fn indexes(&self) -> std::ops::Range<usize> {
        0..self.slots.len()
    }

    #[inline]
    pub fn open_count(&self) -> usize {
        self.slots.len() - self.free.len()
    }
}

impl Index<usize> for Txns {
    type Output = Txn;

    #[inline]
    fn index(&self, index: usize) -> &Txn {
        &self.slots[index]
    }
}

impl IndexMut<usize> for Txns {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Txn {
        &mut self.slots[index]
    }
}
