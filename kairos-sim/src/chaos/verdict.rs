//! What must hold of a cluster at rest.

use super::report::Report;
use crate::world::World;

/// Far more than the faults of one run account for.
const EPOCH_MAX: u64 = 1_000;

/// Why the cluster has not come to rest, if it has not.
pub(super) fn unrest(world: &World) -> Option<String> {
    world.layout().shards().find_map(|shard| {
        let replicas: Vec<_> = world.replicas(shard).into_iter().flatten().collect();
        let fault = if replicas.iter().any(|replica| !replica.caught_up) {
            "a replica has not caught up"
        } else if replicas.iter().filter(|replica| replica.leading).count() != 1 {
            "it has no single primary"
        } else if replicas.iter().any(|replica| replica.staged > 0) {
            "a write stays staged"
        } else if replicas.iter().any(|r| r.applied != replicas[0].applied) {
            "a replica lags"
        } else {
            return None;
        };
        Some(format!("shard {shard}: {fault}: {replicas:?}"))
    })
}

/// At rest, the replicas of a shard hold the same.
pub(super) fn check_agreement(world: &World, report: &mut Report) {
    for shard in world.layout().shards() {
        let sites = world.layout().replicas(shard).iter();
        let digests: Vec<_> = (sites.map(|&site| world.server(site)?.digest(shard))).collect();
        if digests.iter().any(|d| d.is_none() || *d != digests[0]) {
            report.violate(format!("the replicas of shard {shard} differ"));
        }
        let mut replicas = world.replicas(shard).into_iter().flatten();
        if replicas.any(|replica| replica.epoch.0 > EPOCH_MAX) {
            report.violate(format!(
                "candidates for shard {shard} kept deposing each other"
            ));
        }
    }
}
