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
