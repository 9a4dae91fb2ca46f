//! Rounds of replies recorded from real ptp4l in the lab. Each file in `recorded` says how ptp4l
//! ran, and has one datagram a line, in hexadecimal. A test that alters one says "made up".

use super::*;
use crate::nic::phc_path;
use crate::nic::tests::FakeHost;
use crate::{PortState, Source, Timestamping};

/// That of the recording guest's eth0.
const ADDRESS: &str = "52:54:00:00:00:02";

fn datagrams(name: &str) -> Vec<Vec<u8>> {
    let path = format!(
        "{}/src/ptp4l/recorded/{name}.txt",
        env!("CARGO_MANIFEST_DIR")
    );
    let bytes = |line: &str| {
        let byte = |at| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
        (0..line.len()).step_by(2).map(byte).collect()
    };
    let text = std::fs::read_to_string(path).unwrap();
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .map(bytes)
        .collect()
}

fn replies(name: &str) -> Vec<Reply> {
    let decode = |datagram: Vec<u8>| Some(wire::decode(&datagram)?.1);
    datagrams(name).into_iter().filter_map(decode).collect()
}

fn status_on(host: &FakeHost, replies: &[Reply]) -> Ptp4lStatus {
    round::assemble("ptp4l".into(), replies, &mut host.nics()).unwrap()
}

fn status(replies: &[Reply]) -> Ptp4lStatus {
    status_on(&FakeHost::new(&[("eth0", ADDRESS)]), replies)
}

#[test]
fn a_peer_delay_counts_and_so_does_a_boundary_clock() {
    let status = status(&replies("3.1.1-peer-delay"));
    assert_eq!((status.path_delay_ns, status.steps_removed), (8_134_625, 2));
    assert_eq!(status.grandmaster.to_string(), "020000.fffe.00000a");
    assert_eq!(
        (status.port_state, status.traceable_within_ns),
        (PortState::Slave, None)
    );
}

#[test]
fn a_boundary_clock_has_the_delay_of_the_port_that_follows() {
    let status = status(&replies("3.1.1-boundary-clock"));
    assert_eq!(
        (status.interface.as_deref(), status.path_delay_ns),
        (Some("near"), 14_428)
    );
    assert!(!status.is_grandmaster);
}

#[test]
fn a_grandmaster_is_traceable_while_it_is_locked_and_not_in_holdover() {
    let locked = status(&replies("4.2-traceable"));
    assert_eq!(
        (locked.traceable_within_ns, locked.path_delay_ns),
        (Some(100), 9_765_370)
    );
    assert_eq!(
        (locked.timestamping, locked.phc),
        (Some(Timestamping::Software), None)
    );
    assert_eq!(status(&replies("4.2-holdover")).traceable_within_ns, None);
}

#[test]
fn made_up_announcements_are_traceable_only_with_every_flag_and_a_good_accuracy() {
    let with = |new_flags, new_accuracy, other_grandmaster| {
        let mut replies = replies("4.2-traceable");
        for reply in &mut replies {
            match reply {
                Reply::TimeProperties { flags } => *flags = new_flags,
                Reply::Parent {
                    accuracy,
                    grandmaster,
                    ..
                } => {
                    *accuracy = new_accuracy;
                    *grandmaster += u64::from(other_grandmaster);
                }
                _ => {}
            }
        }
        status(&replies).traceable_within_ns
    };
    for (code, accuracy_ns) in [
        (0x17, 1),
        (0x1D, 1),
        (0x20, 25),
        (0x23, 1000),
        (0x25, 10_000),
    ] {
        assert_eq!(with(0x1C, code, false), Some(accuracy_ns));
    }
    for code in [0, 0x16, 0x26, 0x31, 0xFE] {
        assert_eq!(with(0x1C, code, false), None);
    }
    for missing in [0x04, 0x08, 0x10] {
        assert_eq!(with(0x3C & !missing, 0x21, false), None);
    }
    assert_eq!(with(0x3C, 0x21, true), None);
}

#[test]
fn linuxptp_4_names_its_virtual_clock() {
    let host = FakeHost::new(&[("eth0", ADDRESS)]);
    host.add_virtual_clock(0, 2);
    host.add_virtual_clock(0, 3);
    let status = status_on(&host, &replies("4.2-virtual-clock"));
    assert_eq!(status.phc, Some(phc_path(3)));
    assert_eq!(status.source, Some(Source::Interface("eth0".into())));
}

#[test]
fn linuxptp_3_steers_the_phc_of_its_interface() {
    let status = status(&replies("3.1.1-hardware"));
    assert_eq!(
        (status.phc, status.is_grandmaster),
        (Some(phc_path(1)), true)
    );
}

#[test]
fn on_the_read_only_socket_the_phc_is_that_of_the_identity_or_unknown() {
    for name in ["4.2-read-only-follower", "4.2-read-only-grandmaster"] {
        let replies = replies(name);
        let host = FakeHost::new(&[("eth0", "52:54:00:00:00:01"), ("eth4", ADDRESS)]);
        assert_eq!(status_on(&host, &replies).phc, Some(phc_path(4)));
        host.add_virtual_clock(4, 5);
        assert_eq!(status_on(&host, &replies).phc, None);
        let stranger = FakeHost::new(&[("eth0", "52:54:00:00:00:01")]);
        assert_eq!(status_on(&stranger, &replies).phc, None);
    }
}

#[test]
fn on_the_read_only_socket_a_made_up_second_port_has_no_known_phc() {
    let mut replies = replies("4.2-read-only-follower");
    let Reply::Port(port) = &mut replies[0] else {
        panic!("{replies:?}")
    };
    port.number = 2;
    assert_eq!(status(&replies).phc, None);
}

#[test]
fn on_the_read_only_socket_a_made_up_grandmaster_without_tai_may_still_serve_a_phc() {
    let mut replies = replies("4.2-read-only-grandmaster");
    assert_eq!(status(&replies).timestamping, Some(Timestamping::Hardware));
    replies.insert(0, Reply::TimeProperties { flags: 0 });
    assert_eq!(status(&replies).timestamping, None);
}

/// Answers one round on a new socket, with a recording.
fn replay(path: &std::path::Path, name: &'static str) -> std::thread::JoinHandle<UnixDatagram> {
    let socket = UnixDatagram::bind(path).unwrap();
    std::thread::spawn(move || {
        let mut question = [0; 54];
        let askers = wire::QUESTIONS.map(|_| socket.recv_from(&mut question).unwrap().1);
        for mut datagram in datagrams(name) {
            datagram[30..32].copy_from_slice(&question[30..32]);
            socket.send_to_addr(&datagram, &askers[0]).unwrap();
        }
        socket
    })
}

#[test]
fn the_read_only_socket_is_left_once_the_read_write_one_answers() {
    let folder = tempfile::tempdir().unwrap();
    let [read_write, read_only] = ["ptp4l", "ptp4lro"].map(|name| folder.path().join(name));
    let mut client = Client {
        paths: vec![read_write.clone(), read_only.clone()],
        ..Client::new(&Config::default())
    };
    let server = replay(&read_only, "4.2-read-only-follower");
    assert_eq!(client.query().unwrap().socket, read_only);
    let _still_open = server.join().unwrap();
    let server = replay(&read_write, "4.2-traceable");
    assert_eq!(client.query().unwrap().socket, read_write);
    server.join().unwrap();
}
