//! Doorbells, completions, allocations and wake-ups, counted.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    time::{Duration, Instant},
};

use kairos_rdma::{Event, Fabric, Lane, Role};

use crate::harness::{Poller, connect, eventually, region};

conformance!(
    a_flush_rings_one_doorbell_for_the_whole_batch,
    the_steady_state_allocates_nothing,
    an_idle_link_lets_its_poller_sleep,
);
conformance!([few_requests_ask_for_a_completion] on on_verbs_only: Verbs);

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.realloc(pointer, layout, len) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn a_flush_rings_one_doorbell_for_the_whole_batch(fabric: Fabric) {
    for (role, on_verbs) in [(Role::Peer, (2, 1, 0)), (Role::Client, (3, 0, 50))] {
        let region = region(0, 4096);
        let (mut poller, [link, _]) = Poller::with(connect(fabric, role, &[&region]));
        for token in 0..50 {
            poller.links.send(link, Lane::Message, &[1; 100]);
            poller.links.send(link, Lane::Log, &[2; 100]);
            let is_started = poller.links.read(link, 0, token, 8, token).is_ok();
            assert_eq!(is_started, fabric != Fabric::Tcp && role == Role::Client);
        }
        poller.links.flush();
        let counters = poller.links.counters();
        assert_eq!((counters.doorbells, counters.bytes_sent), (1, 100 * 104));
        let operations = (counters.sends, counters.writes, counters.reads);
        match fabric {
            Fabric::Verbs => assert_eq!(operations, on_verbs),
            _ => assert_eq!(operations, (50, 50, 0)),
        }
    }
}

fn few_requests_ask_for_a_completion(fabric: Fabric) {
    let region = region(0, 4096);
    let [dialed, _accepted] = connect(fabric, Role::Client, &[&region]);
    let (mut poller, [link]) = Poller::with([dialed]);
    for _ in 0..24 {
        poller.links.send(link, Lane::Message, b"unsignalled");
        poller.links.flush();
    }
    for token in 0..24 {
        poller.links.read(link, 0, 0, 8, token).unwrap();
    }
    poller.until("reads", |poller| (poller.reads.len() == 24).then_some(()));
    let counters = poller.links.counters();
    assert_eq!((counters.reads, counters.bytes_read), (24, 24 * 8));
    assert!(
        counters.sends >= 24 && counters.completions <= 5,
        "{counters:?}"
    );
}

fn the_steady_state_allocates_nothing(fabric: Fabric) {
    for role in [Role::Client, Role::Peer] {
        let region = region(0, 4096);
        let (mut poller, ends) = Poller::with(connect(fabric, role, &[&region]));
        let links = &mut poller.links;
        let mut round = |number: usize| {
            let lane = [Lane::Message, Lane::Log][number / 2 % 2];
            links.send(ends[number % 2], lane, &[0; 1000]);
            let mut awaited = 1 + usize::from(links.read(ends[0], 0, 0, 1000, 0).is_ok());
            while awaited > 0 {
                awaited -= links.poll(|event| assert!(!matches!(event, Event::Closed { .. })));
                if awaited > 0 && links.arm() {
                    links.sleeper().sleep(Duration::from_millis(100));
                }
            }
        };
        (0..40).for_each(&mut round);
        let before = ALLOCATIONS.get();
        (0..200).for_each(&mut round);
        assert_eq!(ALLOCATIONS.get(), before);
    }
}

fn an_idle_link_lets_its_poller_sleep(fabric: Fabric) {
    const NAP: Duration = Duration::from_millis(50);
    let (mut poller, [from, to]) = Poller::with(connect(fabric, Role::Peer, &[]));
    poller.links.send(from, Lane::Log, b"work");
    poller.message(to);
    eventually("an unbroken sleep", || {
        let may_sleep = poller.poll() == 0 && poller.links.arm();
        let start = Instant::now();
        may_sleep && {
            poller.links.sleeper().sleep(NAP);
            start.elapsed() >= NAP
        }
    });
}
