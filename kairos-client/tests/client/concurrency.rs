use std::pin::pin;
use std::sync::{Arc, Barrier};
use std::task::{Context, Wake, Waker};

use futures_executor::block_on;
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use kairos_client::Error;

use super::*;

#[test]
fn threads_that_share_a_client_or_have_their_own_lose_no_transfer() {
    on_each_fabric(|setup| {
        let (shared, accounts) = (setup.client(), keys(6));
        std::thread::scope(|scope| {
            for (from, account) in accounts[1..].iter().enumerate() {
                let client = if from < 3 {
                    shared.clone()
                } else {
                    setup.client()
                };
                scope.spawn(move || (0..100).for_each(|_| transfer(&client, account, "key0")));
            }
            for _ in 0..20 {
                let balances = shared.transact(|tx| tx.get_all(&accounts)).unwrap();
                assert_eq!(balances.into_iter().map(number).sum::<i64>(), 0);
            }
        });
        assert_eq!(number(shared.get("key0").unwrap()), 500);
    });
}

/// Has two threads overlap until the client has given one of them links of its own, and runs `then`
/// on each. A key that both read is then cached twice.
fn on_two_engines(client: &Client, then: impl Fn(usize, &Barrier) + Sync) {
    client.put("cached", "0").unwrap();
    let barrier = Barrier::new(2);
    std::thread::scope(|scope| {
        for thread in 0..2 {
            let (barrier, then) = (&barrier, &then);
            scope.spawn(move || {
                // Both must give up in the same turn, or one would wait for the other.
                let has_parted = (0..2_000_000).any(|_| {
                    let mut tx = client.begin();
                    tx.get("cached").unwrap();
                    barrier.wait();
                    let is_apart = client.stats().cache_keys == 2;
                    barrier.wait();
                    is_apart
                });
                assert!(has_parted);
                then(thread, barrier);
            });
        }
    });
}

#[test]
fn threads_that_keep_overlapping_get_an_engine_each_and_still_see_each_others_writes() {
    on_each_fabric(|setup| {
        let client = setup.client();
        let (stale, loose) = (
            client.with_staleness(PATIENCE),
            client.with_loose_staleness(PATIENCE),
        );
        on_two_engines(&client, |thread, barrier| {
            for count in 1..=30 {
                if count % 2 == thread {
                    client.put("cached", count.to_string()).unwrap();
                }
                barrier.wait();
                let seen = [&client, &stale, &loose][count % 3].get("cached");
                barrier.wait();
                assert_eq!(number(seen.unwrap()), count as i64);
            }
        });
        assert_eq!(client.stats().commits, 1 + 30 + 60);
    });
}

#[test]
fn the_engines_of_a_client_keep_to_one_bound_on_the_cache() {
    const BOUND: usize = 64 << 10;
    let (setup, keys) = (Setup::new(1, |_| {}), keys(100));
    let builder = Client::builder().timeout(PATIENCE).cache_bytes(BOUND);
    let client = builder.connect(&setup.local.file).unwrap();
    (keys.iter()).for_each(|key| client.put(key, [7; 1024]).unwrap());
    on_two_engines(&client, |_, _| {
        (0..20).for_each(|_| _ = client.transact(|tx| tx.get_all(&keys)).unwrap());
    });
    let cached = client.stats().cache_bytes as usize;
    assert!((BOUND * 3 / 4..=BOUND).contains(&cached), "{cached}");
}

#[test]
fn threads_share_one_set_of_links_if_the_application_allows_no_more() {
    let setup = Setup::new(1, |_| {});
    let builder = Client::builder().timeout(PATIENCE).link_sets(1);
    let client = builder.connect(&setup.local.file).unwrap();
    client.put("cached", "0").unwrap();
    let barrier = Barrier::new(2);
    let overlap = || {
        for _ in 0..5_000 {
            let mut tx = client.begin();
            let read = tx.get("cached");
            barrier.wait();
            read.unwrap();
        }
    };
    std::thread::scope(|scope| _ = [scope.spawn(overlap), scope.spawn(overlap)]);
    assert_eq!(client.stats().cache_keys, 1);
}

async fn increment(client: Client, key: String) -> Result<(), Error> {
    let body = async move |tx: &mut kairos_client::AsyncTransaction| {
        let count = number(tx.get(key.clone()).await?);
        tx.put(&key, (count + 1).to_string())
    };
    client.transact_async(body).await
}

#[test]
fn one_thread_keeps_many_transactions_in_flight_and_they_can_move_between_threads() {
    on_each_fabric(|setup| {
        let (client, keys) = (setup.client(), keys(50));
        let all = keys
            .iter()
            .cycle()
            .take(200)
            .map(|key| increment(client.clone(), key.clone()));
        let all = try_join_all(all);
        std::thread::spawn(|| block_on(all))
            .join()
            .unwrap()
            .unwrap();
        let counts = client.transact(|tx| tx.get_all(&keys)).unwrap();
        assert!(counts.into_iter().all(|count| number(count) == 4));
    });
}

#[test]
fn a_future_that_is_dropped_or_neglected_holds_nobody_up() {
    on_each_fabric(|setup| {
        let client = setup.client();
        let mut neglected = Box::pin(increment(client.clone(), "a".into()));
        assert!((&mut neglected).now_or_never().is_none());
        assert!(
            increment(client.clone(), "b".into())
                .now_or_never()
                .is_none()
        );
        block_on(increment(client.clone(), "c".into())).unwrap();
        block_on(neglected).unwrap();

        let mut tx = client.begin_async();
        let _ = tx.get("a").now_or_never();
        assert_eq!(
            block_on(tx.get_many(["a", "c"])).unwrap().map(number),
            [1, 1]
        );
        block_on(tx.commit()).unwrap();
    });
}

/// An executor that asks for the client's lock from within every wake-up.
struct Inline(Client, std::thread::Thread);

impl Wake for Inline {
    fn wake(self: Arc<Self>) {
        self.0.stats();
        self.1.unpark();
    }
}

#[test]
fn a_waker_may_use_the_client() {
    let setup = Setup::new(1, |_| {});
    let client = setup.client();
    let waker = Waker::from(Arc::new(Inline(client.clone(), std::thread::current())));
    let all = keys(8).into_iter();
    let mut all = pin!(try_join_all(all.map(|key| increment(client.clone(), key))));
    while (all.as_mut().poll(&mut Context::from_waker(&waker))).is_pending() {
        std::thread::park();
    }
    assert_eq!(number(client.get("key7").unwrap()), 1);
}
