//! A snapshot is one instant, whatever writers do meanwhile, and holds none of them up.

use kairos_core::client::{Config, Mode, Reach};
use kairos_core::limits::{TXN_MAX_KEYS, VALUE_MAX_BYTES};
use kairos_core::types::{MICROSECOND, SECOND};
use kairos_core::wire::Request;
use kairos_sim::world::{Clock, Setup};

use crate::rig::*;

fn small_pages() -> Setup {
    let mut setup = Setup::default();
    setup.server.chunk_bytes = 4 << 10;
    setup
}

#[test]
fn it_holds_exactly_the_commits_up_to_its_timestamp_and_all_that_ended_before_it() {
    for validators in [0, 3] {
        let mut rig = Rig::with(Setup {
            validators,
            ..Setup::default()
        });
        rig.world.network.weather.jitter_ns = 40 * MICROSECOND;
        let keys = rig.keys(&[0, 1, 2], 3);
        let writer = rig.spawn(Job::raise(&keys));
        let readers = [(); 2].map(|()| rig.spawn(Job::read(Mode::Snapshot, &keys)));
        rig.await_commits(readers[0], 15);
        rig.stop_workers();
        let writer = rig.worker(writer);
        for reader in readers.map(|reader| rig.worker(reader)) {
            for done in &reader.done {
                assert_eq!(done.read, [writer.commits_up_to(done.ts); 3]);
                for write in &writer.done {
                    assert!(write.ended_ns >= done.began_ns || write.ts <= done.ts);
                    assert!(write.began_ns <= done.ended_ns || write.ts > done.ts);
                }
            }
            assert_under(reader.slowest_ns(), 15 * MS);
        }
        assert!(rig.branch("read_from_history") > 0);
        assert_under(writer.slowest_ns(), 2 * MS);
        rig.assert_invariants();
    }
}

#[test]
fn it_outlasts_deletes_purged_tombstones_and_new_lives_of_its_keys() {
    for value_bytes in [0, 9, VALUE_MAX_BYTES] {
        let mut rig = Rig::new();
        let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 6));
        let [kept, changed, deleted, reborn, born, dead] = keys[..].try_into().unwrap();
        let present = [kept, changed, deleted, reborn];
        let expected = rig.fill(writer, &present, 1, value_bytes);
        rig.fill(writer, &[dead], 1, 9);
        rig.delete(writer, &[dead]);
        let txn = rig.snapshot(reader);

        rig.fill(writer, &[changed], 2, 9);
        rig.delete(writer, &[deleted, reborn]);
        let with_tombstones = rig.shard(0).records;
        rig.run_for(SECOND);
        assert!(rig.shard(0).records <= with_tombstones - 2);
        assert!(rig.fetch(txn, &keys).unwrap() == expected);

        rig.fill(writer, &[changed, reborn, born, dead], 3, value_bytes);
        assert!(rig.fetch(txn, &keys).unwrap() == expected);
        assert!(Listing::of(txn).complete(&mut rig).unwrap() == expected);
        rig.commit(txn).unwrap();
        rig.assert_invariants();
    }
}

#[test]
fn a_listing_is_whole_though_the_index_grows_and_shrinks_under_it() {
    let mut rig = Rig::with(Setup {
        shards: 1,
        validators: 0,
        ..small_pages()
    });
    let [reader, writer] = [(); 2].map(|()| rig.client());
    let (keys, others) = (rig.keys(&[0], 2_000), rig.keys(&[0], 12_000));
    let expected = rig.fill(writer, &keys, 1, 20);
    let mut listing = Listing::of(rig.snapshot(reader));
    let mut turn_pages = |rig: &mut Rig| (0..10).for_each(|_| listing.turn_page(rig).unwrap());
    turn_pages(&mut rig);
    rig.fill(writer, &others, 2, 1);
    turn_pages(&mut rig);
    rig.delete(writer, &others);
    rig.delete(writer, &keys[100..]);
    rig.run_for(SECOND);
    assert!(rig.branch("index_shrunk") > 0);
    turn_pages(&mut rig);
    rig.fill(writer, &keys[1_000..], 3, 20);
    assert!(listing.complete(&mut rig).unwrap() == expected);
}

#[test]
fn it_reads_more_keys_than_a_transaction_may() {
    let mut rig = Rig::new();
    let [reader, writer] = [(); 2].map(|()| rig.client());
    let keys = rig.keys(&[0, 1, 2], TXN_MAX_KEYS + 2_000);
    let expected = rig.fill(writer, &keys, 1, 8);
    let txn = rig.snapshot(reader);
    rig.fill(writer, &keys[9_000..11_000], 2, 8);
    let steps = keys.chunks(4_000);
    let found: Contents = steps.flat_map(|k| rig.fetch(txn, k).unwrap()).collect();
    assert!(found == expected);
    assert!(Listing::of(txn).complete(&mut rig).unwrap() == expected);
    rig.commit(txn).unwrap();
}

