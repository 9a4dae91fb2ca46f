//! A client whose timestamps are far ahead pays for that alone.

use kairos_core::client::Mode;
use kairos_core::types::SECOND;
use kairos_sim::world::{Clock, Setup};

use crate::rig::*;

const ERROR_NS: u64 = 90 * MS;

fn wide() -> Clock {
    Clock {
        error_ns: Some(ERROR_NS),
        ..Clock::default()
    }
}

fn ahead() -> Clock {
    unbounded(30 * MS as i64)
}

/// Runs `job` on a client with `clock`, beside clients with good ones that write and read its keys
/// and others. Returns the longest that the first took, and that any of the rest did.
fn beside_others(clock: Clock, job: impl Fn(&[u64]) -> Job) -> (u64, u64) {
    // With one set, every key shares its last read with every other.
    let mut setup = Setup {
        validators: 1,
        ..Setup::default()
    };
    setup.server.validator_keys = 1;
    let mut rig = Rig::with(setup);
    let (keys, unrelated) = (rig.keys(&[0, 1], 2), rig.keys(&[0], 1));
    let client = rig.client_at(clock);
    let odd = rig.spawn_on(client, job(&keys).resting(5 * MS));
    let jobs = [
        Job::overwrite(&keys[1..]).resting(7 * MS),
        Job::overwrite(&unrelated).resting(3 * MS),
        Job::read(Mode::Early, &keys[1..]).resting(2 * MS),
    ];
    let others = jobs.map(|job| rig.spawn(job));
    rig.run_for(2 * SECOND);
    rig.stop_workers();
    rig.assert_invariants();
    let slowest = others.map(|other| rig.worker(other).slowest_ns());
    let others_ns = slowest.into_iter().max().unwrap();
    (rig.worker(odd).slowest_ns(), others_ns)
}

#[test]
fn a_reader_with_a_wide_error_bound_delays_nobody_else() {
    for (mode, keys) in [
        (Mode::Plain, 2),
        (Mode::Early, 2),
        (Mode::Early, 1),
        (Mode::Snapshot, 2),
    ] {
        let (own_ns, others_ns) = beside_others(wide(), |all| Job::read(mode, &all[2 - keys..]));
        assert_under(others_ns, 3 * MS);
        assert!(own_ns >= 2 * ERROR_NS);
        assert_under(own_ns, 7 * ERROR_NS);
    }
}

#[test]
fn a_writer_with_a_wide_error_bound_delays_nobody_else() {
    let (own_ns, others_ns) = beside_others(wide(), Job::overwrite);
    assert_under(others_ns, 3 * MS);
    assert_under(own_ns, 5 * ERROR_NS);
}

#[test]
fn a_wide_client_that_must_reserve_its_keys_holds_them_for_one_error_bound() {
    let (own_ns, others_ns) = beside_others(wide(), Job::raise);
    assert_under(others_ns, ERROR_NS + 10 * MS);
    assert_under(own_ns, 5 * ERROR_NS);
}

#[test]
fn a_client_without_a_bound_whose_clock_is_ahead_delays_nobody_else() {
    let jobs: [fn(&[u64]) -> Job; 4] = [
        |keys| Job::read(Mode::Plain, keys),
        |keys| Job::read(Mode::Early, keys),
        Job::overwrite,
        Job::raise,
    ];
    for job in jobs {
        let (own_ns, others_ns) = beside_others(ahead(), job);
        assert_under(others_ns, 3 * MS);
        assert_under(own_ns, 25 * MS);
    }
}
