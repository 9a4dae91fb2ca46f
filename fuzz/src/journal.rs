//! Recovery from a journal, and the first rounds of the replica that results.

use kairos_core::journal::{Batch, Framer};
use kairos_core::types::ShardId;

use crate::input::{Input, chunk};
use crate::network::{INCARNATION, Network, Settings};
use crate::{Target, cluster};

/// The input holds whole files, so it tests headers, frames and torn tails.
pub const BYTES: Target = Target {
    run: |bytes| {
        let (mut input, mut files) = (Input(bytes), Vec::new());
        while !input.is_empty() {
            files.push(input.chunk().to_vec());
        }
        recover(&files)
    },
    seeds: || {
        let pack = |files: Vec<Vec<u8>>| files.iter().flat_map(|file| chunk(file)).collect();
        seeds().iter().map(|seed| pack(frame(seed))).collect()
    },
};

/// The input holds batches, which are given good checksums so that their records are read.
pub const RECORDS: Target = Target {
    run: |bytes| recover(&frame(bytes)),
    seeds,
};

const SHARD: ShardId = ShardId(0);

fn recover(files: &[Vec<u8>]) -> bool {
    // A host that finds no file has nothing to recover.
    if files.is_empty() {
        return false;
    }
    let mut network = Network::new(Settings {
        durable: true,
        validators: 0,
    });
    network.restart(0);
    let is_recovered = network.servers[0].replay_journal(SHARD, files).is_ok();
    network.begin(0xFF, 0x0F, b"after");
    network.run(4);
    is_recovered
}

/// Each batch follows a byte that says whether it opens a file.
fn frame(batches: &[u8]) -> Vec<Vec<u8>> {
    let (mut input, mut framer) = (Input(batches), Framer::default());
    let mut files: Vec<Vec<u8>> = Vec::new();
    while !input.is_empty() {
        if input.byte() & 1 == 1 || files.is_empty() {
            files.push(framer.open(INCARNATION, SHARD, 1));
        }
        let (batch, file) = (input.chunk(), files.last_mut().expect("one is open"));
        file.extend(framer.frame(batch).1.iter().chain(batch));
    }
    if let Some(file) = files.last_mut() {
        file.extend(framer.seal().1);
    }
    files
}

/// Real journals, each from its base to the moment before the next base is complete.
fn seeds() -> Vec<Vec<u8>> {
    let pack = |batch: &Batch| [vec![batch.opens.into()], chunk(&batch.bytes)].concat();
    let mut seeds = Vec::new();
    for script in cluster::seeds() {
        let (mut journal, mut newest_file) = (pack(&Batch::birth(SHARD)), 0);
        let batches = cluster::play(&script).0.batches;
        for batch in batches.iter().filter(|batch| batch.shard == SHARD) {
            if batch.opens {
                newest_file = journal.len();
            }
            if batch.completes {
                seeds.push(journal.clone());
                journal.drain(..std::mem::take(&mut newest_file));
            }
            journal.extend(pack(batch));
        }
        seeds.push(journal);
    }
    seeds.sort();
    seeds.dedup();
    seeds
}
