use std::collections::BTreeMap;

use futures_executor::block_on;
use futures_util::FutureExt;
use kairos_client::{Error, Result};

use super::*;

fn fill(client: &Client, keys: &[String], value: impl AsRef<[u8]>) {
    for batch in keys.chunks(2_000) {
        (client.transact(|tx| batch.iter().try_for_each(|key| tx.put(key, &value)))).unwrap();
    }
}

/// The sorted keys of a scan, whose values must all be `value`.
#[track_caller]
fn listed(scan: impl Iterator<Item = Result<(Vec<u8>, Value)>>, value: &str) -> Vec<String> {
    let check = |(key, found): (Vec<u8>, Value)| {
        assert_eq!(found, value);
        String::from_utf8(key).unwrap()
    };
    sorted(scan.map(Result::unwrap).map(check).collect())
}

fn sorted(mut keys: Vec<String>) -> Vec<String> {
    keys.sort();
    keys
}

fn pins(setup: &Setup) -> usize {
    let nodes = (0..setup.local.cluster.nodes.len()).filter_map(|at| setup.local.node(at));
    let workers = nodes.flat_map(|node| node.status().workers);
    (workers.flat_map(|worker| worker.server.shards))
        .map(|shard| shard.snapshots)
        .sum()
}

#[test]
fn a_snapshot_reads_more_keys_than_a_transaction_can_and_no_later_write() {
    on_each_fabric(|setup| {
        let (client, keys) = (setup.client(), keys(12_000));
        fill(&client, &keys, "old");
        let mut view = client.begin_snapshot().unwrap();
        fill(&client, &keys[..6_000], "new");
        client.delete("key11999").unwrap();
        client.put("key-late", "new").unwrap();

        let values = view.get_all(&keys).unwrap();
        assert_eq!(
            values.iter().flatten().filter(|&it| it == "old").count(),
            keys.len()
        );
        assert_eq!(view.get("key-late"), Ok(None));
        assert_eq!(listed(view.scan(""), "old"), sorted(keys));
        assert_eq!(view.keys("key119").map(Result::unwrap).count(), 111);
        assert!(matches!(view.get(""), Err(Error::Limit(_))));
        assert!(matches!(
            view.keys([0; 1025]).next(),
            Some(Err(Error::Limit(_)))
        ));
        assert!(view.commit().unwrap().strict);
        // What the snapshot has read must not have reached the cache.
        assert_eq!(client.get("key0").unwrap().unwrap(), "new");
        eventually("the pins to end", || pins(setup) == 0);
    });
}

#[test]
fn a_write_that_follows_at_once_is_not_in_the_snapshot() {
    on_each_fabric(|setup| {
        let clients = [setup.client(), setup.client()];
        for round in 0..100 {
            let mut view = clients[0].begin_snapshot().unwrap();
            clients[round % 2]
                .put("k", (round + 1).to_string())
                .unwrap();
            assert_eq!(number(view.get("k").unwrap()), round as i64);
        }
    });
}

#[test]
fn each_snapshot_beside_writers_is_of_one_instant() {
    on_each_fabric(|setup| {
        let (client, accounts) = (setup.client(), keys(30));
        beside_transfers(setup, &accounts, || {
            for _ in 0..20 {
                let (read, scanned) = client
                    .snapshot(|view| {
                        let read: Result<Vec<_>> =
                            accounts.iter().map(|key| view.get(key)).collect();
                        Ok::<_, Error>((
                            read?,
                            view.scan("key").collect::<Result<BTreeMap<_, _>>>()?,
                        ))
                    })
                    .unwrap();
                let scanned = accounts
                    .iter()
                    .map(|key| scanned.get(key.as_bytes()).cloned());
                assert_eq!(Vec::from_iter(scanned), read);
                assert_eq!(read.into_iter().map(number).sum::<i64>(), 0);
            }
        });
        assert_eq!(client.stats().conflicts, 0);
    });
}

