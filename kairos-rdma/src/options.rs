//! What a process chooses about its connections.

use std::{fmt, str::FromStr, sync::Arc, time::Duration};

use crate::{Error, Fabric};

impl FromStr for Fabric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let named = |fabric: &Self| fabric.name().eq_ignore_ascii_case(text);
        Self::ALL.into_iter().find(named).ok_or_else(|| {
            Error::Invalid(format!("unknown fabric {text:?}; use verbs, shm or tcp"))
        })
    }
}

/// What a dialer claims to be. Each role has its own secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// An application. It can never write the acceptor's registered memory.
    Client,
    /// Another node.
    Peer,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Client => "client",
            Self::Peer => "peer",
        })
    }
}

/// A shared secret. It is never printed or sent.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Arc<[u8]>);

impl Secret {
    /// Wraps a key of any length.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }

    pub(crate) fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Settings for dialing and listening.
#[derive(Clone, Debug)]
pub struct Options {
    /// `None` tries shared memory, then verbs, then TCP. A named fabric is never replaced. The
    /// dialer's choice comes before the listener's.
    pub fabric: Option<Fabric>,
    /// The RDMA device, as `NAME` or `NAME:PORT`. By default, the one with the connection's address.
    pub device: Option<String>,
    /// The GID to use. By default, the RoCE v2 GID of the connection's address.
    pub gid_index: Option<u8>,
    /// The key of the InfiniBand partition to use. By default, the first in the port's table.
    pub pkey: Option<u16>,
    /// The traffic class of what this end sends on verbs. On RoCE v2 it is the IP header's.
    pub traffic_class: u8,
    /// The service level of what this end sends on verbs, from 0 to 15.
    pub service_level: u8,
    /// The deadline for a whole set-up. Five seconds by default.
    pub timeout: Duration,
    /// What both ends of a [`Role::Client`] connection must know.
    pub client_secret: Option<Secret>,
    /// What both ends of a [`Role::Peer`] connection must know. A listener that has only a client
    /// secret admits no peers.
    pub peer_secret: Option<Secret>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            fabric: None,
            device: None,
            gid_index: None,
            pkey: None,
            traffic_class: 0,
            service_level: 0,
            timeout: Duration::from_secs(5),
            client_secret: None,
            peer_secret: None,
        }
    }
}

impl Options {
    pub(crate) fn secret(&self, role: Role) -> Option<&Secret> {
        match role {
            Role::Client => self.client_secret.as_ref(),
            Role::Peer => self.peer_secret.as_ref(),
        }
    }
}
