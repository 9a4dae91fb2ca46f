//! A writer that keeps losing wins in the end, and holds others up only briefly.

use kairos_core::client::{Failure, Mode};
use kairos_core::limits::RESERVATION_MAX_NS;
use kairos_core::types::{MICROSECOND, SECOND, ValidatorId};
use kairos_core::wire::Request;
use kairos_sim::world::Setup;

use crate::rig::*;

/// The default, validation at the primaries, and a validator that tells only seven keys apart.
fn clusters() -> impl Iterator<Item = Rig> {
    let mut setups = [(); 3].map(|()| Setup::default());
    setups[1].validators = 0;
    (setups[2].validators, setups[2].server.validator_keys) = (1, 1);
    setups.into_iter().map(|setup| {
        let mut rig = Rig::with(setup);
        rig.world.network.weather.jitter_ns = 10 * MICROSECOND;
        rig
    })
}

fn reservations(rig: &Rig) -> usize {
    let servers = (rig.world.layout().sites()).filter_map(|site| rig.world.server(site));
    servers.map(|server| server.status().reservations).sum()
}

/// A worker that reads 100 keys, thinks and writes one more, beside 5,000 writes a second to those.
fn long_writer_and_rival(rig: &mut Rig) -> [WorkerId; 2] {
    let (keys, total) = (rig.keys(&[0, 1, 2], 100), rig.key(1));
    let rival = rig.spawn(Job {
        rotates: true,
        ..Job::overwrite(&keys).resting(130 * MICROSECOND)
    });
    let long = rig.spawn(Job {
        writes: vec![total],
        ..Job::read(Mode::Guess(0), &keys).thinking(10 * MS)
    });
    [long, rival]
}

fn run_once(rig: &mut Rig, txn: Txn, keys: &[u64]) {
    rig.fetch(txn, keys).unwrap();
    keys.iter()
        .for_each(|&key| rig.write(txn, key, Some(b"won")));
}

fn rerun(rig: &mut Rig, txn: Txn) {
    rig.world.with_client(txn.client, |c| c.rerun(txn.handle));
}

/// A transaction on `keys` that has lost for so long that its next rerun reserves them.
fn loser(rig: &mut Rig, keys: &[u64]) -> Txn {
    let [client, rival] = [(); 2].map(|()| rig.client());
    let txn = rig.begin(client);
    for run in 0..2 {
        if run > 0 {
            rerun(rig, txn);
            rig.wait(txn).unwrap();
        }
        run_once(rig, txn, keys);
        rig.put(rival, keys[0], Some(b"rival")).unwrap();
        rig.run_for(5 * MS);
        rig.start_commit(txn);
        assert_eq!(rig.wait(txn), Err(Failure::Conflict));
    }
    txn
}

/// The same, once it has its turn and has run again up to its commit.
fn holder(rig: &mut Rig, keys: &[u64]) -> Txn {
    let txn = loser(rig, keys);
    rerun(rig, txn);
    rig.wait(txn).unwrap();
    run_once(rig, txn, keys);
    assert!(reservations(rig) > 0);
    txn
}

#[test]
fn a_long_transaction_wins_against_a_stream_of_short_ones() {
    for mut rig in clusters() {
        let [long, rival] = long_writer_and_rival(&mut rig);
        rig.await_commits(long, 5);
        rig.stop_workers();
        assert!(rig.branch("keys_reserved") >= 5);
        assert_under(rig.worker(long).slowest_ns(), 50 * MS);
        assert_under(rig.worker(rival).slowest_ns(), 25 * MS);
        rig.run_for(MS);
        assert_eq!(reservations(&rig), 0);
    }
}

#[test]
fn eight_clients_share_one_counter() {
    for mut rig in clusters() {
        let counter = rig.keys(&[0], 1);
        let workers = [(); 8].map(|()| rig.spawn(Job::raise(&counter)));
        rig.run_for(200 * MS);
        rig.stop_workers();
        let commits = workers.map(|worker| rig.worker(worker).done.len());
        let total: usize = commits.iter().sum();
        let value = rig.contents(&counter).into_values().next();
        assert_eq!(number(value.as_deref()), total as u64);
        assert!(commits.iter().all(|&n| 16 * n >= total), "{commits:?}");
        let slowest = workers.map(|worker| rig.worker(worker).slowest_ns());
        assert_under(slowest.into_iter().max().unwrap(), 25 * MS);
    }
}

#[test]
fn eight_blind_writes_of_one_key_in_flight_never_stall() {
    for (mut rig, shards) in clusters().zip([&[0][..], &[0, 1], &[0, 1]]) {
        let (client, keys) = (rig.client(), rig.keys(shards, shards.len()));
        let workers = [(); 8].map(|()| rig.spawn_on(client, Job::overwrite(&keys)));
        rig.run_for(100 * MS);
        rig.stop_workers();
        let slowest = workers.map(|worker| rig.worker(worker).slowest_ns());
        assert_under(slowest.into_iter().max().unwrap(), 25 * MS);
    }
}