#[test]
fn the_futures_of_a_snapshot_can_move_to_another_thread() {
    let setup = Setup::new(1, |_| {});
    let (client, keys) = (setup.client(), keys(11_000));
    fill(&client, &keys, "1");
    let work = async move {
        let mut view = client.begin_snapshot_async().await?;
        client.put("key0", "2")?;
        let [first, absent] = view.get_many(["key0", "none"]).await?;
        assert_eq!((number(first), absent), (1, None));
        let read: i64 = view.get_all(&keys).await?.into_iter().map(number).sum();
        view.commit().await?;
        let scanned = client.snapshot_async(async |view| {
            let (mut scan, mut sum) = (view.scan("key"), 0);
            while let Some(found) = scan.next().await {
                sum += number(Some(found?.1));
            }
            Ok::<_, Error>(sum + number(view.get("key1").await?))
        });
        Ok::<_, Error>((read, scanned.await?))
    };
    let sums = std::thread::spawn(|| block_on(work)).join().unwrap();
    assert_eq!(sums, Ok((11_000, 11_002)));
}

#[test]
fn dropped_futures_skip_no_key_and_leave_no_pin() {
    on_each_fabric(|setup| {
        let (client, keys) = (setup.client(), keys(3_000));
        let value = "v".repeat(200);
        fill(&client, &keys, &value);
        (0..10).for_each(|_| drop(client.begin_snapshot_async().now_or_never()));
        let mut view = block_on(client.begin_snapshot_async()).unwrap();
        fill(&client, &keys[..1_000], "new");
        drop(view.get_all(&keys).now_or_never());
        drop(view.scan("other").next().now_or_never());

        let (mut scan, mut dropped) = (view.scan("key"), 0);
        let found = std::iter::from_fn(|| {
            scan.next().now_or_never().unwrap_or_else(|| {
                dropped += 1;
                block_on(scan.next())
            })
        });
        assert_eq!(listed(found, &value), sorted(keys.clone()));
        assert!(dropped > 0);
        drop(view.keys("").next().now_or_never());
        assert_eq!(block_on(view.get("key0")).unwrap().unwrap(), value);
        drop(view.get_all(&keys).now_or_never());
        assert!(pins(setup) > 0);
        drop(view);
        eventually("the pins to end", || pins(setup) == 0);
        assert_eq!(client.get("key0").unwrap().unwrap(), "new");
    });
}

#[test]
fn past_the_history_the_oldest_snapshot_is_lost_and_writers_go_on() {
    let setup = Setup::new(1, |cluster| {
        (cluster.shards, cluster.history) = (1, Some(150_000))
    });
    let (client, keys) = (setup.client(), keys(100));
    fill(&client, &keys, [1; 1_000]);
    let mut older = client.begin_snapshot().unwrap();
    assert_eq!(older.get("key0").unwrap().unwrap(), [1; 1_000]);
    fill(&client, &keys, [2; 1_000]);
    let mut newer = client.begin_snapshot().unwrap();
    assert_eq!(newer.get("key0").unwrap().unwrap(), [2; 1_000]);
    fill(&client, &keys, [3; 1_000]);

    assert!(matches!(older.get("key1"), Err(Error::SnapshotLost(_))));
    assert!(matches!(
        Vec::from_iter(older.scan(""))[..],
        [Err(Error::SnapshotLost(_))]
    ));
    assert_eq!(listed(newer.scan(""), &"\x02".repeat(1_000)), sorted(keys));
}

#[test]
fn a_snapshot_goes_on_after_any_node_is_lost_in_the_middle_of_a_scan() {
    for node in 0..3 {
        let mut setup = Setup::new(3, |_| {});
        let (client, keys, value) = (setup.client(), keys(3_000), "v".repeat(200));
        fill(&client, &keys, &value);
        let mut view = client.begin_snapshot().unwrap();
        let mut scan = view.scan("");
        let first = scan.next();
        fill(&client, &keys[..2_000], "new");
        setup.local.stop(node);
        fill(&client, &keys[1_000..], "newer");
        assert_eq!(listed(first.into_iter().chain(scan), &value), sorted(keys));
    }
}
