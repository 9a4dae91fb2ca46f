//! Records that are wrong under good checksums, which only the decoders behind those can catch.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{RngSeed, TestRunner};

use super::{Batch, Framer, JournalItem, Trouble};
use crate::layout::{Layout, NodeShape};
use crate::outbox::Peer;
use crate::server::{Config, Failover, Server};
use crate::store::REGION_MIN_BYTES;
use crate::types::{ClientId, IdSet, MILLISECOND, Now, SECOND, ShardId, SiteId, Timestamp, TxnId};
use crate::wire::{List, ListBuffer, Part, Request, Write, encode};

const INCARNATION: u64 = 7;
const SHARD: ShardId = ShardId(0);

fn server(founder: bool) -> Server {
    let node = NodeShape {
        workers: 1,
        storage: true,
        validator: true,
    };
    let config = Config {
        founder,
        failover: Failover::Off,
        durable: true,
        chunk_bytes: 100,
        journal_slack_bytes: 0,
        validator_keys: 1,
        ..Config::new(SiteId(0), 1, Timestamp(SECOND))
    };
    let layout = Layout::new(INCARNATION, &[node], 1, 1, 0).unwrap();
    let memory = |_| Box::new(vec![0u8; REGION_MIN_BYTES]) as _;
    Server::new(config, layout, Now::exact(SECOND), memory)
}

/// Runs a round, with a disk that syncs at once. Returns the batches.
fn round(server: &mut Server, number: u64) -> Vec<Batch> {
    let now = Now::exact(SECOND + number * 10 * MILLISECOND);
    server.set_time(now);
    let (key, mut writes, mut request) = ([number as u8 % 5], ListBuffer::default(), Vec::new());
    let decide = Request::Decide {
        shard: SHARD,
        txn: TxnId {
            ts: now.time,
            client: 1,
            attempt: number,
        },
        participants: IdSet::default(),
        writes: writes.fill([Write::new(&key, (number % 4 < 3).then_some(b"value"))]),
    };
    encode(&decide, &mut request);
    server.handle(Peer::Client(ClientId(1)), &request).unwrap();
    server.advance();
    server.drain(|_| {});
    let sync = || {
        let batch = server.poll_batch()?;
        let bytes = Vec::new();
        server.handle_synced(Batch { bytes, ..batch });
        Some(batch)
    };
    // With no slack, one snapshot can follow another without end.
    std::iter::from_fn(sync).take(2).collect()
}

/// The payloads of a base file: a snapshot, and the log around it.
fn base() -> Vec<Vec<u8>> {
    let mut server = server(true);
    let batches = Vec::from_iter((0..100).flat_map(|number| round(&mut server, number)));
    let mut files = Vec::from_iter(batches.chunk_by(|_, next| !next.opens));
    // The last may be unfinished.
    files.pop();
    let file = files.pop().unwrap().iter();
    file.map(|batch| batch.bytes.clone()).collect()
}

/// Recovers from a file of these payloads, and then works on whatever that gave.
fn recover(payloads: &[Vec<u8>]) -> Result<usize, Trouble> {
    let (mut server, mut framer) = (server(false), Framer::default());
    let mut file = framer.open(INCARNATION, SHARD, 0);
    for payload in payloads {
        file.extend(framer.frame(payload).1.iter().chain(payload));
    }
    let recovered = server.replay_journal(SHARD, &[file]);
    let records = server.status().shards[0].records;
    (100..104).for_each(|number| drop(round(&mut server, number)));
    recovered.map(|_| records)
}

#[test]
fn an_altered_log_or_snapshot_is_refused_or_loaded_and_never_panics() {
    let base = base();
    let holds = |wanted: fn(JournalItem) -> bool| {
        (base.iter()).any(|payload| {
            List::<JournalItem>::check(payload)
                .unwrap()
                .iter()
                .any(wanted)
        })
    };
    assert!(holds(|item| matches!(item, JournalItem::Entries { .. })));
    assert!(holds(|item| matches!(
        item,
        JournalItem::Snapshot(Part::Records(_))
    )));
    assert!(recover(&base).unwrap() > 0);

    let largest_varint = [vec![255; 9], vec![1]].concat();
    let replacement = prop_oneof![
        4 => vec(prop_oneof![0..4u8, any::<u8>()], 1),
        1 => vec(any::<u8>(), 0..4),
        1 => Just(largest_varint),
    ];
    let edits = vec((any::<Index>(), any::<Index>(), replacement), 1..3);
    let mut runner = TestRunner::new(ProptestConfig {
        cases: 1_500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    });
    let refused = std::cell::Cell::new(0);
    let verdict = runner.run(&edits, |edits| {
        let mut payloads = base.clone();
        for (payload, at, bytes) in edits {
            // Half of the edits go to the first batch, which has the snapshot's start.
            let payload = payload.index(2 * base.len()).saturating_sub(base.len());
            let at = at.index(payloads[payload].len());
            payloads[payload].splice(at..=at, bytes);
        }
        refused.set(refused.get() + usize::from(recover(&payloads).is_err()));
        Ok(())
    });
    verdict.unwrap();
    assert!((150..1_350).contains(&refused.get()), "{refused:?}");
}
