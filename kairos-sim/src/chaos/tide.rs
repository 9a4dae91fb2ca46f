//! A client that puts many small keys and deletes them again, over and over, while the faults go on.
//!
//! Only scans read them. They make each index grow and shrink, and records move, under the
//! workload's readers and under rebuilds.

use kairos_core::client::{Config, Handle, Mode, Reach};
use kairos_core::types::MILLISECOND;
use rand::Rng;

use super::extra_keys::tide_key;
use super::shape::span;
use super::workload::Workload;
use crate::world::{Clock, World};

const PAUSE_MAX_NS: u64 = 600 * MILLISECOND;

pub(super) struct Tide {
    client: usize,
    keys: u16,
    open: Option<Handle>,
    is_high: bool,
    pub due_ns: u64,
}

impl Tide {
    /// The workload must have no clients yet.
    pub fn start(world: &mut World, workload: &mut Workload, keys: u16) -> Self {
        let config = Config {
            policy: None,
            addresses: 1,
            ..Config::new(world.rng.random())
        };
        workload.clock_changes.push(0);
        Self {
            client: world.add_client(config, Reach::Messages, Clock::default()),
            keys,
            open: None,
            is_high: false,
            due_ns: world.now_ns(),
        }
    }

    /// Starts the next transaction if the last has ended, in whatever way.
    pub fn turn(&mut self, world: &mut World) {
        self.due_ns = world.now_ns() + span(&mut world.rng, PAUSE_MAX_NS);
        if (self.open).is_some_and(|txn| world.client(self.client).poll(txn).is_none()) {
            return;
        }
        self.is_high = !self.is_high;
        let value = vec![0; world.rng.random_range(0..40)];
        self.open = Some(world.with_client(self.client, |client| {
            self.open.into_iter().for_each(|txn| client.end(txn));
            let txn = client.begin(Mode::Plain);
            for number in 0..self.keys {
                let value = self.is_high.then_some(&value[..]);
                (client.write(txn, &tide_key(number), value)).expect("within the limits");
            }
            client.commit(txn);
            txn
        }));
    }

    pub fn stop(self, world: &mut World) {
        world.kill_client(self.client);
    }
}
