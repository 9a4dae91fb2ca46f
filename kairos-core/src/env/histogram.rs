//! Durations counted in fixed buckets, so that the counts of all sites can be added.

use std::ops::Add;

use serde::{Deserialize, Serialize};

use crate::types::MICROSECOND;

const BOUNDS: usize = 23;

/// Counts of durations up to 1 µs, 2 µs, 4 µs and so on to about 4 s, and of longer ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Histogram {
    counts: [u64; BOUNDS + 1],
    /// The sum of the durations.
    pub sum_ns: u64,
}

impl Histogram {
    pub(crate) fn record(&mut self, duration_ns: u64) {
        let micros = duration_ns.div_ceil(MICROSECOND);
        let bucket = micros.next_power_of_two().trailing_zeros() as usize;
        self.counts[bucket.min(BOUNDS)] += 1;
        self.sum_ns = self.sum_ns.saturating_add(duration_ns);
    }

    /// How many durations there are.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Each bound in nanoseconds, and how many durations are at or below it.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..BOUNDS).map(|bucket| (MICROSECOND << bucket, self.counts[..=bucket].iter().sum()))
    }
}

impl Add for Histogram {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            counts: std::array::from_fn(|bucket| self.counts[bucket] + other.counts[bucket]),
            sum_ns: self.sum_ns.saturating_add(other.sum_ns),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let mut histogram = Histogram::default();
        for duration_ns in [0, 1_000, 1_001, 4_000, u64::MAX] {
            histogram.record(duration_ns);
        }
        let buckets = Vec::from_iter(histogram.cumulative());
        assert_eq!(buckets[..3], [(1_000, 2), (2_000, 3), (4_000, 4)]);
        assert_eq!(buckets.last(), Some(&(4_194_304_000, 4)));
        assert_eq!((histogram + histogram).count(), 10);
    }
}
