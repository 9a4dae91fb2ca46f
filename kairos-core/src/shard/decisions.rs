//! The decisions that a home keeps, in the order of their attempts.
//!
//! They are kept for seconds, so a busy shard has hundreds of thousands. Little is decided or asked
//! at or below `closed`. So those are packed, each as its difference from the
//! one before, into about a seventh of the memory.

use std::collections::VecDeque;

use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::types::{IdSet, Timestamp, TxnId};
use crate::wire::encode;

const BLOCK_BYTES: usize = 2 << 10;
/// No [`Difference`] has a longer encoding.
const DIFFERENCE_MAX_BYTES: usize = 50;
const SPARES_MAX: usize = 1 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Decision {
    pub txn: TxnId,
    pub committed: bool,
    pub participants: IdSet,
}

/// A decision, given the attempt before it. Small numbers have short encodings.
#[derive(Serialize, Deserialize)]
struct Difference {
    later_ns: u64,
    client_xor: u64,
    attempts: i64,
    committed: bool,
    participants: IdSet,
}

/// A run of packed decisions.
#[derive(Debug)]
struct Block {
    first: TxnId,
    last: TxnId,
    len: usize,
    bytes: Vec<u8>,
}

impl Block {
    fn new(first: TxnId, bytes: Vec<u8>) -> Self {
        Self {
            first,
            last: first,
            len: 0,
            bytes,
        }
    }

    fn push(&mut self, decision: Decision) {
        let before = std::mem::replace(&mut self.last, decision.txn);
        let difference = Difference {
            later_ns: decision.txn.ts.0.wrapping_sub(before.ts.0),
            client_xor: decision.txn.client ^ before.client,
            attempts: decision.txn.attempt.wrapping_sub(before.attempt) as i64,
            committed: decision.committed,
            participants: decision.participants,
        };
        encode(&difference, &mut self.bytes);
        self.len += 1;
    }

    fn iter(&self) -> impl Iterator<Item = Decision> {
        let (mut txn, mut rest) = (self.first, &self.bytes[..]);
        std::iter::from_fn(move || {
            let difference: Difference;
            (difference, rest) = postcard::take_from_bytes(rest).ok()?;
            txn = TxnId {
                ts: Timestamp(txn.ts.0.wrapping_add(difference.later_ns)),
                client: txn.client ^ difference.client_xor,
                attempt: txn.attempt.wrapping_add_signed(difference.attempts),
            };
            Some(Decision {
                txn,
                committed: difference.committed,
                participants: difference.participants,
            })
        })
    }
}

/// `oldest`, `packed` and `recent` follow each other. They are encoded as one plain sequence.
#[derive(Debug, Default)]
pub(super) struct Decisions {
    /// What is left of the blocks that a sweep has reached.
    oldest: VecDeque<Decision>,
    packed: VecDeque<Block>,
    /// Attempts arrive nearly in order, so an insertion moves little.
    recent: VecDeque<Decision>,
    /// How many of all those are commits.
    commits: usize,
    spares: Vec<Vec<u8>>,
}

impl Decisions {
    pub fn newest(&self) -> Option<TxnId> {
        (self.recent.back().map(|decision| decision.txn)).or_else(|| self.last_before_recent())
    }

    fn last_before_recent(&self) -> Option<TxnId> {
        let packed = self.packed.back().map(|block| block.last);
        packed.or(self.oldest.back().map(|decision| decision.txn))
    }

    fn search_recent(&self, txn: TxnId) -> Result<usize, usize> {
        // Most attempts belong at the very end.
        let len = self.recent.len();
        let mut newest = self.recent.iter().rev().take(64).enumerate();
        match newest.find(|(_, decision)| decision.txn <= txn) {
            Some((back, decision)) if decision.txn == txn => Ok(len - 1 - back),
            Some((back, _)) => Err(len - back),
            None => self.recent.binary_search_by_key(&txn, |d| d.txn),
        }
    }

    pub fn find(&self, txn: TxnId) -> Option<Decision> {
        if Some(txn) > self.last_before_recent() {
            return self.search_recent(txn).ok().map(|at| self.recent[at]);
        }
        if let Ok(at) = self.oldest.binary_search_by_key(&txn, |d| d.txn) {
            return Some(self.oldest[at]);
        }
        let block = (self.packed).get(self.packed.partition_point(|block| block.last < txn))?;
        let next = block.iter().find(|decision| decision.txn >= txn);
        next.filter(|decision| decision.txn == txn)
    }

    /// Adds one whose attempt has none.
    pub fn insert(&mut self, decision: Decision) {
        if Some(decision.txn) <= self.last_before_recent() {
            self.insert_late(decision);
        } else if let Err(at) = self.search_recent(decision.txn) {
            self.recent.insert(at, decision);
        } else {
            return;
        }
        self.commits += usize::from(decision.committed);
    }

    /// A slow commit is decided after later ones have been packed.
    #[cold]
    fn insert_late(&mut self, decision: Decision) {
        let place = |plain: &VecDeque<Decision>| plain.partition_point(|d| d.txn < decision.txn);
        let at = (self.packed).partition_point(|block| block.last < decision.txn);
        let is_among_oldest = place(&self.oldest) < self.oldest.len();
        let Some(block) = self.packed.get_mut(at).filter(|_| !is_among_oldest) else {
            return self.oldest.insert(place(&self.oldest), decision);
        };
        let mut plain = VecDeque::from_iter(block.iter());
        plain.insert(place(&plain), decision);
        *block = Block::new(plain[0].txn, Vec::new());
        plain.into_iter().for_each(|decision| block.push(decision));
    }

