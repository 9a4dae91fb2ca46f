//! The management messages of ptp4l. The input is the datagrams that answer one query.

use std::os::unix::net::UnixDatagram;
use std::thread;

use kairos_ptp::{Config, query_ptp4l};

use crate::Target;
use crate::input::{Input, chunk};

/// An input is accepted if it adds up to a status.
pub const TARGET: Target = Target { run, seeds };

const CURRENT_DATA_SET: u16 = 0x2001;
const TIME_PROPERTIES_DATA_SET: u16 = 0x2003;
const PORT_DATA_SET: u16 = 0x2004;
const TIME_STATUS_NP: u16 = 0xC000;
const PORT_PROPERTIES_NP: u16 = 0xC004;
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
        // With hardware timestamping, the host's kernel would be asked about the named interface.
        if datagram.get(ID..DATA) == Some(&PORT_PROPERTIES_NP.to_be_bytes())
            && let Some(timestamping @ 1..=4) = datagram.get_mut(DATA + 11)
        {
            *timestamping = 0;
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

/// A port that is a master, and one that is a slave.
fn seeds() -> Vec<Vec<u8>> {
    Vec::from([6, 9].map(|state| {
        let port = [0, 0, 0, 0, 0, 0, 0, 0, 0, 1, state];
        let responses = [
            response(PORT_DATA_SET, &[&port[..], &[0; 15]].concat()),
            response(PORT_PROPERTIES_NP, &[&port[..], b"\0\x02lo"].concat()),
            response(CURRENT_DATA_SET, &[1; 18]),
            response(TIME_PROPERTIES_DATA_SET, &[0, 37, 8, 0]),
            response(TIME_STATUS_NP, &[1; 50]),
        ];
        responses.iter().flat_map(|bytes| chunk(bytes)).collect()
    }))
}
