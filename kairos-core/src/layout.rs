//! Where keys and roles live. Every member of a cluster derives the same layout.

use crate::hash::hash_with_seed;
use crate::limits::{REPLICAS_MAX, SHARDS_MAX};
use crate::types::{Epoch, KeyHash, ShardId, SiteId, ValidatorId};

/// What the layout needs to know of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeShape {
    /// How many workers it runs.
    pub workers: u16,
    /// Whether it holds replicas.
    pub storage: bool,
    /// Whether it runs validators.
    pub validator: bool,
}

/// Why a layout cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the cluster cannot be laid out: {0}")]
pub struct LayoutError(&'static str);

/// The fixed placement of one incarnation of a cluster.
#[derive(Clone, Debug)]
pub struct Layout {
    incarnation: u64,
    /// The node and worker of each site.
    sites: Vec<(usize, u16)>,
    replicas: Vec<Vec<SiteId>>,
    validators: u16,
    /// Empty when validation is at the primaries.
    validator_sites: Vec<Vec<SiteId>>,
}

impl Layout {
    /// Spreads the roles over `nodes`. With no `validators`, each primary validates its own keys.
    pub fn new(
        incarnation: u64,
        nodes: &[NodeShape],
        shards: u16,
        replicas: u8,
        validators: u16,
    ) -> Result<Self, LayoutError> {
        let sites: Vec<_> = (nodes.iter().enumerate())
            .flat_map(|(node, shape)| (0..shape.workers).map(move |worker| (node, worker)))
            .collect();
        let with = |role: fn(&NodeShape) -> bool| -> Vec<usize> {
            (0..nodes.len()).filter(|&n| role(&nodes[n])).collect()
        };
        let (storing, validating) = (with(|n| n.storage), with(|n| n.validator));
        let require = |holds: bool, what| holds.then_some(()).ok_or(LayoutError(what));
        require(nodes.iter().all(|n| n.workers > 0), "a node has no worker")?;
        require(sites.len() <= u16::MAX.into(), "too many workers")?;
        require((1..=SHARDS_MAX).contains(&shards), "bad shard count")?;
        require((1..=REPLICAS_MAX).contains(&replicas), "bad replica count")?;
        require(validators <= SHARDS_MAX, "too many validators")?;
        require(
            usize::from(replicas) <= storing.len(),
            "more replicas than storage nodes",
        )?;
        require(
            validators == 0 || !validating.is_empty(),
            "no node has the validator role",
        )?;

        // Each node deals its roles out to its workers in turn.
        let mut dealt = vec![0; nodes.len()];
        let mut deal = |node: usize| {
            let first = sites.partition_point(|&(n, _)| n < node) as u16;
            dealt[node] += 1;
            SiteId(first + (dealt[node] - 1) % nodes[node].workers)
        };
        // Dealing rank by rank spreads the first holders, which do most of the work, evenly.
        let mut place = |roles: u16, ranks: usize, among: &[usize], packed: bool| {
            let mut placed = vec![Vec::new(); roles.into()];
            for rank in 0..ranks {
                for (role, sites) in placed.iter_mut().enumerate() {
                    let start = if packed {
                        first_node(role, ranks, among.len())
                    } else {
                        role
                    };
                    sites.push(deal(among[(start + rank) % among.len()]));
                }
            }
            placed
        };
        Ok(Self {
            incarnation,
            replicas: place(shards, replicas.into(), &storing, true),
            validators: if validators == 0 { shards } else { validators },
            validator_sites: place(validators, validating.len(), &validating, false),
            sites,
        })
    }

    /// The number that tells this life of the cluster from earlier ones.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// Hashes a key. The incarnation seeds it, so outsiders cannot choose colliding keys.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        hash_key(self.incarnation, key)
    }

    /// The shard that stores a key.
    pub fn shard_of(&self, hash: KeyHash) -> ShardId {
        ShardId(share(hash, self.replicas.len()))
    }

    /// The validator that judges a key.
    pub fn validator_of(&self, hash: KeyHash) -> ValidatorId {
        ValidatorId(share(hash, self.validators.into()))
    }

    /// Every shard.
    pub fn shards(&self) -> impl ExactSizeIterator<Item = ShardId> + use<> {
        (0..self.replicas.len() as u16).map(ShardId)
    }

    /// Every validator: one a shard, when validation is at the primaries.
    pub fn validators(&self) -> impl ExactSizeIterator<Item = ValidatorId> + use<> {
        (0..self.validators).map(ValidatorId)
    }

    /// Every site.
    pub fn sites(&self) -> impl ExactSizeIterator<Item = SiteId> + use<> {
        (0..self.sites.len() as u16).map(SiteId)
    }

    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.sites.last().map_or(0, |&(node, _)| node + 1)
    }

    /// The node that runs `site`, and which of its workers that is.
    pub fn locate(&self, site: SiteId) -> (usize, u16) {
        self.sites[usize::from(site.0)]
    }

    /// The sites that hold a shard, each on a different node.
    pub fn replicas(&self, shard: ShardId) -> &[SiteId] {
        &self.replicas[usize::from(shard.0)]
    }

    /// Whether `site` holds a replica of any shard.
    pub(crate) fn stores(&self, site: SiteId) -> bool {
        self.replicas.iter().any(|sites| sites.contains(&site))
    }

    /// The primary of `shard` in `epoch`. Replicas own the epochs in turn, so no two of them
    /// can ever lead the same one.
    pub fn primary(&self, shard: ShardId, epoch: Epoch) -> SiteId {
        let replicas = self.replicas(shard);
        replicas[owner(epoch, replicas.len())]
    }

    /// Whether each shard's primary validates that shard's keys.
    pub fn validates_at_primaries(&self) -> bool {
        self.validator_sites.is_empty()
    }

    /// The sites that may run a validator, in order of preference.
    pub fn validator_sites(&self, validator: ValidatorId) -> &[SiteId] {
        match self.validator_sites.get(usize::from(validator.0)) {
            Some(validator_sites) => validator_sites,
            None => self.replicas(self.metadata_shard(validator)),
        }
    }

    /// The shard whose log holds a validator's grant: one that stores some of the same keys.
    pub fn metadata_shard(&self, validator: ValidatorId) -> ShardId {
        let scaled = usize::from(validator.0) * self.replicas.len() / self.validators().len();
        ShardId(scaled as u16)
    }
}

