//! The lanes that messages are sent on, and the events that polling brings.

use crate::{LinkError, LinkId};

/// One of a link's two ordered streams. There is no order between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Requests and replies: SEND on verbs.
    Message,
    /// Replication: WRITE on verbs, between peers. On a client's link it is the message lane.
    Log,
}

/// What [`Links::poll`](crate::Links::poll) found. The bytes are a private copy.
#[derive(Debug)]
pub enum Event<'a> {
    /// A whole message, from either lane.
    Message {
        /// Where it came from.
        link: LinkId,
        /// The message.
        bytes: &'a [u8],
    },
    /// A [`Links::read`](crate::Links::read) has finished.
    Read {
        /// Where it was read.
        link: LinkId,
        /// The caller's token.
        token: u64,
        /// What was there; torn if it was being written.
        bytes: &'a [u8],
    },
    /// The link is over and has been removed. Its unfinished reads never finish.
    Closed {
        /// Its id, now dead.
        link: LinkId,
        /// The cause.
        error: LinkError,
    },
}
