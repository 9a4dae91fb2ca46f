//! Finds the keys that are written most, in constant time and space.
//!
//! Keys that share a counter vote on who holds it, so one that has most of the writes keeps
//! it. Only the holder's writes are counted, which makes each count a lower bound.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::types::{KeyHash, SECOND};

/// The most keys that a site names.
pub const HOT_KEYS_MAX: usize = 10;
const COUNTERS: usize = 1024;
const PREFIX_BYTES: usize = 64;
/// Counts cover this period and the one before it.
const PERIOD_NS: u64 = 10 * SECOND;

/// A key that has been written often of late.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HotKey {
    /// The key, or the start of a long one.
    pub prefix: Vec<u8>,
    /// The length of the whole key.
    pub key_bytes: usize,
    /// At least this many writes came, whether or not they went on to commit.
    pub writes: u64,
    /// The time in which they came.
    pub window_ns: u64,
}

impl HotKey {
    /// The rate of its writes.
    pub fn writes_per_s(&self) -> f64 {
        self.writes as f64 * SECOND as f64 / self.window_ns as f64
    }
}

#[derive(Clone, Copy, Default)]
struct Counter {
    hash: KeyHash,
    votes: u32,
    writes: u32,
    earlier_writes: u32,
    key_bytes: u32,
}

impl Counter {
    fn recent_writes(&self) -> u64 {
        u64::from(self.writes) + u64::from(self.earlier_writes)
    }
}

pub(super) struct HotKeys {
    counters: Vec<Counter>,
    prefixes: Vec<[u8; PREFIX_BYTES]>,
    /// When the earlier period and this one began.
    starts_ns: [u64; 2],
}

impl HotKeys {
    pub fn new() -> Self {
        Self {
            counters: vec![Counter::default(); COUNTERS],
            prefixes: vec![[0; PREFIX_BYTES]; COUNTERS],
            starts_ns: [0; 2],
        }
    }

    pub fn record(&mut self, hash: KeyHash, key: &[u8]) {
        // The hash's ends choose the shard and the bucket.
        let at = (hash.0 >> 22) as usize % COUNTERS;
        let counter = &mut self.counters[at];
        if counter.hash != hash {
            if counter.votes > 0 {
                counter.votes -= 1;
                return;
            }
            *counter = Counter {
                hash,
                key_bytes: key.len() as u32,
                ..Counter::default()
            };
            let kept = key.len().min(PREFIX_BYTES);
            self.prefixes[at][..kept].copy_from_slice(&key[..kept]);
        }
        counter.votes = counter.votes.saturating_add(1);
        counter.writes = counter.writes.saturating_add(1);
    }

    pub fn age(&mut self, now_ns: u64) {
        if now_ns >= self.starts_ns[1] + PERIOD_NS {
            self.starts_ns = [self.starts_ns[1], now_ns];
            for counter in &mut self.counters {
                counter.earlier_writes = std::mem::take(&mut counter.writes);
                counter.votes = counter.votes.min(counter.earlier_writes);
            }
        }
    }

    /// The hottest comes first. A single write says nothing of a key, and is left out.
    pub fn hottest(&self, now_ns: u64) -> Vec<HotKey> {
        let held = self.counters.iter().zip(&self.prefixes);
        let mut held = Vec::from_iter(held.filter(|(counter, _)| counter.recent_writes() > 1));
        held.sort_unstable_by_key(|(counter, _)| Reverse(counter.recent_writes()));
        let describe = |&(counter, prefix): &(&Counter, &[u8; PREFIX_BYTES])| HotKey {
            prefix: prefix[..PREFIX_BYTES.min(counter.key_bytes as usize)].to_vec(),
            key_bytes: counter.key_bytes as usize,
            writes: counter.recent_writes(),
            window_ns: (now_ns - self.starts_ns[0]).max(SECOND),
        };
        held.iter().take(HOT_KEYS_MAX).map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::scramble;

    #[test]
    fn hot_keys_stand_out_from_a_stream_of_cold_ones_until_they_cool() {
        let mut hot = HotKeys::new();
        let mut write = |id: u64, key: &[u8]| hot.record(KeyHash(scramble(id)), key);
        for round in 0..100_000 {
            write(round + 2, b"cold");
            if round % 100 == 0 {
                write(0, b"hot");
            }
            if round % 200 == 0 {
                write(1, &[7; 1024]);
            }
        }
        hot.age(PERIOD_NS);
        let [first, second] = &hot.hottest(PERIOD_NS)[..] else {
            panic!("{:?}", hot.hottest(PERIOD_NS));
        };
        assert_eq!(first.prefix, b"hot");
        assert_eq!((second.prefix.len(), second.key_bytes), (64, 1024));
        assert!((990..=1000).contains(&first.writes) && (490..=500).contains(&second.writes));
        hot.age(2 * PERIOD_NS);
        assert_eq!(hot.hottest(2 * PERIOD_NS), []);
    }
}