/// A key's hash. Stored data rests on it, so it never changes.
#[inline(always)]
pub fn hash_key(seed: u64, key: &[u8]) -> KeyHash {
    KeyHash(hash_with_seed(key, seed))
}

/// Which of `replicas` replicas leads `epoch`.
pub(crate) fn owner(epoch: Epoch, replicas: usize) -> usize {
    // Every read comes here, and most clusters spend their lives in early epochs.
    match epoch.0.saturating_sub(1) {
        turn if turn < replicas as u64 => turn as usize,
        turn => (turn % replicas as u64) as usize,
    }
}

/// Uses the top bits of the hash, and leaves the rest to the index.
pub(crate) fn share(hash: KeyHash, parts: usize) -> u16 {
    (((hash.0 >> 48) * parts as u64) >> 16) as u16
}

/// The node of a shard's first replica. Shards are laid end to end around the ring of nodes,
/// so that no node holds more than its share. Whenever they come back to where they began,
/// they shift by one, so that primaries spread too.
fn first_node(shard: usize, replicas: usize, nodes: usize) -> usize {
    let period = (1..=nodes).find(|n| (n * replicas).is_multiple_of(nodes));
    shard * replicas + shard / period.unwrap_or(nodes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: usize, workers: u16) -> Vec<NodeShape> {
        let shape = NodeShape {
            workers,
            storage: true,
            validator: true,
        };
        vec![shape; count]
    }

    #[test]
    fn replicas_sit_on_different_nodes_and_no_node_holds_more_than_its_share() {
        for count in 1..12 {
            for replicas in 1..=count.min(7) {
                for shards in 1..20 {
                    let layout = Layout::new(1, &nodes(count, 2), shards, replicas as u8, 3);
                    let layout = layout.unwrap();
                    let mut held = vec![0; count];
                    for shard in layout.shards() {
                        let mut on = vec![false; count];
                        for &site in layout.replicas(shard) {
                            let (node, _) = layout.locate(site);
                            assert!(!std::mem::replace(&mut on[node], true));
                            held[node] += 1;
                        }
                    }
                    let share = (usize::from(shards) * replicas).div_ceil(count);
                    assert_eq!(held.into_iter().max(), Some(share));
                }
            }
        }
    }

    #[test]
    fn the_default_cluster_has_a_primary_and_its_validator_on_each_node() {
        let layout = Layout::new(1, &nodes(3, 1), 3, 3, 3).unwrap();
        for id in 0..3 {
            assert_eq!(layout.primary(ShardId(id), Epoch(1)), SiteId(id));
            assert_eq!(layout.validator_sites(ValidatorId(id))[0], SiteId(id));
        }
    }

    #[test]
    fn more_replicas_than_nodes_is_refused() {
        let error = Layout::new(1, &nodes(2, 1), 1, 3, 0).unwrap_err();
        assert!(error.to_string().contains("more replicas"));
    }
}
