//! An exact Zipf sampler that is cheap enough not to show in a microsecond transaction.
//!
//! Ranks are cut into narrow bands. A draw picks a band from an alias table and a rank within it,
//! as if each were as likely as the band's first, and then rejects the excess.

use rand::Rng;
use rand_distr::Distribution;
use rand_distr::weighted::WeightedAliasIndex;

/// A band is this many times narrower than its first rank is large.
const NARROWNESS: u64 = 32;

#[derive(Clone, Debug)]
struct Band {
    first: u64,
    len: u64,
    /// The weight of its last rank over that of its first.
    least: f64,
}

/// Draws ranks from zero, with weights `(rank + 1) ^ -exponent`.
#[derive(Clone, Debug)]
pub(super) struct Zipf {
    exponent: f64,
    bands: Vec<Band>,
    choice: WeightedAliasIndex<f64>,
}

fn weight_over(rank: u64, first: u64, exponent: f64) -> f64 {
    ((first + 1) as f64 / (rank + 1) as f64).powf(exponent)
}

impl Zipf {
    /// There must be a rank, and the exponent must be finite and not negative.
    pub fn new(ranks: u64, exponent: f64) -> Self {
        let (mut bands, mut first) = (Vec::new(), 0);
        while first < ranks {
            let len = (first / NARROWNESS).clamp(1, ranks - first);
            let least = weight_over(first + len - 1, first, exponent);
            bands.push(Band { first, len, least });
            first += len;
        }
        let weight = |band: &Band| band.len as f64 * weight_over(band.first, 0, exponent);
        let choice = WeightedAliasIndex::new(bands.iter().map(weight).collect());
        Self {
            exponent,
            choice: choice.expect("the first rank weighs one, and no band more than its length"),
            bands,
        }
    }
}

impl Distribution<u64> for Zipf {
    fn sample<R: Rng + ?Sized>(&self, rng: &mut R) -> u64 {
        loop {
            let band = &self.bands[self.choice.sample(rng)];
            if band.len == 1 {
                return band.first;
            }
            let rank = band.first + rng.random_range(0..band.len);
            let point = rng.random::<f64>();
            if point < band.least || point < weight_over(rank, band.first, self.exponent) {
                return rank;
            }
        }
    }
}
