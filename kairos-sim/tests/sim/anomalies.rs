//! The classic anomalies, with every way of reading and both places for validation.

use kairos_core::client::{Failure, Reach};
use kairos_sim::world::{Clock, Setup};

use crate::rig::{MS, Rig, uncached};

fn everywhere(test: impl Fn(&mut Rig, [usize; 2], [u64; 2])) {
    for validators in [0, 1, 3] {
        for reach in [Reach::Messages, Reach::Memory] {
            let mut rig = Rig::with(Setup {
                validators,
                ..Setup::default()
            });
            let clients = [(); 2].map(|()| rig.client_with(uncached(), reach, Clock::default()));
            let keys = [0, 1].map(|shard| rig.key(shard));
            test(&mut rig, clients, keys);
            rig.assert_sound();
        }
    }
}

#[test]
fn an_update_is_not_lost() {
    everywhere(|rig, [a, b], [x, _]| {
        rig.push(a, x, 1).unwrap();
        let [first, second] = [a, b].map(|client| rig.begin(client));
        rig.append(first, x, 2);
        rig.append(second, x, 3);
        rig.commit(first).unwrap();
        assert_eq!(rig.commit(second), Err(Failure::Conflict));
        assert_eq!(rig.get(b, x), [1, 2]);
    });
}

#[test]
fn a_skewed_read_does_not_commit() {
    everywhere(|rig, [a, b], [x, y]| {
        let [reader, writer] = [a, b].map(|client| rig.begin(client));
        assert_eq!(rig.read(reader, x), [0; 0]);
        rig.append(writer, x, 1);
        rig.append(writer, y, 1);
        rig.commit(writer).unwrap();
        rig.world.run_for(MS);
        assert_eq!(rig.read(reader, y), [1]);
        assert_eq!(rig.commit(reader), Err(Failure::Conflict));
    });
}

/// Each reads both keys and writes one. They commit in turn, or both at once.
fn write_skew(rig: &mut Rig, clients: [usize; 2], keys: [u64; 2], at_once: bool) {
    let txns = clients.map(|client| rig.begin(client));
    for at in [0, 1] {
        rig.read(txns[at], keys[1 - at]);
        rig.append(txns[at], keys[at], 2);
    }
    rig.start_commit(txns[0]);
    if !at_once {
        rig.wait(txns[0]).unwrap();
    }
    rig.start_commit(txns[1]);
    let results = txns.map(|txn| rig.finish_commit(txn));
    assert!(results.contains(&Err(Failure::Conflict)), "{results:?}");
}

#[test]
fn skewed_writes_do_not_both_commit() {
    for at_once in [false, true] {
        everywhere(|rig, clients, keys| {
            keys.into_iter()
                .for_each(|key| _ = rig.push(clients[0], key, 1).unwrap());
            write_skew(rig, clients, keys, at_once);
        });
    }
}

#[test]
fn skewed_writes_to_absent_keys_do_not_both_commit() {
    for at_once in [false, true] {
        everywhere(|rig, clients, keys| write_skew(rig, clients, keys, at_once));
    }
}