#[test]
fn it_survives_a_failover_in_the_middle_of_a_read_or_a_listing() {
    for (is_listing, is_noticed) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut rig = Rig::with(small_pages());
        let [reader, writer] = [(); 2].map(|()| rig.client());
        let keys = rig.keys(&[0, 1, 2], 600);
        let expected = rig.fill(writer, &keys, 1, 30);
        let txn = rig.snapshot(reader);
        rig.fill(writer, &keys[..200], 2, 30);
        rig.delete(writer, &keys[200..400]);
        let mut listing = Listing::of(txn);
        listing.turn_page(&mut rig).unwrap();
        if !is_listing {
            rig.start_reads(txn, &keys);
            rig.world.run_for(25 * MICROSECOND);
            assert_eq!(rig.poll(txn), None);
        }
        match is_noticed {
            true => rig.kill(0),
            false => rig.world.crash(0),
        }
        let gap_ns = rig.time_ns(|rig| {
            let found = match is_listing {
                true => listing.complete(rig),
                false => rig.finish_fetch(txn, &keys),
            };
            assert!(found.unwrap() == expected);
        });
        assert_under(gap_ns, SECOND);
        // The successor holds the pin for as long as it is renewed.
        rig.fill(writer, &keys, 3, 30);
        rig.run_for(25 * SECOND);
        assert!(rig.fetch(txn, &keys).unwrap() == expected);
        rig.assert_invariants();
    }
}

#[test]
fn a_shard_without_a_majority_keeps_no_other_from_being_read() {
    let mut rig = Rig::with(six_nodes());
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0, 2], 2));
    let expected = rig.fill(writer, &keys, 1, 8);
    [4, 5].into_iter().for_each(|node| rig.kill(node));
    rig.run_for(SECOND);
    let began_ns = rig.world.now_ns();
    let txn = rig.snapshot(reader);
    assert_under(rig.world.now_ns() - began_ns, 3 * SECOND);
    assert_eq!(rig.fetch(txn, &keys), Ok(expected.clone()));
    rig.fill(writer, &keys, 2, 8);
    assert_eq!(rig.fetch(txn, &keys), Ok(expected));
    rig.commit(txn).unwrap();
}

#[test]
fn a_long_reader_that_keeps_conflicting_turns_to_a_snapshot() {
    for mode in [Mode::Plain, Mode::Guess(0)] {
        let mut rig = Rig::new();
        let keys = rig.keys(&[0, 1, 2], 100);
        let writer = rig.spawn(Job::raise(&keys[..3]).resting(100 * MICROSECOND));
        let reader = rig.spawn(Job::read(mode, &keys).thinking(10 * MS));
        rig.await_commits(reader, 4);
        rig.stop_workers();
        let (reader, writer) = (rig.worker(reader), rig.worker(writer));
        for done in &reader.done {
            assert_eq!(done.read[..3], [writer.commits_up_to(done.ts); 3]);
        }
        let stats = rig.world.client(reader.client).stats();
        assert!(stats.reservations == 0 && (stats.snapshots > 0 || mode != Mode::Plain));
        assert_under(reader.slowest_ns(), 50 * MS);
        assert_under(writer.slowest_ns(), 2 * MS);
        rig.run_for(MS);
        assert!((0..3).all(|shard| rig.shard(shard).snapshots == 0));
    }
}

#[test]
fn a_lone_get_beside_constant_writers_never_conflicts_and_is_never_stale() {
    for (reach, is_cached) in [(Reach::Messages, false), (Reach::Memory, true)] {
        let mut rig = Rig::new();
        rig.world.network.weather.jitter_ns = 30 * MICROSECOND;
        // The key is staged at the shard that is not the home.
        let keys = rig.keys(&[0, 1], 2);
        let writers = [(); 3].map(|()| rig.spawn(Job::raise(&keys)));
        let config = match is_cached {
            true => Config::new(0),
            false => uncached(),
        };
        let client = rig.client_with(config, reach, Clock::default());
        let reader = rig.spawn_on(client, Job::read(Mode::Early, &keys[1..]));
        rig.run_for(100 * MS);
        rig.stop_workers();
        let writes = Vec::from_iter(writers.iter().flat_map(|&w| &rig.worker(w).done));
        for get in &rig.worker(reader).done {
            let ended = writes.iter().filter(|w| w.ended_ns < get.began_ns).count();
            let begun = writes.iter().filter(|w| w.began_ns < get.ended_ns).count();
            assert!((ended..=begun).contains(&(get.read[0] as usize)));
        }
        let gets = &rig.worker(reader).done;
        assert!(gets.is_sorted_by_key(|get| get.read[0]) && writes.len() > 100);
        assert!(rig.branch("lone_read_caught_up") > 0);
        assert_eq!(rig.world.client(client).stats().conflicts, 0);
        assert_under(rig.worker(reader).slowest_ns(), 25 * MS);
    }
}

#[test]
fn many_pins_that_are_late_together_wait_no_longer_than_one() {
    let mut rig = Rig::new();
    let ([reader, writer], keys) = ([(); 2].map(|()| rig.client()), rig.keys(&[0], 1));
    (rig.world).hold(sent_by(reader, |r| matches!(r, Request::Pin(..))));
    let txns = [(); 16].map(|()| rig.start_snapshot(reader));
    rig.run_for(MS);
    let expected = rig.fill(writer, &keys, 1, 8);
    rig.world.release();
    let took_ns = rig.time_ns(|rig| {
        for txn in txns {
            rig.wait(txn).unwrap();
            assert_eq!(rig.fetch(txn, &keys).as_ref(), Ok(&expected));
        }
    });
    assert!(rig.branch("pin_late") >= 16);
    assert_under(took_ns, 20 * MS);
}
