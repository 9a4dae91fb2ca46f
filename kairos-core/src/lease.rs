//! How long a client may use a cached value before it fetches it again.
//!
//! With R the mean gap between this cache's reads of a key and W the mean gap between writes to
//! it, both Poisson, a lease of length d yields fresh hits at the rate
//! `F(d) = W(1 - e^(-d/W)) / (d + R)`. A lease affects only speed: validation catches stale hits.

use crate::types::{SECOND, Timestamp};

/// No ideal lease is longer, even for a key that is never written.
pub const LEASE_MAX_NS: u64 = 5 * SECOND;

/// What is known of a key when its lease is chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct LeaseInputs {
    /// The mean gap between this cache's reads of the key.
    pub read_gap_ns: u64,
    /// The mean gap between writes to the key, by anyone. `u64::MAX` means never.
    pub write_gap_ns: u64,
}

/// Chooses the length of leases.
pub trait LeasePolicy: std::fmt::Debug + Send + Sync {
    /// The lease for a value that was just fetched. Zero means that it is not cached.
    fn lease_ns(&self, key: &LeaseInputs) -> u64;
}

/// The paper's policy: the lease with the highest fresh-hit rate.
#[derive(Clone, Copy, Debug)]
pub struct Ideal;

impl LeasePolicy for Ideal {
    fn lease_ns(&self, key: &LeaseInputs) -> u64 {
        ideal(key.read_gap_ns, key.write_gap_ns).lease_ns
    }
}

/// The paper's straw man: a value stays until a validator calls it stale.
#[derive(Clone, Copy, Debug)]
pub struct Naive;

impl LeasePolicy for Naive {
    fn lease_ns(&self, _: &LeaseInputs) -> u64 {
        u64::MAX
    }
}

/// A lease and what the model expects of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lease {
    /// Its length.
    pub lease_ns: u64,
    /// The hits expected within it.
    pub hits: u64,
    /// The share of all reads that are hits on an up-to-date value.
    pub fresh_hit_rate: f64,
}

/// `F(d)`.
pub fn fresh_hit_rate(lease_ns: u64, read_gap_ns: u64, write_gap_ns: u64) -> f64 {
    let (d, r, w) = (
        lease_ns as f64,
        read_gap_ns.max(1) as f64,
        write_gap_ns.max(1) as f64,
    );
    -w * (-d / w).exp_m1() / (d + r)
}

/// The multiple of the read gap with the highest fresh-hit rate, found in constant time.
pub fn ideal(read_gap_ns: u64, write_gap_ns: u64) -> Lease {
    let read_gap_ns = read_gap_ns.max(1);
    // F peaks where e^x = 1 + x + r, for x = d/W and r = R/W. The first guess is within a few
    // percent for every r, and each step of Newton's method doubles its digits.
    let r = read_gap_ns as f64 / write_gap_ns.max(1) as f64;
    let mut x = (r + (2.0 * r).sqrt()).ln_1p();
    for _ in 0..3 {
        let slope = x.exp_m1();
        x -= (slope - x - r) / slope;
    }
    let candidate = |hits: u64| {
        let hits = hits.max(1).min(LEASE_MAX_NS / read_gap_ns);
        let lease_ns = hits * read_gap_ns;
        Lease {
            lease_ns,
            hits,
            fresh_hit_rate: fresh_hit_rate(lease_ns, read_gap_ns, write_gap_ns),
        }
    };
    let below = (x / r) as u64;
    let (short, long) = (candidate(below), candidate(below.saturating_add(1)));
    if long.fresh_hit_rate > short.fresh_hit_rate {
        long
    } else {
        short
    }
}

/// W for a key last written at `version`. A silence longer than the mean is evidence that the
/// key has cooled, so it raises the estimate.
pub(crate) fn aged_write_gap_ns(mean_ns: u64, version: Timestamp, now: Timestamp) -> u64 {
    let age_ns = now.since(version);
    match mean_ns {
        0 => age_ns,
        _ => mean_ns + age_ns.saturating_sub(mean_ns) / 4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{MICROSECOND, MILLISECOND};

    #[test]
    fn ideal_leases_match_the_worked_examples() {
        for (read_us, write_ms, hits, rate) in [
            (1_000, 19, 6, 0.7350),
            (3_200, 160, 10, 0.8240),
            (160, 160, 44, 0.9566),
            (500, 10, 6, 0.7405),
            (500, 2_800, 105, 0.9813),
        ] {
            let lease = ideal(read_us * MICROSECOND, write_ms * MILLISECOND);
            assert_eq!(
                (lease.hits, lease.lease_ns),
                (hits, hits * read_us * MICROSECOND)
            );
            assert!((lease.fresh_hit_rate - rate).abs() < 5e-5, "{lease:?}");
        }
    }

    #[test]
    fn the_closed_form_agrees_with_the_papers_search() {
        let read_gap_ns = 10 * MICROSECOND;
        for step in 0..150 {
            let write_gap_ns = (100.0 * 1.15f64.powi(step)) as u64;
            let rate = |hits| fresh_hit_rate(hits * read_gap_ns, read_gap_ns, write_gap_ns);
            let best = (1..).find(|&hits| rate(hits + 1) <= rate(hits)).unwrap();
            assert_eq!(ideal(read_gap_ns, write_gap_ns).hits, best);
        }
    }

    #[test]
    fn a_key_that_is_never_written_gets_the_longest_lease() {
        for read_gap_ns in [0, 1, MILLISECOND] {
            assert_eq!(ideal(read_gap_ns, u64::MAX).lease_ns, LEASE_MAX_NS);
        }
        assert_eq!(ideal(u64::MAX, u64::MAX).lease_ns, 0);
    }

    #[test]
    fn a_long_silence_lengthens_the_write_gap() {
        assert_eq!(aged_write_gap_ns(100, Timestamp(0), Timestamp(50)), 100);
        assert_eq!(
            aged_write_gap_ns(100, Timestamp(0), Timestamp(4_100)),
            1_100
        );
    }
}
