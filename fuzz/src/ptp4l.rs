//! The management messages of ptp4l. The input is the datagrams that answer one query.

use std::os::unix::net::UnixDatagram;
use std::thread;

use kairos_ptp::{Config, query_ptp4l};

use crate::Target;
use crate::input::{Input, chunk};

/// An input is accepted if it adds up to a status.
pub const TARGET: Target = Target { run, seeds };

const CURRENT_DATA_SET: u16 = 0x2001;
const PARENT_DATA_SET: u16 = 0x2002;
const TIME_PROPERTIES_DATA_SET: u16 = 0x2003;
const PORT_DATA_SET: u16 = 0x2004;
const TIME_STATUS_NP: u16 = 0xC000;
const PORT_PROPERTIES_NP: u16 = 0xC004;
const PORT_HWCLOCK_NP: u16 = 0xC009;
/// Where a message has its management ID, and then its data.
const ID: usize = 52;
const DATA: usize = 54;

fn run(bytes: &[u8]) -> bool {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let path = folder.path().join("ptp4l");
    let socket = UnixDatagram::bind(&path).expect("the path is free");
    let config = Config {
        ptp4l_socket: Some(path),
        ..Config::default()
    };
    thread::scope(|scope| {
        scope.spawn(|| answer(&socket, Input(bytes)));
        query_ptp4l(&config).is_ok()
    })
}

/// The asker may leave at any point, so sending may fail.
fn answer(socket: &UnixDatagram, mut input: Input<'_>) {
    let (_, asker) = socket.recv_from(&mut [0; DATA]).expect("a question comes");
    while !input.is_empty() {
        let mut datagram = input.chunk().to_vec();
        // The host's kernel is asked about the named interface, and tries to load a module for a
        // name that it does not know.
        if datagram.get(ID..DATA) == Some(&PORT_PROPERTIES_NP.to_be_bytes())
            && let Some([1..=4, name @ ..]) = datagram.get_mut(DATA + 11..)
        {
            name.iter_mut()
                .zip(b"\x02lo")
                .for_each(|(old, new)| *old = *new);
        }
        let _ = socket.send_to_addr(&datagram, &asker);
    }
    // This ends the query, which would otherwise wait for its timeout.
    let _ = socket.send_to_addr(&response(TIME_STATUS_NP, &[0; 50]), &asker);
}

/// An IEEE 1588 management response to the first query on a socket.
fn response(id: u16, data: &[u8]) -> Vec<u8> {
    let mut message = [&[0; DATA], data].concat();
    let len = data.len() as u8;
    // The type, the version and the length; the sequence number; the action; the TLV's header.
    message[..4].copy_from_slice(&[0x0D, 2, 0, DATA as u8 + len]);
    message[31] = 1;
    message[46] = 2;
    message[48..ID].copy_from_slice(&[0, 1, 0, 2 + len]);
    message[ID..DATA].copy_from_slice(&id.to_be_bytes());
    message
}

/// A port that is a master and one that is a slave, on the read-write socket and the read-only.
fn seeds() -> Vec<Vec<u8>> {
    let cases = [(6, true), (9, true), (6, false), (9, false)];
    Vec::from(cases.map(|(state, read_write)| {
        let port = |rest: &[u8]| [&[0, 0, 0, 0, 0, 0, 0, 0, 0, 1], rest].concat();
        let mut responses = vec![response(
            PORT_DATA_SET,
            &port(&[&[state][..], &[1; 15]].concat()),
        )];
        if read_write {
            responses.extend([
                response(PORT_PROPERTIES_NP, &port(&[state, 1, 2, b'l', b'o'])),
                response(PORT_HWCLOCK_NP, &port(&[0, 0, 0, 3, 1, 0])),
            ]);
        }
        // A traceable grandmaster, by its class, its accuracy and its flags.
        let parent = [&[0; 19][..], &[6, 0x21], &[1; 11]].concat();
        responses.extend([
            response(CURRENT_DATA_SET, &[1; 18]),
            response(PARENT_DATA_SET, &parent),
            response(TIME_PROPERTIES_DATA_SET, &[0, 37, 0x1C, 0]),
            response(TIME_STATUS_NP, &[1; 50]),
        ]);
        responses.iter().flat_map(|bytes| chunk(bytes)).collect()
    }))
}
