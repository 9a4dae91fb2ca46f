//! The lease model against a Monte Carlo simulation of one key in one cache.

use std::fmt::Write;

use kairos_core::lease::fresh_hit_rate;
use kairos_core::types::MILLISECOND;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;

use super::table::Spread;
use crate::{Result, Stop};

/// The paper's example.
const READ_GAP_MS: u64 = 1;
const WRITE_GAP_MS: u64 = 19;
const LEASE_MAX_MS: u64 = 20;

/// The percentages of reads for one length of lease.
pub(super) struct Rates {
    pub lease_ms: u64,
    pub predicted: f64,
    /// One for each repeat.
    pub drawn: Vec<Drawn>,
}

#[derive(Clone, Copy)]
pub(super) struct Drawn {
    pub hits: f64,
    pub fresh_hits: f64,
    /// The mean of each lease's own fresh-hit rate, which weighs a quiet lease like a busy one.
    pub fresh_hits_by_lease: f64,
}

impl Rates {
    pub fn spread(&self, rate: fn(&Drawn) -> f64) -> Spread {
        Spread::of(self.drawn.iter().map(rate)).expect("there is a repeat")
    }
}

fn draw(lease_ms: f64, reads_min: u64, rng: &mut SmallRng) -> Drawn {
    let mut gap = |mean_ms: u64| mean_ms as f64 * rng.sample::<f64, _>(Exp1);
    let (mut leases, mut hits, mut fresh_hits, mut rates) = (0, 0, 0, 0.0);
    // Each lease starts with a miss. Arrivals have no memory, so time can start again with it.
    while leases + hits < reads_min {
        let (write_ms, mut read_ms) = (gap(WRITE_GAP_MS), gap(READ_GAP_MS));
        let (mut all, mut fresh) = (0, 0);
        while read_ms < lease_ms {
            all += 1;
            fresh += u64::from(read_ms < write_ms);
            read_ms += gap(READ_GAP_MS);
        }
        (leases, hits, fresh_hits) = (leases + 1, hits + all, fresh_hits + fresh);
        rates += fresh as f64 / (all + 1) as f64;
    }
    let percent = |part: u64| 100.0 * part as f64 / (leases + hits) as f64;
    Drawn {
        hits: percent(hits),
        fresh_hits: percent(fresh_hits),
        fresh_hits_by_lease: 100.0 * rates / leases as f64,
    }
}

/// Draws `reads` reads for each lease and repeat.
pub(super) fn run(reads: u64, repeats: u64, seed: u64, stop: &Stop) -> Result<Vec<Rates>> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let rates = |lease_ms: u64| {
        let [d, r, w] = [lease_ms, READ_GAP_MS, WRITE_GAP_MS].map(|ms| ms * MILLISECOND);
        stop.check()?;
        Ok(Rates {
            lease_ms,
            predicted: 100.0 * fresh_hit_rate(d, r, w),
            drawn: Vec::from_iter((0..repeats).map(|_| draw(lease_ms as f64, reads, &mut rng))),
        })
    };
    (1..=LEASE_MAX_MS).map(rates).collect()
}

/// The mean distance of the prediction from a drawn rate, in points.
pub(super) fn mean_error(model: &[Rates], rate: fn(&Drawn) -> f64) -> f64 {
    let error = |rates: &Rates| (rates.predicted - rates.spread(rate).mean).abs();
    model.iter().map(error).sum::<f64>() / model.len() as f64
}

pub(super) fn csv(model: &[Rates]) -> String {
    let mut text = "source,lease_ms,repeat,predicted_fresh_percent,fresh_percent,hit_percent,\
                    fresh_by_lease_percent\n"
        .to_owned();
    for rates in model {
        for (drawn, repeat) in rates.drawn.iter().zip(1..) {
            let _ = writeln!(
                text,
                "simulated,{},{repeat},{:.3},{:.3},{:.3},{:.3}",
                rates.lease_ms,
                rates.predicted,
                drawn.fresh_hits,
                drawn.hits,
                drawn.fresh_hits_by_lease
            );
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_is_exact_for_the_rate_over_all_reads_and_not_for_the_mean_over_leases() {
        let model = run(100_000, 1, 1, &Stop::default()).unwrap();
        assert!(mean_error(&model, |drawn| drawn.fresh_hits) < 0.4);
        assert!(mean_error(&model, |drawn| drawn.fresh_hits_by_lease) > 1.0);
    }
}
