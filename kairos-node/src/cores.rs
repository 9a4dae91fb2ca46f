//! Which core each worker is pinned to.

use kairos_cluster::Cluster;

use crate::{Error, Result};

/// The cores that the cluster file names for a node's workers, or else a choice of our own.
pub(crate) fn choose(cluster: &Cluster, index: usize) -> Result<Vec<Option<usize>>> {
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    let allowed: Vec<_> = allowed.into_iter().map(|core| core.id).collect();
    let node = &cluster.nodes[index];
    if node.cores.is_empty() {
        let usable = std::thread::available_parallelism().map_or(1, usize::from);
        if usize::from(node.workers) > usable {
            let workers = node.workers;
            tracing::warn!(
                workers,
                usable,
                "more workers than cores or CPU quota; expect delays"
            );
        }
        return Ok(deal(cluster, index, &allowed));
    }
    match node.cores.iter().find(|core| !allowed.contains(core)) {
        None => Ok(node.cores.iter().copied().map(Some).collect()),
        Some(core) => Err(Error::Settings(format!(
            "node {} cannot run on core {core}; set its `cores` from {allowed:?}",
            node.name
        ))),
    }
}

/// Deals the allowed cores to the workers of all nodes on this host, from the last core down,
/// since the first ones take most interrupts.
fn deal(cluster: &Cluster, index: usize, allowed: &[usize]) -> Vec<Option<usize>> {
    let node = &cluster.nodes[index];
    let neighbours = (cluster.nodes[..index].iter())
        .filter(|other| cluster.is_one_host() || other.address.host() == node.address.host());
    let taken = neighbours.map(|other| usize::from(other.workers)).sum();
    let mut cores = allowed.iter().rev().copied().cycle().skip(taken);
    (0..node.workers).map(|_| cores.next()).collect()
}

/// Returns whether the calling thread is now pinned.
pub(crate) fn pin(id: usize) -> bool {
    core_affinity::set_for_current(core_affinity::CoreId { id })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_on_one_host_share_a_core_only_when_there_are_too_few() {
        let node = |port: u16| kairos_cluster::Node {
            workers: 2,
            ..kairos_cluster::Node::new("n", format!("127.0.0.1:{port}").parse().unwrap())
        };
        let cluster = Cluster::new(vec![node(1), node(2)]);
        assert_eq!(deal(&cluster, 0, &[1, 4, 5]), [Some(5), Some(4)]);
        assert_eq!(deal(&cluster, 1, &[1, 4, 5]), [Some(1), Some(5)]);
    }
}