#[test]
fn a_writer_gets_past_constant_readers() {
    for mut rig in clusters() {
        let keys = rig.keys(&[0, 1], 2);
        let modes = [Mode::Early, Mode::Early, Mode::Plain, Mode::Plain];
        let readers = modes.map(|mode| rig.spawn(Job::read(mode, &keys)));
        // Its timestamps are always behind theirs.
        let client = rig.client_at(unbounded(-2 * MS as i64));
        let writer = rig.spawn_on(client, Job::raise(&keys).resting(MS));
        rig.await_commits(writer, 20);
        rig.stop_workers();
        assert_under(rig.worker(writer).slowest_ns(), 25 * MS);
        for reader in readers.map(|reader| rig.worker(reader)) {
            assert!(reader.done.iter().all(|done| done.read[0] == done.read[1]));
            assert_under(reader.slowest_ns(), 25 * MS);
        }
    }
}

#[test]
fn reservations_that_cross_at_two_validators_do_not_deadlock() {
    for is_older_first in [false, true] {
        let mut rig = Rig::new();
        let keys = rig.keys(&[0, 1], 2);
        let [older, younger] = [(); 2].map(|()| loser(&mut rig, &keys));
        // Each has its turn at one validator before the other is heard of there.
        for (txn, late) in [(older, 0), (younger, 1)] {
            rig.world.hold(sent_by(
                txn.client,
                move |r| matches!(r, Request::Reserve(r) if r.validator == ValidatorId(late)),
            ));
            rerun(&mut rig, txn);
        }
        rig.run_for(MS);
        assert_eq!((rig.poll(older), rig.poll(younger)), (None, None));
        let mut late = rig.world.take_held();
        if !is_older_first {
            late.reverse();
        }
        late.into_iter().for_each(|packet| rig.world.inject(packet));
        let took_ns = rig.time_ns(|rig| {
            for txn in [older, younger] {
                rig.wait(txn).unwrap();
                run_once(rig, txn, &keys);
                rig.commit(txn).unwrap();
            }
        });
        assert_under(took_ns, MS);
    }
}

#[test]
fn a_holder_delays_no_reader_and_no_writer_of_other_keys() {
    for mut rig in clusters() {
        let (client, [x, y]) = (rig.client(), [0, 0].map(|shard| rig.key(shard)));
        let txn = holder(&mut rig, &[x]);
        let took_ns = rig.time_ns(|rig| {
            assert_eq!(rig.get(client, x), b"rival");
            rig.put(client, y, Some(b"other")).unwrap();
        });
        assert_under(took_ns, MS);
        rig.commit(txn).unwrap();
    }
}

#[test]
fn a_dead_holder_delays_writers_only_briefly() {
    for lived_ms in [0, 51, 75, 101, 151] {
        let mut rig = Rig::new();
        let (client, keys) = (rig.client(), rig.keys(&[0, 1], 2));
        let txn = holder(&mut rig, &keys);
        rig.run_for(lived_ms * MS);
        rig.world.kill_client(txn.client);
        let took_ns = rig.time_ns(|rig| _ = rig.fill(client, &keys, 1, 8));
        assert!(rig.branch("write_turned_away") > 0);
        assert_under(took_ns, 300 * MS);
    }
}

#[test]
fn a_live_holder_that_never_ends_loses_its_turn() {
    let mut rig = Rig::new();
    let (client, keys) = (rig.client(), rig.keys(&[0, 1], 2));
    let txn = holder(&mut rig, &keys);
    let took_ns = rig.time_ns(|rig| _ = rig.fill(client, &keys, 1, 8));
    assert!(took_ns > RESERVATION_MAX_NS - 10 * MS);
    assert_under(took_ns, RESERVATION_MAX_NS + 100 * MS);
    // Its renewals win it no second one.
    rig.run_for(SECOND);
    assert_under(rig.time_ns(|rig| _ = rig.fill(client, &keys, 2, 8)), MS);
    assert_eq!(rig.commit(txn), Err(Failure::Conflict));
}

#[test]
fn a_long_transaction_wins_across_a_validators_failover() {
    for is_noticed in [false, true] {
        let mut rig = Rig::with(separate_validator());
        let [long, rival] = long_writer_and_rival(&mut rig);
        rig.run_until(|rig| reservations(rig) > 0);
        match is_noticed {
            true => rig.kill(3),
            false => rig.world.crash(3),
        }
        rig.await_commits(long, 3);
        rig.stop_workers();
        assert!(rig.stats(4).validations > 0);
        assert_under(rig.worker(long).slowest_ns(), SECOND);
        assert_under(rig.worker(rival).slowest_ns(), SECOND);
    }
}

#[test]
fn a_holder_whose_reservation_died_with_its_validator_commits_no_stale_read() {
    let mut rig = Rig::with(separate_validator());
    let (client, keys) = (rig.client(), rig.keys(&[0], 1));
    let txn = holder(&mut rig, &keys);
    (rig.world).hold(sent_by(txn.client, |r| matches!(r, Request::Reserve(_))));
    rig.kill(3);
    rig.fill(client, &keys, 1, 8);
    rig.world.release();
    rig.run_for(MS);
    assert_eq!(rig.commit(txn), Err(Failure::Conflict));
}
