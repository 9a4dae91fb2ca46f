//! The set-up socket of a verbs link, which tells each end why the link is over.
//!
//! After set-up it carries at most one *note*, which says that verbs has failed and the sender
//! lives on. An end without a note is the peer's leaving, or its death. Pollers watch the socket
//! anyway, so any thread can end a link through it, at no cost to polling.

use std::{
    net::{Shutdown, TcpStream},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    sync::OnceLock,
};

use nix::{
    errno::Errno,
    sys::socket::{MsgFlags, recv, send},
};

use super::dependents::Dependent;
use crate::{LinkError, fields::Fields, fork::CloseOnFork};

const NOTE_MAX_BYTES: usize = 512;

pub(super) struct Tether {
    socket: CloseOnFork<TcpStream>,
    port: u8,
    /// Why this end cut it.
    cause: OnceLock<String>,
}

impl Tether {
    pub fn new(socket: CloseOnFork<TcpStream>, port: u8) -> Self {
        Self {
            socket,
            port,
            cause: OnceLock::new(),
        }
    }

    /// Ends the link at both ends. Set-up must be over, or the note would be taken for a frame.
    pub fn cut(&self, cause: &str) {
        if self.cause.set(cause.into()).is_ok() {
            // These fail only if the other end has gone already.
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
            let _ = send(self.socket.as_raw_fd(), cause.as_bytes(), flags);
            let _ = self.socket.shutdown(Shutdown::Both);
        }
    }

    /// Why the link is over, if the socket says that it is.
    pub fn ending(&self) -> Option<LinkError> {
        let mut note = [0; NOTE_MAX_BYTES];
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK;
        // Before the cause is read, so that this end's own shutdown is not taken for the peer's.
        let peeked = recv(self.socket.as_raw_fd(), &mut note, flags);
        match (self.cause.get(), peeked) {
            (Some(cause), _) => Some(LinkError::Interrupted(cause.clone())),
            (_, Err(Errno::EAGAIN)) => None,
            (_, Ok(0) | Err(_)) => Some(LinkError::PeerClosed),
            (_, Ok(len)) => Some(LinkError::Interrupted(format!(
                "at the other end, {}",
                Fields(&note[..len]).text()
            ))),
        }
    }
}

impl AsFd for Tether {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Dependent for Tether {
    fn port(&self) -> Option<u8> {
        Some(self.port)
    }

    fn let_go(&self, cause: &str) {
        self.cut(cause);
    }
}
