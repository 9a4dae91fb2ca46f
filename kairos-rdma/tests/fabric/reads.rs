//! One-sided reads.

use kairos_rdma::{Fabric, Lane, READ_MAX_BYTES, ReadError, Role};

use crate::{
    harness::{Poller, connect, region},
    server::{REGION_BYTES, Server},
};

conformance!(
    [
        reads_finish_in_order_with_the_right_bytes,
        a_read_sees_what_was_written_before_it,
        a_bad_read_is_refused_and_the_link_is_unharmed,
        reads_succeed_while_the_server_is_stopped,
        a_peer_is_offered_no_region,
    ] on on_shm: Shm, on_verbs: Verbs
);

/// There are more at once than a send queue or its buffer holds. The acceptor is never polled.
fn reads_finish_in_order_with_the_right_bytes(fabric: Fabric) {
    let regions = [region(1, 100_000), region(2, READ_MAX_BYTES)];
    let [dialed, _accepted] = connect(fabric, Role::Client, &[&regions[0], &regions[1]]);
    let (mut poller, [link]) = Poller::with([dialed]);
    let small = (1..300).map(|number| (0, number * 301, number));
    let large = (0..20).map(|number| (1, number, READ_MAX_BYTES - number));
    let wanted: Vec<_> = small.chain(large).collect();
    for (token, &(region, at, len)) in (0..).zip(&wanted) {
        let started = poller.links.read(link, region, at as u64, len, token);
        started.unwrap();
    }
    for (token, &(region, at, len)) in (0..).zip(&wanted) {
        let expected = regions[region][at..][..len].to_vec();
        assert!(poller.finished_read() == (token, expected), "read {token}");
    }
}

/// The page is untouched when the link is made, so a fabric that kept a copy of it would show.
fn a_read_sees_what_was_written_before_it(fabric: Fabric) {
    let mut region = kairos_rdma::Region::new(4 << 20).unwrap();
    let (mut poller, [link, _]) = Poller::with(connect(fabric, Role::Client, &[&region]));
    for value in 0..20 {
        region[3 << 20] = value;
        if value == 10 {
            (0..2).for_each(|page| _ = region.export().make_huge(page));
        }
        poller.links.read(link, 0, 3 << 20, 1, 7).unwrap();
        assert_eq!(poller.finished_read(), (7, vec![value]));
    }
}

fn a_bad_read_is_refused_and_the_link_is_unharmed(fabric: Fabric) {
    let region = region(1, 1 << 20);
    let (mut poller, [link, acceptor]) = Poller::with(connect(fabric, Role::Client, &[&region]));
    for (from, index, at, len, error) in [
        (link, 1, 0, 1, ReadError::NoSuchRegion),
        (acceptor, 0, 0, 1, ReadError::NoSuchRegion),
        (link, 0, 1 << 20, 1, ReadError::OutOfBounds),
        (link, 0, u64::MAX, 2, ReadError::OutOfBounds),
        (link, 0, 0, READ_MAX_BYTES + 1, ReadError::BadLength),
        (link, 0, 0, 0, ReadError::BadLength),
    ] {
        assert_eq!(poller.links.read(from, index, at, len, 0), Err(error));
    }
    poller.links.read(link, 0, (1 << 20) - 1, 1, 9).unwrap();
    assert_eq!(poller.finished_read(), (9, vec![region[(1 << 20) - 1]]));
}

fn reads_succeed_while_the_server_is_stopped(fabric: Fabric) {
    let server = Server::start(fabric);
    let (mut poller, [link]) = Poller::with([server.dial()]);
    server.stop();
    poller.links.send(link, Lane::Message, b"later");
    for (at, expected) in (0..)
        .step_by(1024)
        .zip(region(0, REGION_BYTES).chunks(1024))
    {
        poller.links.read(link, 0, at, 1024, at).unwrap();
        assert_eq!(poller.finished_read(), (at, expected.to_vec()));
    }
    assert!(poller.messages.is_empty());
    server.resume();
    assert_eq!(poller.message(link), b"later");
}

fn a_peer_is_offered_no_region(fabric: Fabric) {
    let (mut poller, [link, _]) = Poller::with(connect(fabric, Role::Peer, &[&region(1, 100)]));
    let refusal = poller.links.read(link, 0, 0, 1, 0);
    assert_eq!(refusal, Err(ReadError::NoSuchRegion));
}

#[test]
fn tcp_says_that_it_has_no_reads() {
    let region = region(1, 100);
    let (mut poller, [link, _]) = Poller::with(connect(Fabric::Tcp, Role::Client, &[&region]));
    assert!(!poller.links.can_read(link));
    let refusal = poller.links.read(link, 0, 0, 1, 0);
    assert_eq!(refusal, Err(ReadError::Unsupported));
}
