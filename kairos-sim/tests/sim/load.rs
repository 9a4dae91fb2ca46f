//! Writers that keep the cluster busy while a test breaks it.

use kairos_core::client::{Handle, Mode};

use crate::rig::*;

/// Some keys, and the transaction that is writing them, with when it began.
type Lane = (Vec<u64>, Option<(Handle, u64)>);

/// One client with several blind writes in flight, each lane to keys of its own.
pub struct Load {
    client: usize,
    value: Vec<u8>,
    lanes: Vec<Lane>,
    /// A lane begins no more than one transaction in this long.
    step_ns: u64,
    pub commits: u64,
    pub slowest_ns: u64,
}

impl Load {
    /// Each transaction writes to every shard.
    pub fn new(rig: &mut Rig, lanes: usize, value_bytes: usize, step_ns: u64) -> Self {
        let layout = rig.world.layout().clone();
        let mut unused = 1 << 32..;
        let mut key_in = |shard| {
            let fits = |key: &u64| layout.shard_of(layout.hash(&key.to_le_bytes())) == shard;
            unused.find(fits).unwrap()
        };
        let lane = |_| (layout.shards().map(&mut key_in).collect(), None);
        Self {
            lanes: (0..lanes).map(lane).collect(),
            client: rig.client(),
            value: vec![7; value_bytes],
            step_ns,
            commits: 0,
            slowest_ns: 0,
        }
    }

    /// Writes for `span_ns`, or until `is_done`, and returns whether it is. No write may fail.
    pub fn run_until(
        &mut self,
        rig: &mut Rig,
        span_ns: u64,
        mut is_done: impl FnMut(&mut Rig) -> bool,
    ) -> bool {
        let until_ns = rig.world.now_ns() + span_ns;
        while rig.world.now_ns() < until_ns {
            self.step(rig);
            if is_done(rig) {
                return true;
            }
        }
        false
    }

    /// Returns how many transactions committed.
    pub fn run_for(&mut self, rig: &mut Rig, span_ns: u64) -> u64 {
        let before = self.commits;
        self.run_until(rig, span_ns, |_| false);
        self.commits - before
    }

    fn step(&mut self, rig: &mut Rig) {
        let now_ns = rig.world.now_ns();
        for (keys, open) in &mut self.lanes {
            rig.world.with_client(self.client, |client| {
                if let Some((handle, began_ns)) = *open {
                    self.slowest_ns = self.slowest_ns.max(now_ns - began_ns);
                    let Some(result) = client.poll(handle) else {
                        return;
                    };
                    result.unwrap();
                    client.end(handle);
                    self.commits += 1;
                }
                let handle = client.begin(Mode::Plain);
                for key in keys.iter().map(|key| key.to_le_bytes()) {
                    client.write(handle, &key, Some(&self.value)).unwrap();
                }
                client.commit(handle);
                *open = Some((handle, now_ns));
            });
        }
        rig.world.run_for(self.step_ns);
    }
}
