//! Which core each worker is pinned to.
//!
//! Workers on one host tell each other which cores they have by claims. A claim is the name of an
//! abstract Unix socket, so taking one is atomic, and it ends with its process and leaves no file.
//! Each core has a first claim, a second and so on, which spreads workers evenly once no core is free.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use kairos_cluster::{Cluster, Cores};

use crate::numa::Numa;
use crate::{Error, Result};

const CLAIM_PREFIX: &str = "kairos-core";
/// With more workers than this on every core, it no longer matters where the next goes.
const CLAIMS_PER_CORE: usize = 64;

/// A core for one worker. Dropping it gives the claim up.
pub(crate) struct Core {
    pub id: usize,
    _claim: Option<UnixDatagram>,
}

impl Core {
    /// Returns whether the calling thread is now pinned.
    pub fn pin(&self) -> bool {
        core_affinity::set_for_current(core_affinity::CoreId { id: self.id })
    }
}

/// The cores that the cluster file names for a node's workers, or else a choice of our own.
pub(crate) fn choose(
    cluster: &Cluster,
    index: usize,
    numa: Option<&Numa>,
) -> Result<Vec<Option<Core>>> {
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    let allowed: Vec<_> = allowed.into_iter().map(|core| core.id).collect();
    let node = &cluster.nodes[index];
    let workers = usize::from(node.workers);
    let usable = std::thread::available_parallelism().map_or(1, usize::from);
    if workers > usable && !matches!(node.cores, Cores::Listed(_)) {
        tracing::warn!(
            workers,
            usable,
            "more workers than cores or CPU quota; expect delays"
        );
    }
    match &node.cores {
        Cores::Auto => {
            let allowed = nearest_last(allowed, numa);
            let turns = (workers_before(cluster, index)..).take(workers);
            Ok(Vec::from_iter(
                turns.map(|turn| claim(CLAIM_PREFIX, &allowed, turn)),
            ))
        }
        Cores::Unpinned => Ok((0..workers).map(|_| None).collect()),
        Cores::Listed(listed) => match listed.iter().find(|core| !allowed.contains(core)) {
            None => Ok(Vec::from_iter(
                listed.iter().map(|&id| claim(CLAIM_PREFIX, &[id], 0)),
            )),
            Some(core) => Err(Error::Settings(format!(
                "node {} cannot run on core {core}; set its `cores` from {allowed:?}",
                node.name
            ))),
        },
    }
}

/// Has [`claim`] take the cores beside the NIC first. A free core elsewhere still beats a shared one.
fn nearest_last(mut cores: Vec<usize>, numa: Option<&Numa>) -> Vec<usize> {
    cores.sort_by_cached_key(|&core| numa.is_some_and(|numa| numa.is_beside_nic(core)));
    cores
}

/// The workers that the cluster file deals cores to on this host, before those of this node.
fn workers_before(cluster: &Cluster, index: usize) -> usize {
    let host = cluster.nodes[index].address.host();
    (cluster.nodes[..index].iter())
        .filter(|other| other.cores == Cores::Auto)
        .filter(|other| cluster.is_one_host() || other.address.host() == host)
        .map(|other| usize::from(other.workers))
        .sum()
}

/// Takes the core with the fewest claims, from the last one down, since the first ones take most
/// interrupts.
///
/// The search starts at the claim that the worker with this `turn` would get on an empty host. So
/// a cluster's placement does not depend on the order in which its nodes start.
fn claim(prefix: &str, allowed: &[usize], turn: usize) -> Option<Core> {
    let cores = allowed.iter().rev().copied().cycle();
    let cores = cores.skip(turn).take(allowed.len());
    let first_rank = turn.checked_div(allowed.len())?;
    let take = |(rank, id)| {
        let name = SocketAddr::from_abstract_name(format!("{prefix}-{id}-{rank}")).ok()?;
        let _claim = Some(UnixDatagram::bind_addr(&name).ok()?);
        Some(Core { id, _claim })
    };
    (first_rank..CLAIMS_PER_CORE)
        .flat_map(|rank| cores.clone().map(move |id| (rank, id)))
        .find_map(take)
        .or_else(|| cores.clone().next().map(|id| Core { id, _claim: None }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWED: [usize; 3] = [1, 4, 5];

    /// Names that no real worker and no other test uses.
    fn host() -> impl Fn(&[usize], usize) -> Core {
        let prefix = format!("kairos-test-{}", kairos_host::random_id());
        move |allowed, turn| claim(&prefix, allowed, turn).unwrap()
    }

    #[test]
    fn separate_clusters_take_free_cores_and_then_share_them_evenly() {
        let claim = host();
        let cores = [(); 6].map(|()| claim(&ALLOWED, 0));
        assert_eq!(cores.map(|core| core.id), [5, 4, 1, 5, 4, 1]);
    }

    #[test]
    fn the_cores_beside_the_nic_are_taken_before_the_others() {
        let (claim, sysfs) = (host(), crate::numa::tests::sysfs());
        let numa = Numa::around(sysfs.path().into(), "mlx5_0", None);
        let allowed = nearest_last((0..6).collect(), numa.as_ref());
        let cores = [0, 1, 2, 3].map(|turn| claim(&allowed, turn));
        assert_eq!(cores.map(|core| core.id), [4, 2, 0, 5]);
    }

    #[test]
    fn a_core_is_free_again_once_its_worker_has_gone() {
        let claim = host();
        let [_first, second, _third] = [(); 3].map(|()| claim(&ALLOWED, 0));
        drop(second);
        assert_eq!(claim(&ALLOWED, 0).id, 4);
    }

    #[test]
    fn the_order_in_which_a_clusters_nodes_start_does_not_matter() {
        let claim = host();
        let cores = [3, 1, 0, 2].map(|turn| claim(&ALLOWED, turn));
        assert_eq!(cores.map(|core| core.id), [5, 4, 5, 1]);
    }

    #[test]
    fn the_only_allowed_core_is_taken_however_many_have_it() {
        let claim = host();
        let cores = Vec::from_iter((0..=CLAIMS_PER_CORE).map(|_| claim(&[4], 0)));
        assert!(cores.iter().all(|core| core.id == 4));
    }
}
