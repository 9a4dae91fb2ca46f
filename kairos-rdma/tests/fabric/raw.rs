//! Set-up spoken by hand, so that a test can depart from it. This also pins the bytes of version 1.

use std::{
    io::{ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
};

use crate::harness::PATIENCE;

pub const PREAMBLE: &[u8] = b"KAIROS\r\n\x01\x00";
pub const CHALLENGE: u8 = 1;
pub const PROOF: u8 = 2;
pub const DENIAL: u8 = 3;
pub const REQUEST: u8 = 4;
const OFFER: u8 = 7;
pub const STEP: u8 = 8;
const WELCOME: u8 = 11;
const TCP: u8 = 3;

pub struct Raw(pub TcpStream);

pub fn frame(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32).to_le_bytes(), body].concat()
}

/// What a client sends first.
pub fn greeting(has_secret: bool) -> Vec<u8> {
    let challenge = [&[0, has_secret.into()][..], &[7; 32]].concat();
    [PREAMBLE, &frame(CHALLENGE, &challenge)].concat()
}

/// Everything that a client without a secret sends to get a TCP link.
pub fn tcp_setup() -> Vec<u8> {
    [greeting(false), frame(REQUEST, &[1, TCP]), frame(STEP, &[])].concat()
}

impl Raw {
    pub fn connect(addr: SocketAddr, first: &[u8]) -> Self {
        let mut raw = Self(TcpStream::connect(addr).unwrap());
        raw.0.set_read_timeout(Some(PATIENCE)).unwrap();
        raw.write(first);
        raw
    }

    pub fn tcp_link(addr: SocketAddr) -> Self {
        let mut raw = Self::connect(addr, &tcp_setup());
        assert_eq!(raw.read(PREAMBLE.len()), PREAMBLE);
        for tag in [CHALLENGE, OFFER, WELCOME] {
            assert_eq!(raw.next_frame().0, tag);
        }
        raw
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn read(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn next_frame(&mut self) -> (u8, Vec<u8>) {
        let header = self.read(5);
        let len = u32::from_le_bytes(header[1..].try_into().unwrap());
        (header[0], self.read(len as usize))
    }

    /// Waits for the other end to close, and returns what it sent first.
    pub fn rest(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        bytes
    }
}
