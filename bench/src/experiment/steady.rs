//! Starting a simulation in its steady state.
//!
//! Caches of 20,000 keys take tens of millions of transactions to fill. So, as in the paper, they
//! are given the most popular keys, and each copy gets a past drawn from the workload's own rates:
//! when it was last read, when the key was last written, and so whether it is stale.

use kairos_core::client::Past;
use kairos_core::types::{ClientId, Epoch, SECOND, Timestamp};
use kairos_sim::world::{ORIGIN, World};
use rand::Rng;
use rand::rngs::SmallRng;
use rand_distr::Exp1;

use super::trial::Trial;
use crate::workload::Workload;

/// Stands for the gap between events that never happen.
const GAP_MAX_NS: f64 = 1e6 * SECOND as f64;

/// The chance that a transaction has the key of each rank, from zero.
fn popularity(workload: &Workload, exponent: f64) -> impl Fn(u64) -> f64 {
    const SUMMED: u64 = 1_000;
    let weight = move |rank: u64| ((rank + 1) as f64).powf(-exponent);
    let summed = workload.keys.min(SUMMED);
    let (from, to) = (summed as f64 + 0.5, workload.keys as f64 + 0.5);
    let tail = match 1.0 - exponent {
        0.0 => (to / from).ln(),
        power => (to.powf(power) - from.powf(power)) / power,
    };
    let (total, draws) = (
        (0..summed).map(weight).sum::<f64>() + tail,
        workload.txn_keys as i32,
    );
    move |rank| 1.0 - (1.0 - weight(rank) / total).powi(draws)
}

/// Fills the caches of a world in which `commits_per_s` transactions commit.
pub(super) fn preload(world: &mut World, trial: &Trial, commits_per_s: f64, rng: &mut SmallRng) {
    let Some(policy) = trial.caching.policy() else {
        return;
    };
    let (workload, now) = (&trial.workload, ORIGIN + world.now_ns());
    let [reading, writing] =
        [workload.read_zipf, workload.write_zipf].map(|s| popularity(workload, s));
    let gap_ns = |share: f64| (1e9 / (commits_per_s * share)).min(GAP_MAX_NS) as u64;
    let ago = |rng: &mut SmallRng, from: Timestamp, gap_ns: u64| {
        from - (gap_ns as f64 * rng.sample::<f64, _>(Exp1)) as u64
    };
    let mut sharers = Vec::new();
    for rank in 0..trial.cache_keys().min(workload.keys) {
        let written = workload.mix.read_write * writing(rank);
        let read = workload.mix.read_only * reading(rank) + written;
        let (read_gap_ns, write_gap_ns) = (gap_ns(read / trial.clients as f64), gap_ns(written));
        let (key, latest) = (workload.key(rank), ago(rng, now, write_gap_ns));
        sharers.clear();
        for client in 0..trial.clients {
            let read = ago(rng, now, read_gap_ns);
            let stale = read < latest;
            let past = Past {
                version: if stale {
                    ago(rng, read, write_gap_ns)
                } else {
                    latest
                },
                read,
                read_gap_ns,
                write_gap_ns,
                phase: rng.random(),
                stale,
            };
            world.client_mut(client).preload(&key, &past);
            if policy.wants_callbacks() && !stale {
                sharers.push(ClientId(client as u64));
            }
        }
        let (layout, hash) = (world.layout(), world.layout().hash(&key));
        let primary = layout.primary(layout.shard_of(hash), Epoch(1));
        let validator = layout.validator_sites(layout.validator_of(hash))[0];
        for site in std::iter::once(primary).chain((validator != primary).then_some(validator)) {
            (world.server_mut(site)).preload(&key, latest, write_gap_ns, &sharers);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chances_of_all_keys_add_up_to_one_draw() {
        let workload = Workload {
            txn_keys: 1,
            ..Workload::default()
        };
        for exponent in [0.0, 0.5, 0.99, 1.0, 1.2] {
            let sum: f64 = (0..workload.keys)
                .map(popularity(&workload, exponent))
                .sum();
            assert!((sum - 1.0).abs() < 1e-5, "{exponent}: {sum}");
        }
    }
}
