//! Values kept across transactions, each until its lease ends by the synchronised clock.
//!
//! An entry outlives its lease, so that the key's read gap is still known at the next fetch.

use std::sync::Arc;

use nohash_hasher::IntMap;

use super::sketch::Sketch;
use super::txn::Observed;
use crate::lease::{LeaseInputs, LeasePolicy, aged_write_gap_ns};
use crate::store::mean_gap;
use crate::types::{KeyHash, Now, Timestamp};

/// A key is hot once the sketch has counted it this often.
const HOT_COUNT: u8 = 4;
/// The bytes that an entry takes besides its key and value.
const ENTRY_OVERHEAD_BYTES: usize = size_of::<Entry>() + 64;
/// How many entries are compared to choose one to evict.
const EVICTION_SAMPLE: usize = 4;

struct Entry {
    hash: KeyHash,
    key: Box<[u8]>,
    observed: Observed,
    /// The lease runs from the first of these up to the second.
    lease: (Timestamp, Timestamp),
    write_gap_ns: u64,
    read_gap_ns: u64,
    read_ns: u64,
}

fn cost_bytes(key: &[u8], observed: &Observed) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + observed.value.as_ref().map_or(0, |value| value.len())
}

pub(super) struct Cache {
    policy: Option<Arc<dyn LeasePolicy>>,
    capacity_bytes: usize,
    used_bytes: usize,
    entries: Vec<Entry>,
    index: IntMap<KeyHash, usize>,
    hand: usize,
    sketch: Sketch,
    /// The clock generation in which the leases were granted.
    generation: u32,
}

