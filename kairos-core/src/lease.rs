//! How long a client may use a cached value before it fetches it again.
//!
//! With R the mean gap between this cache's reads of a key and W the mean gap between writes to
//! it, both Poisson, a lease of length d yields fresh hits at the rate
//! `F(d) = W(1 - e^(-d/W)) / (d + R)`. A lease affects only speed: validation catches stale hits.

use crate::types::{SECOND, Timestamp};

/// No computed lease is longer, even for a key that is never written.
pub const LEASE_MAX_NS: u64 = 5 * SECOND;

/// What is known of a key when its lease is chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct LeaseInputs {
    /// The mean gap between this cache's reads of the key.
    pub read_gap_ns: u64,
    /// The mean gap between writes to the key, by anyone. `u64::MAX` means never.
    pub write_gap_ns: u64,
    /// What a miss has lately cost this client: the mean time of a read from the key's shard.
    pub miss_cost_ns: u64,
    /// What an abort has lately cost it: the times of all a run's requests, and the application's.
    pub abort_cost_ns: u64,
}

/// Chooses the length of leases.
pub trait LeasePolicy: std::fmt::Debug + Send + Sync {
    /// The lease for a value that was just fetched. Zero means that it is not cached.
    fn lease_ns(&self, key: &LeaseInputs) -> u64;

    /// Whether a lease starts again each time a commit shows that the value is still the latest.
    fn renews(&self) -> bool {
        false
    }

    /// Whether primaries should list this client as a sharer of the keys that it caches, and end
    /// its leases when they are written. Fetching such a key always takes a message.
    fn wants_callbacks(&self) -> bool {
        false
    }
}

/// Uses a value for as long as the risk of an abort costs less than a miss.
///
/// A value last known to be the latest a time `a` ago is stale with probability
/// `p = 1 - e^(-a/W)`. Using it costs `p(abort + miss)`, since the next run must fetch it, and not
/// using it costs a miss. Either way the client learns the truth, so only this read matters, and
/// the two costs meet at `a = W ln(1 + miss/abort)`.
#[derive(Clone, Copy, Debug)]
pub struct CostAware;

impl LeasePolicy for CostAware {
    fn lease_ns(&self, key: &LeaseInputs) -> u64 {
        let odds = key.miss_cost_ns.max(1) as f64 / key.abort_cost_ns.max(1) as f64;
        Static(odds.ln_1p()).lease_ns(key)
    }

    fn renews(&self) -> bool {
        true
    }
}

/// The paper's static leases: a fixed multiple of the write gap.
#[derive(Clone, Copy, Debug)]
pub struct Static(f64);

impl Static {
    /// The paper's "mean": the write gap itself.
    pub const MEAN: Self = Self(1.0);

    /// The paper's P(x): the lease within which a write arrives with this probability.
    pub fn with_risk(probability: f64) -> Self {
        Self(-(-probability).ln_1p())
    }
}

impl LeasePolicy for Static {
    fn lease_ns(&self, key: &LeaseInputs) -> u64 {
        ((self.0 * key.write_gap_ns as f64) as u64).min(LEASE_MAX_NS)
    }
}

/// Explicit invalidation: a value stays until its primary calls it back.
#[derive(Clone, Copy, Debug)]
pub struct Invalidate;

impl LeasePolicy for Invalidate {
    fn lease_ns(&self, _: &LeaseInputs) -> u64 {
        u64::MAX
    }

    fn wants_callbacks(&self) -> bool {
        true
    }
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
    fn static_and_cost_aware_leases_take_the_risk_that_they_should() {
        let key = LeaseInputs {
            read_gap_ns: MILLISECOND,
            write_gap_ns: 100 * MILLISECOND,
            miss_cost_ns: 1_000,
            abort_cost_ns: 3_000,
        };
        let risk = |policy: &dyn LeasePolicy| 1.0 - (policy.lease_ns(&key) as f64 / -1e8).exp();
        assert!((risk(&Static::with_risk(0.4)) - 0.4).abs() < 1e-6);
        assert!((risk(&CostAware) - 0.25).abs() < 1e-6);
        assert_eq!(Static::MEAN.lease_ns(&key), key.write_gap_ns);
        let never_written = LeaseInputs {
            write_gap_ns: u64::MAX,
            ..key
        };
        assert_eq!(CostAware.lease_ns(&never_written), LEASE_MAX_NS);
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