    pub fn len(&self) -> usize {
        let packed: usize = self.packed.iter().map(|block| block.len).sum();
        self.oldest.len() + packed + self.recent.len()
    }

    pub fn commits(&self) -> usize {
        self.commits
    }

    /// The earliest date of a decision that is above `ts`.
    pub fn first_after(&self, ts: Timestamp) -> Option<Timestamp> {
        let among = |plain: &VecDeque<Decision>| {
            (plain.get(plain.partition_point(|d| d.txn.ts <= ts))).copied()
        };
        let block = (self.packed).get(self.packed.partition_point(|block| block.last.ts <= ts));
        let first = among(&self.oldest)
            .or_else(|| block?.iter().find(|decision| decision.txn.ts > ts))
            .or_else(|| among(&self.recent));
        first.map(|decision| decision.txn.ts)
    }

    /// Packs those up to `closed`.
    pub fn pack(&mut self, closed: Timestamp) {
        let settled = self.recent.partition_point(|d| d.txn.ts <= closed);
        for decision in self.recent.drain(..settled) {
            let is_full = |block: &Block| block.bytes.len() + DIFFERENCE_MAX_BYTES > BLOCK_BYTES;
            if self.packed.back().is_none_or(is_full) {
                let bytes = (self.spares.pop()).unwrap_or_else(|| Vec::with_capacity(BLOCK_BYTES));
                self.packed.push_back(Block::new(decision.txn, bytes));
            }
            self.packed.back_mut().expect("pushed above").push(decision);
        }
    }

    /// Drops those `up_to` there that the `watermark` of every participant has passed, and tells
    /// `dropped` of the commits among them.
    pub fn forget(
        &mut self,
        up_to: Timestamp,
        watermark: impl Fn(u16) -> Timestamp,
        mut dropped: impl FnMut(TxnId),
    ) {
        let mut stays = |&Decision {
                             txn,
                             committed,
                             participants,
                         }: &Decision| {
            let stays = txn.ts > up_to || participants.iter().any(|id| watermark(id) < txn.ts);
            if committed && !stays {
                self.commits -= 1;
                dropped(txn);
            }
            stays
        };
        self.oldest.retain(&mut stays);
        self.recent.retain(&mut stays);
        let reached = self.packed.partition_point(|block| block.first.ts <= up_to);
        for mut block in self.packed.drain(..reached) {
            self.oldest.extend(block.iter().filter(&mut stays));
            if self.spares.len() < SPARES_MAX {
                block.bytes.clear();
                self.spares.push(block.bytes);
            }
        }
    }
}

impl Serialize for Decisions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut sequence = serializer.serialize_seq(Some(self.len()))?;
        (self.oldest.iter().copied())
            .chain(self.packed.iter().flat_map(Block::iter))
            .chain(self.recent.iter().copied())
            .try_for_each(|decision| sequence.serialize_element(&decision))?;
        sequence.end()
    }
}

impl<'de> Deserialize<'de> for Decisions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let recent = VecDeque::<Decision>::deserialize(deserializer)?;
        Ok(Self {
            commits: recent.iter().filter(|decision| decision.committed).count(),
            recent,
            ..Self::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::wire::decode;

    fn encoding(value: &impl Serialize) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(value, &mut bytes);
        bytes
    }

    #[test]
    fn packed_decisions_behave_and_encode_as_a_sorted_list_does() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut decisions, mut model) = (Decisions::default(), Vec::<Decision>::new());
        let (mut blocks_max, mut overdue_max) = (0, 0);
        for round in 1..200 {
            let closed = Timestamp(round * 100);
            decisions.pack(closed);
            for _ in 0..rng.random_range(0..120) {
                let mut participants = IdSet::default();
                if round / 50 % 2 == 1 {
                    participants.insert(rng.random_range(0..200));
                }
                let txn = TxnId {
                    ts: match rng.random_bool(0.02) {
                        true => closed - rng.random_range(0..3_000),
                        false => closed + rng.random_range(1..300),
                    },
                    client: rng.random::<u64>() >> rng.random_range(0..64),
                    attempt: rng.random(),
                };
                let decision = Decision {
                    txn,
                    committed: rng.random(),
                    participants,
                };
                decisions.insert(decision);
                model.insert(model.partition_point(|d| d.txn < txn), decision);
            }
            if rng.random_bool(0.05) {
                decisions = decode(&encoding(&decisions)).unwrap();
            }
            if rng.random_bool(0.3) {
                let horizon = closed - rng.random_range(0..2_000);
                let watermark = |shard| closed - u64::from(shard) * 30;
                decisions.forget(horizon, watermark, |_| {});
                let is_needed =
                    |d: &Decision| d.participants.iter().any(|s| watermark(s) < d.txn.ts);
                model.retain(|d| d.txn.ts > horizon || is_needed(d));
                overdue_max = overdue_max.max(model.partition_point(|d| d.txn.ts <= horizon));
            }
            assert_eq!(encoding(&decisions), encoding(&model));
            assert_eq!(decisions.newest(), model.last().map(|d| d.txn));
            for known in model.iter().step_by(7) {
                assert_eq!(decisions.find(known.txn), Some(*known));
                let attempt = known.txn.attempt ^ 1;
                assert_eq!(
                    decisions.find(TxnId {
                        attempt,
                        ..known.txn
                    }),
                    None
                );
                let next = model.iter().map(|d| d.txn.ts).find(|&ts| ts > known.txn.ts);
                assert_eq!(decisions.first_after(known.txn.ts), next);
            }
            blocks_max = blocks_max.max(decisions.packed.len());
        }
        assert!(blocks_max > 3 && overdue_max > 0);
    }
}
