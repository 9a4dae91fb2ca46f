//! Transactions that would lose every race, were it only a race.

use futures_executor::block_on;
use kairos_client::Error;

use super::*;

/// Waits until a writer has changed one of `accounts`, or for a while if none can.
fn dawdle(rival: &Client, accounts: &[String]) {
    let read = || rival.transact(|tx| tx.get_all(accounts)).unwrap();
    let (before, start) = (read(), Instant::now());
    while read() == before && start.elapsed() < Duration::from_millis(100) {
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_slow_reader_beside_writers_finishes_on_a_snapshot() {
    on_each_fabric(|setup| {
        let (client, watcher, accounts) = (setup.client(), setup.client(), keys(20));
        beside_transfers(setup, &accounts, || {
            eventually("a reader to lose", || {
                let total = client.transact(|tx| {
                    let first = tx.get_all(&accounts[..10])?;
                    dawdle(&watcher, &accounts[..10]);
                    let all = first.into_iter().chain(tx.get_all(&accounts[10..])?);
                    Ok::<i64, Error>(all.map(number).sum())
                });
                assert_eq!(total, Ok(0));
                client.stats().snapshots >= 3
            });
        });
        assert_eq!(client.stats().reservations, 0);
    });
}

#[test]
fn a_slow_writer_beside_writers_finishes_by_a_reservation() {
    on_each_fabric(|setup| {
        let (client, watcher, accounts) = (setup.client(), setup.client(), keys(20));
        beside_transfers(setup, &accounts, || {
            eventually("a writer to lose", || {
                let audit = client.transact_async(async |tx| {
                    let total: i64 = tx.get_all(&accounts).await?.into_iter().map(number).sum();
                    dawdle(&watcher, &accounts);
                    tx.put("total", total.to_string())
                });
                assert_eq!(block_on(audit), Ok(()));
                assert_eq!(client.get("total").unwrap().unwrap(), "0");
                client.stats().reservations >= 3
            });
        });
    });
}

#[test]
fn a_lone_get_of_a_hot_key_misses_no_write_that_has_returned() {
    on_each_fabric(|setup| {
        let (reader, writer) = (setup.client(), setup.client());
        let written = std::sync::atomic::AtomicI64::new(0);
        std::thread::scope(|scope| {
            let reads = scope.spawn(|| {
                for _ in 0..200 {
                    let least = written.load(Relaxed);
                    assert!(number(reader.get("hot").unwrap()) >= least);
                }
            });
            for count in (1..).take_while(|_| !reads.is_finished()) {
                writer.put("hot", count.to_string()).unwrap();
                written.store(count, Relaxed);
            }
        });
    });
}
