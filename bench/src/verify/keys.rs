//! The keys of one run. They start with `verify/` and a random number, so they touch no others.

use kairos_client::{Client, Result};
use kairos_host::Shape;
use kairos_sim::history::lists;

use crate::Testbed;

pub(super) const BALLAST_KEYS: usize = 4;

pub(super) struct Keys {
    pub run: u64,
    /// A key on each shard, by shard.
    pub probes: Vec<String>,
    /// The keys that make a commit large.
    pub ballast: Vec<Vec<u8>>,
}

impl Keys {
    pub fn new(run: u64, testbed: &Testbed) -> crate::Result<Self> {
        let addresses = testbed.cluster.nodes.iter().map(|node| &node.address);
        let genesis = testbed.contact.find_member(addresses)?.genesis;
        let incarnation = genesis.map_or(0, |genesis| genesis.incarnation);
        let layout = Shape::of(&testbed.cluster).layout(incarnation)?;
        let on = |shard| {
            (0u64..)
                .map(|number| format!("verify/{run:016x}/probe{number}"))
                .find(|key| layout.shard_of(layout.hash(key.as_bytes())) == shard)
        };
        let probes = layout.shards().filter_map(on).collect();
        let ballast =
            (0..BALLAST_KEYS).map(|number| format!("verify/{run:016x}/large{number}").into());
        Ok(Self {
            run,
            probes,
            ballast: ballast.collect(),
        })
    }

    pub fn prefix(&self) -> String {
        format!("verify/{:016x}/", self.run)
    }

    pub fn stored(&self, key: &lists::Key) -> Vec<u8> {
        [self.prefix().as_bytes(), key].concat()
    }

    pub fn delete_all(&self, client: &Client, lists: u64) -> Result<()> {
        let sides = |list| [false, true].map(|mirror| lists::keys_to_read(list, mirror));
        let mut keys = ((0..lists).flat_map(sides).flatten())
            .map(|key| self.stored(&key))
            .chain(self.probes.iter().map(|key| key.clone().into()))
            .chain(self.ballast.iter().cloned())
            .collect::<Vec<_>>();
        keys.dedup();
        keys.chunks(256).try_for_each(|batch| {
            client.transact(|tx| batch.iter().try_for_each(|key| tx.delete(key)))
        })
    }
}
