//! Secrets and versions.

use std::{io::Write, net::TcpListener, thread};

use kairos_rdma::{ConnectError, Fabric, Listener, Options, Role, Secret, ask, dial};

use crate::{
    harness::{Acceptor, assert_says, options, region},
    raw::{self, Raw},
};

conformance!(
    only_the_right_secret_admits_each_role,
    a_client_secret_alone_admits_no_peers,
    nothing_is_given_out_before_a_valid_proof,
    another_version_is_named_and_turned_away,
);

const VERSION_2: &[u8] = b"KAIROS\r\n\x02\x00";

fn secrets(fabric: Fabric, client: Option<&str>, peer: Option<&str>) -> Options {
    let secret = |text: &str| Secret::new(text.into());
    Options {
        client_secret: client.map(secret),
        peer_secret: peer.map(secret),
        ..options(fabric)
    }
}

#[track_caller]
fn assert_denied(acceptor: &Acceptor, options: &Options, role: Role, reason: &str) {
    let dialed = dial(acceptor.addr, options, role, b"").unwrap_err();
    for error in [dialed, ask(acceptor.addr, options, role, b"").unwrap_err()] {
        assert!(matches!(error, ConnectError::Secret { .. }), "{error}");
        assert!(error.is_permanent());
        assert_says(error, reason);
    }
    assert!(acceptor.accepted.try_recv().is_err());
}

fn only_the_right_secret_admits_each_role(fabric: Fabric) {
    let both = secrets(fabric, Some("apple"), Some("pear"));
    assert!(!format!("{both:?}").contains("apple"));
    let acceptor = Acceptor::new(both.clone(), vec![region(0, 100).export()]);
    for (client, peer, role, reason) in [
        (None, None, Role::Client, "needs the client secret"),
        (Some("plum"), None, Role::Client, "different client secrets"),
        (Some("apple"), None, Role::Peer, "needs the peer secret"),
        (None, Some("apple"), Role::Peer, "different peer secrets"),
    ] {
        assert_denied(&acceptor, &secrets(fabric, client, peer), role, reason);
    }
    for role in [Role::Client, Role::Peer] {
        assert_eq!(acceptor.connect(&both, role)[0].fabric(), fabric);
    }
}

fn a_client_secret_alone_admits_no_peers(fabric: Fabric) {
    let client = secrets(fabric, Some("apple"), None);
    let acceptor = Acceptor::new(client.clone(), Vec::new());
    assert_denied(&acceptor, &client, Role::Peer, "admits no peers");
    let open = Acceptor::new(options(fabric), Vec::new());
    assert_denied(&open, &client, Role::Client, "the listener has none");
}

/// An rkey, or the token that fetches descriptors, would be one more frame on this socket.
fn nothing_is_given_out_before_a_valid_proof(fabric: Fabric) {
    let regions = vec![region(0, 100).export()];
    let acceptor = Acceptor::new(secrets(fabric, Some("apple"), None), regions);
    let challenged = || {
        let mut raw = Raw::connect(acceptor.addr, &raw::greeting(true));
        assert_eq!(raw.read(raw::PREAMBLE.len()), raw::PREAMBLE);
        assert_eq!(raw.next_frame().0, raw::CHALLENGE);
        raw
    };
    let mut wrong = challenged();
    wrong.write(&raw::frame(raw::PROOF, &[0; 32]));
    assert_eq!(wrong.next_frame().0, raw::DENIAL);
    let mut missing = challenged();
    missing.write(&raw::frame(raw::REQUEST, &[1, 0]));
    assert_eq!((wrong.rest(), missing.rest()), (vec![], vec![]));
    assert!(acceptor.accepted.try_recv().is_err());
}

fn another_version_is_named_and_turned_away(fabric: Fabric) {
    let acceptor = Acceptor::new(options(fabric), Vec::new());
    assert_eq!(Raw::connect(acceptor.addr, VERSION_2).rest(), raw::PREAMBLE);
    let error = dial_a_listener_that_says(VERSION_2, fabric);
    assert!(error.is_permanent());
    assert_says(error, "version 2 and this program speaks version 1");
}

fn dial_a_listener_that_says(words: &[u8], fabric: Fabric) -> ConnectError {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let addr = listener.local_addr().unwrap();
    let dialer = thread::spawn(move || dial(addr, &options(fabric), Role::Client, b""));
    let (mut socket, _) = listener.accept().unwrap();
    socket.write_all(words).unwrap();
    dialer.join().unwrap().unwrap_err()
}

#[test]
fn another_program_on_the_port_is_named() {
    let error = dial_a_listener_that_says(b"HTTP/1.1 400 Bad Request\r\n", Fabric::Tcp);
    assert_says(error, "another program's");
}

#[test]
fn one_secret_cannot_serve_both_roles() {
    let same = secrets(Fabric::Tcp, Some("apple"), Some("apple"));
    let bound = Listener::bind(([127, 0, 0, 1], 0).into(), same);
    assert_says(bound.err().unwrap(), "a client could act as a node");
}
