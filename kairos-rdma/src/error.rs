//! One error type for each kind of operation. Every message is complete without its source.

use std::{io, net::SocketAddr};

use crate::{BACKLOG_MAX_BYTES, Fabric, READ_MAX_BYTES, limits::STALL_TICKS};

/// A result whose error is by default [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure on this host, or in answering a dialer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system or the device refused.
    #[error("cannot {action}: {cause}")]
    Os {
        /// What was being done.
        action: String,
        /// Why it failed.
        cause: io::Error,
    },
    /// This host, as it is set up, cannot provide the fabric.
    #[error("{0}")]
    Unavailable(String),
    /// The fabric exists but carries no traffic at the moment.
    #[error("{0}")]
    Down(String),
    /// An argument or option is wrong.
    #[error("{0}")]
    Invalid(String),
    /// Set-up with a dialer failed.
    #[error(transparent)]
    Connect(#[from] ConnectError),
}

/// Names the action that an operating-system error interrupted.
pub(crate) trait During<T> {
    fn during(self, action: &str) -> Result<T>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, action: &str) -> Result<T> {
        self.map_err(|cause| Error::Os {
            action: action.to_owned(),
            cause: cause.into(),
        })
    }
}

/// Why a set-up failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "`addr` is the other end, and the messages explain the rest"
)]
pub enum ConnectError {
    /// Nothing listens there, or the connection broke or ran out of time.
    #[error("cannot reach {addr}: {cause}")]
    Unreachable { addr: SocketAddr, cause: io::Error },
    /// The listener's handler called [`Request::refuse`](crate::Request::refuse).
    #[error("{addr} refused: {reason}")]
    Refused { addr: SocketAddr, reason: String },
    /// The two ends do not have the same secret.
    #[error("authentication with {addr} failed: {reason}")]
    Secret { addr: SocketAddr, reason: String },
    /// The two ends run incompatible releases.
    #[error(
        "{addr} speaks fabric protocol version {theirs} and this program speaks version {ours}; \
         run the same Kairos release on both"
    )]
    Version {
        addr: SocketAddr,
        ours: u16,
        theirs: u16,
    },
    /// The fabric that one end named cannot connect the two.
    #[error("cannot use {fabric} with {addr}: {reason}")]
    Fabric {
        addr: SocketAddr,
        fabric: Fabric,
        reason: String,
        permanent: bool,
    },
    /// The other end is not Kairos, or broke the rules of set-up.
    #[error("{addr} does not follow the Kairos protocol: {reason}")]
    Protocol { addr: SocketAddr, reason: String },
    /// The payload is over its limit.
    #[error("cannot send {len} bytes to {addr} during set-up; the limit is {max}")]
    TooLarge {
        addr: SocketAddr,
        len: usize,
        max: usize,
    },
}

impl ConnectError {
    /// Whether trying again is pointless until someone changes the configuration. A refusal is
    /// not permanent: its meaning belongs to the caller.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Unreachable { .. } | Self::Refused { .. } => false,
            Self::Fabric { permanent, .. } => *permanent,
            Self::Secret { .. }
            | Self::Version { .. }
            | Self::Protocol { .. }
            | Self::TooLarge { .. } => true,
        }
    }
}

/// Why a link closed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// The other end removed the link, or its process ended.
    #[error("the other end closed the connection")]
    PeerClosed,
    /// The other end stopped taking what it was sent.
    #[error("the other end is not reading: over {} MiB wait to be sent", BACKLOG_MAX_BYTES >> 20)]
    Backlog,
    /// A client stopped reading, or stopped in the middle of a message.
    #[error("the other end has stalled for {STALL_TICKS} s with a transfer unfinished")]
    Stalled,
    /// One end tried to send too long a message.
    #[error("a message of {len} bytes is over the limit of {} MiB", max >> 20)]
    TooLarge {
        /// Its length in bytes.
        len: usize,
        /// The limit in bytes.
        max: usize,
    },
    /// The other end broke the fabric's rules.
    #[error("the other end {0}")]
    Corrupt(&'static str),
    /// An RDMA device, a port or the path failed, and nothing shows that the other end has gone.
    #[error("{0}")]
    Interrupted(String),
    /// The socket failed, or this host could not serve the link.
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::PeerClosed,
            _ => Self::Failed(format!("the connection failed: {error}")),
        }
    }
}

impl From<Error> for LinkError {
    fn from(error: Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Why a one-sided read was not started. The link is unharmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The link is gone.
    #[error("the link is closed")]
    Closed,
    /// The link runs over TCP.
    #[error("TCP has no one-sided reads")]
    Unsupported,
    /// The other end offered no region with that index.
    #[error("the other end offers no such region")]
    NoSuchRegion,
    /// The range does not lie inside the region.
    #[error("the read is outside its region")]
    OutOfBounds,
    /// The read is empty, or longer than [`READ_MAX_BYTES`].
    #[error("a read takes from 1 byte to {} KiB", READ_MAX_BYTES >> 10)]
    BadLength,
    /// A million reads are already waiting on this link.
    #[error("too many reads are waiting; poll first")]
    QueueFull,
}