impl Cache {
    pub fn new(policy: Option<Arc<dyn LeasePolicy>>, capacity_bytes: usize) -> Self {
        Self {
            policy: policy.filter(|_| capacity_bytes > 0),
            capacity_bytes,
            used_bytes: 0,
            entries: Vec::new(),
            index: IntMap::default(),
            hand: 0,
            sketch: Sketch::new((capacity_bytes / 256).clamp(1 << 10, 1 << 18)),
            generation: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.index.clear();
        self.used_bytes = 0;
    }

    /// Leases that were timed by a clock which has since failed mean nothing.
    pub fn check_clock(&mut self, now: Now) {
        if std::mem::replace(&mut self.generation, now.generation) != now.generation {
            self.clear();
        }
    }

    fn find(&mut self, hash: KeyHash, key: &[u8]) -> Option<&mut Entry> {
        let entry = &mut self.entries[*self.index.get(&hash)?];
        (*entry.key == *key).then_some(entry)
    }

    /// Counts a read, and serves it if the key is under lease.
    pub fn read(&mut self, now: Now, hash: KeyHash, key: &[u8]) -> Option<Observed> {
        self.policy.as_ref()?;
        self.sketch.record(hash, now.monotonic_ns);
        let entry = self.find(hash, key)?;
        let gap_ns = now.monotonic_ns.saturating_sub(entry.read_ns);
        entry.read_gap_ns = mean_gap(entry.read_gap_ns, gap_ns);
        entry.read_ns = now.monotonic_ns;
        let leased = now.trusted && (entry.lease.0..entry.lease.1).contains(&now.time);
        leased.then(|| entry.observed.clone())
    }

    /// Offers a value that was just fetched. For one just written, `write_gap_ns` is `None`.
    pub fn offer(
        &mut self,
        now: Now,
        hash: KeyHash,
        key: &[u8],
        observed: &Observed,
        write_gap_ns: Option<u64>,
    ) {
        if self.policy.is_none() || !now.trusted {
            return;
        }
        let at = match self.index.get(&hash).copied() {
            Some(at) if *self.entries[at].key == *key => at,
            None if write_gap_ns.is_some() && self.admits(hash, cost_bytes(key, observed)) => {
                self.insert(now, hash, key, observed)
            }
            _ => return,
        };
        let entry = &mut self.entries[at];
        if observed.fresh < entry.observed.version {
            return;
        }
        let since_write_ns = observed.version.since(entry.observed.version);
        entry.write_gap_ns = write_gap_ns.unwrap_or(mean_gap(entry.write_gap_ns, since_write_ns));
        self.used_bytes += cost_bytes(key, observed);
        self.used_bytes -= cost_bytes(key, &entry.observed);
        entry.observed.clone_from(observed);
        let inputs = LeaseInputs {
            read_gap_ns: entry.read_gap_ns,
            write_gap_ns: aged_write_gap_ns(entry.write_gap_ns, observed.version, now.time),
        };
        let lease_ns = self
            .policy
            .as_ref()
            .map_or(0, |policy| policy.lease_ns(&inputs));
        entry.lease = (now.time, now.time + lease_ns);
        while self.used_bytes > self.capacity_bytes {
            let coldest = self.coldest();
            self.remove(coldest);
        }
    }

    /// A full cache takes a key only in place of a colder one.
    fn admits(&mut self, hash: KeyHash, cost_bytes: usize) -> bool {
        let count = self.sketch.count(hash);
        if count < HOT_COUNT || cost_bytes > self.capacity_bytes / 2 {
            return false;
        }
        while self.used_bytes + cost_bytes > self.capacity_bytes {
            let coldest = self.coldest();
            if self.sketch.count(self.entries[coldest].hash) >= count {
                return false;
            }
            self.remove(coldest);
        }
        true
    }

    fn insert(&mut self, now: Now, hash: KeyHash, key: &[u8], observed: &Observed) -> usize {
        self.used_bytes += cost_bytes(key, observed);
        self.index.insert(hash, self.entries.len());
        self.entries.push(Entry {
            hash,
            key: key.into(),
            observed: observed.clone(),
            lease: Default::default(),
            write_gap_ns: 0,
            read_gap_ns: self.sketch.read_gap_ns(hash, now.monotonic_ns),
            read_ns: now.monotonic_ns,
        });
        self.entries.len() - 1
    }

    /// The least read of the next few entries.
    fn coldest(&mut self) -> usize {
        let len = self.entries.len();
        self.hand = (self.hand + EVICTION_SAMPLE) % len;
        let sample = (0..EVICTION_SAMPLE).map(|step| (self.hand + step) % len);
        sample
            .min_by_key(|&at| self.sketch.count(self.entries[at].hash))
            .unwrap_or(0)
    }

    fn remove(&mut self, at: usize) {
        let entry = self.entries.swap_remove(at);
        self.used_bytes -= cost_bytes(&entry.key, &entry.observed);
        self.index.remove(&entry.hash);
        if let Some(moved) = self.entries.get(at) {
            self.index.insert(moved.hash, at);
        }
    }

    /// A validator has shown that `read` was still the latest version at `ts`.
    pub fn confirm(&mut self, hash: KeyHash, key: &[u8], read: &Observed, ts: Timestamp) {
        if let Some(entry) = self.find(hash, key).filter(|e| e.observed.is_same_as(read)) {
            entry.observed.fresh = entry.observed.fresh.max(ts);
        }
    }

    /// Ends the lease on `read`, which is out of date.
    pub fn revoke(&mut self, hash: KeyHash, key: &[u8], read: &Observed) {
        if let Some(entry) = self
            .find(hash, key)
            .filter(|e| e.observed.version <= read.fresh)
        {
            entry.lease = Default::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lease::{Ideal, Naive};
    use crate::types::{MILLISECOND, SECOND, scramble};

    /// Reads a key that is written every 19 ms, fetching it on a miss. Returns whether it hit.
    fn read(cache: &mut Cache, now: Now, key: u64) -> bool {
        let (hash, key) = (KeyHash(scramble(key)), key.to_le_bytes());
        cache.check_clock(now);
        let hit = cache.read(now, hash, &key).is_some();
        if !hit {
            let observed = Observed {
                value: Some(Arc::from([0; 1_000])),
                version: now.time,
                fresh: now.time,
            };
            cache.offer(now, hash, &key, &observed, Some(19 * MILLISECOND));
        }
        hit
    }

    /// A cache that has read key 1 every millisecond and has just fetched it, and the time.
    fn warm() -> (Cache, Now) {
        let mut cache = Cache::new(Some(Arc::new(Ideal)), 1 << 20);
        let times = (1..).map(|ms| Now::exact(ms * MILLISECOND));
        let fetched = times
            .filter(|&now| !read(&mut cache, now, 1))
            .nth(40)
            .unwrap();
        (cache, fetched)
    }

    #[test]
    fn a_key_read_every_millisecond_gets_the_models_six_hits() {
        let (mut cache, start) = warm();
        // The estimated gap approaches 1 ms from below, so the sixth read falls just outside.
        let at = |us: u64| Now::exact(start.monotonic_ns + us * 1_000);
        assert!(read(&mut cache, at(5_900), 1));
        assert!(!read(&mut cache, at(6_100), 1));
    }

    #[test]
    fn a_lease_ends_by_the_synchronised_clock_and_not_the_monotonic_one() {
        let (mut cache, start) = warm();
        let monotonic_ns = start.monotonic_ns + 60 * SECOND;
        assert!(read(
            &mut cache,
            Now {
                monotonic_ns,
                ..start
            },
            1
        ));
        let (mut cache, start) = warm();
        let time = start.time + 7 * MILLISECOND;
        assert!(!read(&mut cache, Now { time, ..start }, 1));
    }

    #[test]
    fn a_fault_of_the_clock_drops_every_lease() {
        let (mut cache, start) = warm();
        assert!(!read(
            &mut cache,
            Now {
                generation: 1,
                ..start
            },
            1
        ));
        let (mut cache, start) = warm();
        assert!(!read(
            &mut cache,
            Now {
                trusted: false,
                ..start
            },
            1
        ));
    }

    #[test]
    fn hot_keys_stay_within_the_byte_bound_while_cold_ones_stream_past() {
        let mut cache = Cache::new(Some(Arc::new(Naive)), 64 << 10);
        let mut hits = 0;
        for step in 0..20_000 {
            let now = Now::exact(step);
            hits += u32::from(read(&mut cache, now, step % 40));
            read(&mut cache, now, 1_000 + step % 300);
            assert!(cache.used_bytes() <= 64 << 10);
        }
        assert!(hits > 19_000, "{hits}");
    }
}
