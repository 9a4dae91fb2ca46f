//! What only a broken or dishonest end would do, tried on a real device.

use std::{sync::mpsc, thread};

use super::*;
use crate::{
    Fabric, Listener, Options, Region, Role, any_transport::AnyTransport, dial, switch,
    verbs::queue_pair::Operation,
};

const PATIENCE: Duration = Duration::from_secs(90);
const FORGED_BYTES: usize = 64;

/// The dialer's end, then the acceptor's.
fn connect(role: Role, region: &Region) -> [Box<Channel>; 2] {
    let options = Options {
        fabric: Some(Fabric::Verbs),
        timeout: PATIENCE,
        ..Options::default()
    };
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), options.clone()).unwrap();
    let (addr, regions) = (listener.local_addr(), [region.export()]);
    let (sender, accepted) = mpsc::channel();
    let _serving = listener.serve(move |request| {
        let _ = sender.send(request.accept(&regions).unwrap());
    });
    let dialed = dial(addr, &options, role, b"").unwrap();
    [dialed, accepted.recv().unwrap()].map(|link| match link.0.transport {
        AnyTransport::Verbs(channel) => channel,
        _ => unreachable!("verbs was named"),
    })
}

/// Polls, with a tick for each round, until the link fails.
fn failure(channel: &mut Channel) -> String {
    let (mut queues, mut round, start) = (Queues::default(), Round::new(), Instant::now());
    while start.elapsed() < PATIENCE {
        channel.tick();
        channel.pair.completions.fetch();
        let received = channel.receive(&mut queues, &mut round, |_, _| {});
        if let Err(error) = received.and_then(|()| channel.transmit(&mut queues, &mut round)) {
            return error.to_string();
        }
        thread::sleep(Duration::from_millis(10));
    }
    panic!("the link never failed");
}

#[test]
fn probes_heartbeats_and_goodbyes_each_carry_a_byte() {
    if !switch::has_verbs("probes_heartbeats_and_goodbyes_each_carry_a_byte") {
        return;
    }
    let [mut dialed, mut accepted] = connect(Role::Peer, &Region::new(4096).unwrap());
    assert!(dialed.probe(0, Instant::now() + PATIENCE));
    dialed.ticks_since_signal = HEARTBEAT_TICKS;
    (dialed.transmit(&mut Queues::default(), &mut Round::new())).unwrap();
    dialed.hang_up();
    let (mut lens, start) = (Vec::new(), Instant::now());
    while lens.len() < 3 && start.elapsed() < PATIENCE {
        accepted.pair.completions.fetch();
        match accepted.pair.pop() {
            Some(Completion::Sent { len, .. }) => lens.push(len),
            _ => thread::yield_now(),
        }
    }
    assert_eq!(lens, [1; 3]);
}

/// Writes ones to the start of `target`, and returns whether the other end's device let it.
fn forge_write(channel: &mut Channel, target: Window) -> bool {
    let work = channel.queue.admit(FORGED_BYTES, None).unwrap();
    let memory = &mut channel.pair.buffer.memory;
    memory.write(work.offset, &[1; FORGED_BYTES]);
    let write = Operation::Write {
        immediate: channel.credits.spend(Kind::Log, FORGED_BYTES),
        address: target.address,
        rkey: target.rkey,
    };
    channel.push(work, write);
    channel.signal();
    channel.pair.post().unwrap();
    channel.await_completions(Instant::now() + PATIENCE)
}

#[test]
fn a_heartbeat_finds_a_dead_queue_pair_behind_a_live_socket() {
    if !switch::has_verbs("a_heartbeat_finds_a_dead_queue_pair") {
        return;
    }
    let [mut dialed, mut accepted] = connect(Role::Peer, &Region::new(4096).unwrap());
    let _socket = accepted.tether.as_fd().try_clone_to_owned().unwrap();
    accepted.phase = Phase::Over;
    drop(accepted);
    let said = failure(&mut dialed);
    assert!(said.contains("the other end's device"), "{said}");
}

#[test]
fn no_dialer_can_write_a_region_even_with_its_key() {
    if !switch::has_verbs("no_dialer_can_write_a_region_even_with_its_key") {
        return;
    }
    let region = Region::new(4096).unwrap();
    let target = connect(Role::Client, &region)[0].windows[0];
    for role in [Role::Client, Role::Peer] {
        let [mut dialed, _accepted] = connect(role, &region);
        assert!(!forge_write(&mut dialed, target));
        assert_eq!(region[..FORGED_BYTES], [0; FORGED_BYTES]);
    }
}

#[test]
fn a_log_rings_key_works_only_on_its_own_link() {
    if !switch::has_verbs("a_log_rings_key_works_only_on_its_own_link") {
        return;
    }
    let region = Region::new(4096).unwrap();
    let [mut owner, backup] = connect(Role::Peer, &region);
    let target = owner.log.as_ref().unwrap().theirs;
    let first_byte = || {
        let mut byte = [0];
        backup.log.as_ref().unwrap().ours.memory.read(0, &mut byte);
        byte[0]
    };
    for role in [Role::Client, Role::Peer] {
        let [mut stranger, _accepted] = connect(role, &region);
        assert_eq!(
            (forge_write(&mut stranger, target), first_byte()),
            (false, 0)
        );
    }
    assert_eq!((forge_write(&mut owner, target), first_byte()), (true, 1));
}
