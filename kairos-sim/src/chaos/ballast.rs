//! Values that fill shard 0 before the faults begin, and make space again once they have stopped.

use kairos_core::client::{Config, Failure, Mode, Reach};
use kairos_core::types::ShardId;

use super::extra_keys::BALLAST_KEY_BYTES;
use super::report::Report;
use super::workload::Workload;
use crate::world::{Clock, World};

/// Each size is put until it is refused. Only about the last is then left for the workload.
const SIZES_BYTES: [usize; 3] = [512 << 10, 48 << 10, 4 << 10];
const ATTEMPTS_MAX: usize = 4;

pub(super) struct Ballast {
    client: usize,
    keys: Vec<[u8; BALLAST_KEY_BYTES]>,
}

impl Ballast {
    /// The workload must have no clients yet.
    pub fn load(world: &mut World, workload: &mut Workload, report: &mut Report) -> Self {
        let config = Config {
            policy: None,
            addresses: 1,
            ..Config::new(0)
        };
        let client = world.add_client(config, Reach::Messages, Clock::default());
        workload.clock_changes.push(0);
        let (layout, mut keys) = (world.layout().clone(), Vec::new());
        let mut unused = ((0..).map(u64::to_le_bytes))
            .filter(|key| layout.shard_of(layout.hash(key)) == ShardId(0));
        for value in SIZES_BYTES.map(|bytes| vec![0; bytes]) {
            for key in unused.by_ref() {
                keys.push(key);
                if commit(world, workload, report, client, &[key], Some(&value)).is_err() {
                    break;
                }
            }
        }
        Self { client, keys }
    }

    pub fn unload(
        self,
        world: &mut World,
        workload: &mut Workload,
        report: &mut Report,
    ) -> Result<(), String> {
        for _ in 0..ATTEMPTS_MAX {
            match commit(world, workload, report, self.client, &self.keys, None) {
                Ok(()) => return Ok(()),
                Err(Failure::Full(_)) => return Err("a full shard refuses deletes".into()),
                Err(_) => {}
            }
        }
        Err("the ballast cannot be deleted".into())
    }
}

/// Writes `value` to each of `keys` in one transaction, while the workload goes on.
fn commit(
    world: &mut World,
    workload: &mut Workload,
    report: &mut Report,
    client: usize,
    keys: &[[u8; BALLAST_KEY_BYTES]],
    value: Option<&[u8]>,
) -> Result<(), Failure> {
    let txn = world.with_client(client, |client| {
        let txn = client.begin(Mode::Plain);
        for key in keys {
            client.write(txn, key, value).expect("within the limits");
        }
        client.commit(txn);
        txn
    });
    loop {
        if let Some(result) = world.client(client).poll(txn) {
            world.with_client(client, |client| client.end(txn));
            return result.map(drop);
        }
        let happening = world.next(u64::MAX).expect("every step has a deadline");
        workload.handle(world, happening, report);
    }
}
