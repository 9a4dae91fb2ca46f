//! The description of an RDMA port.

use std::{fmt, net::Ipv6Addr};

/// One port of an RDMA device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceInfo {
    /// The device's name, such as `mlx5_0`.
    pub name: String,
    /// The port's number, from 1.
    pub port: u8,
    /// Whether the port can carry traffic.
    pub state: PortState,
    /// The kind of network.
    pub link_layer: LinkLayer,
    /// The active MTU, in bytes.
    pub mtu: u32,
    /// The port's address on InfiniBand; zero on Ethernet.
    pub lid: u16,
    /// Whether its packets need a global route header even on InfiniBand, as a virtual port's do.
    pub needs_grh: bool,
    /// The entries of its GID table that are in use.
    pub gids: Vec<GidInfo>,
}

/// One address of a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GidInfo {
    /// Its place in the table, for [`Options::gid_index`](crate::Options::gid_index).
    pub index: u8,
    /// The GID. RoCE maps IPv4 addresses into it.
    pub address: Ipv6Addr,
    /// The encapsulation that it selects.
    pub kind: GidKind,
    /// The network interface that has the address.
    pub netdev: Option<String>,
}

/// The logical state of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortState {
    /// No link.
    Down,
    /// A link that no subnet manager has configured yet.
    Initializing,
    /// Ready.
    Active,
    /// Never usable, whatever its link does, because its device speaks this protocol.
    Unsupported(Protocol),
}

/// An RDMA protocol other than InfiniBand's, which RoCE shares and Kairos needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// RDMA over TCP.
    Iwarp,
    /// Cisco's datagrams.
    Usnic,
    /// One that verbs has no name for, such as Amazon's EFA.
    Other,
}

impl DeviceInfo {
    /// Why Kairos can never use this port, and after a semicolon, what to do.
    pub fn unsupported(&self) -> Option<String> {
        let PortState::Unsupported(protocol) = self.state else {
            return None;
        };
        let (why, remedy) = match protocol {
            Protocol::Iwarp => (
                "speaks iWARP, whose queue pairs connect only through the RDMA connection manager",
                "switch it to RoCE v2 if it has that mode, or use tcp",
            ),
            Protocol::Usnic => (
                "is a usNIC, which has no reliable-connected queue pairs",
                "use tcp",
            ),
            Protocol::Other => (
                "has a transport of its own, as EFA does, without reliable-connected queue pairs",
                "use tcp",
            ),
        };
        let name = &self.name;
        Some(format!(
            "RDMA device {name} {why}, and Kairos needs InfiniBand or RoCE; {remedy}"
        ))
    }

    /// What [`Self::unsupported`] says of the first port, if Kairos can use none of them.
    pub fn none_supported<'a>(ports: impl IntoIterator<Item = &'a Self>) -> Option<String> {
        let reasons: Option<Vec<_>> = ports.into_iter().map(Self::unsupported).collect();
        reasons?.into_iter().next()
    }
}

/// The network under a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkLayer {
    /// Addressed by LID.
    InfiniBand,
    /// RoCE, addressed by GID.
    Ethernet,
}

/// The encapsulation of a GID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GidKind {
    /// Native InfiniBand.
    InfiniBand,
    /// Bare Ethernet frames, which routers do not pass.
    RoceV1,
    /// UDP.
    RoceV2,
}

impl fmt::Display for PortState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Down => "down",
            Self::Initializing => "initializing",
            Self::Active => "active",
            Self::Unsupported(Protocol::Iwarp) => "unusable: iWARP",
            Self::Unsupported(Protocol::Usnic) => "unusable: usNIC",
            Self::Unsupported(Protocol::Other) => "unusable: neither InfiniBand nor RoCE",
        })
    }
}

impl fmt::Display for LinkLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::InfiniBand => "InfiniBand",
            Self::Ethernet => "Ethernet",
        })
    }
}

impl fmt::Display for GidKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::InfiniBand => "InfiniBand",
            Self::RoceV1 => "RoCE v1",
            Self::RoceV2 => "RoCE v2",
        })
    }
}
