//! Chooses the port and the GID for a connection.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
};

use crate::{DeviceInfo, Error, GidInfo, GidKind, LinkLayer, Options, PortState, Result};

/// This end of an RDMA path.
#[derive(Clone, Debug)]
pub struct Route {
    /// The device's name.
    pub device: String,
    /// The port's number, from 1.
    pub port: u8,
    /// The kind of network.
    pub link_layer: LinkLayer,
    /// The port's active MTU, in bytes.
    pub mtu: u32,
    /// The port's address on InfiniBand.
    pub lid: u16,
    /// The place of `gid` in the port's table.
    pub gid_index: u8,
    /// The source address of packets that have a global route header.
    pub gid: Ipv6Addr,
    /// The network interface that has `gid`, on RoCE.
    pub netdev: Option<String>,
    /// Whether packets need a global route header even on InfiniBand.
    pub needs_grh: bool,
    /// The partition that the options name. Without one, the first of the port's is used.
    pub partition: Option<Partition>,
    /// As in [`Options`].
    pub traffic_class: u8,
    /// As in [`Options`].
    pub service_level: u8,
}

/// An entry of a port's table of partition keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition {
    /// Its place in the table.
    pub index: u16,
    /// The key, with this port's membership in its top bit.
    pub key: u16,
}

impl Route {
    /// Takes the RoCE v2 GID of `local`, the set-up socket's address. If no port has it, as with
    /// loopback or InfiniBand, this takes the likeliest one and leaves the proof to the probe.
    pub(super) fn choose(
        ports: &[DeviceInfo],
        options: &Options,
        local: Option<IpAddr>,
    ) -> Result<Self> {
        if ports.is_empty() {
            return Err(Error::Unavailable(
                "there is no RDMA device; install ibverbs-providers and the NIC's driver, run \
                 /usr/share/kairos/scripts/softroce.sh, or use shm or tcp"
                    .into(),
            ));
        }
        let wanted = options.device.as_deref();
        let is_wanted = |port: &&DeviceInfo| {
            wanted.is_none_or(|wanted| wanted == port.name || wanted == label(port))
        };
        let named: Vec<_> = ports.iter().filter(is_wanted).collect();
        if let Some(wanted) = wanted.filter(|_| named.is_empty()) {
            return Err(Error::Invalid(format!(
                "there is no RDMA device {wanted}; this host has {}",
                list(ports)
            )));
        }
        let is_active = |port: &&DeviceInfo| port.state == PortState::Active;
        let active: Vec<_> = named.iter().copied().filter(is_active).collect();
        if let Some(why) = DeviceInfo::none_supported(named.iter().copied()) {
            return Err(Error::Unavailable(why));
        }
        if active.is_empty() {
            return Err(Error::Down(format!(
                "no RDMA port is active: {}; check the cable, the interface and, on InfiniBand, \
                 the subnet manager",
                list(named)
            )));
        }
        let best = active
            .iter()
            .flat_map(|&port| port.gids.iter().map(move |gid| (port, gid)))
            .filter(|(_, gid)| match options.gid_index {
                Some(index) => gid.index == index,
                None => is_routable(gid) || is_own(gid, local),
            })
            .min_by_key(|(_, gid)| rank(gid, local));
        let (port, gid) = best.ok_or_else(|| match options.gid_index {
            Some(index) => Error::Invalid(format!(
                "GID index {index} is not in use on {}; `ibv_devinfo -v` lists the GIDs",
                list(active.iter().copied())
            )),
            None => Error::Down(format!(
                "there is no routable RoCE v2 GID on {}; give its network interface an IP \
                 address, or name a GID index",
                list(active.iter().copied())
            )),
        })?;
        Ok(Self {
            device: port.name.clone(),
            port: port.port,
            link_layer: port.link_layer,
            mtu: port.mtu,
            lid: port.lid,
            gid_index: gid.index,
            gid: gid.address,
            netdev: gid.netdev.clone(),
            needs_grh: port.needs_grh,
            partition: None,
            traffic_class: options.traffic_class,
            service_level: options.service_level,
        })
    }

    /// Whether this port is the way to `local` from other hosts. InfiniBand's GIDs hold no IP
    /// address, so there any address but loopback counts.
    pub fn serves(&self, local: IpAddr) -> bool {
        match self.link_layer {
            LinkLayer::InfiniBand => !local.to_canonical().is_loopback(),
            LinkLayer::Ethernet => self.gid.to_canonical() == local.to_canonical(),
        }
    }

    /// What to do if no packet passes.
    pub(super) fn remedy_for_silence(&self) -> &'static str {
        match self.link_layer {
            LinkLayer::Ethernet => {
                "let UDP port 4791 through firewalls, or name the right device and GID index"
            }
            LinkLayer::InfiniBand => {
                "name a `device` on the other end's subnet, and set `pkey` to a partition that \
                 both ports are in, one of them as a full member"
            }
        }
    }

    /// What to do if only small packets pass.
    pub(super) fn remedy_for_mtu(&self) -> &'static str {
        match self.link_layer {
            LinkLayer::Ethernet => "give the interfaces and every switch between them the same MTU",
            LinkLayer::InfiniBand => {
                "have the subnet manager give every link between them the same MTU"
            }
        }
    }

    #[cfg(test)]
    pub(super) fn example(link_layer: LinkLayer) -> Self {
        Self {
            device: "a".into(),
            port: 1,
            link_layer,
            mtu: 1024,
            lid: 7,
            gid_index: 2,
            gid: "fe80::1".parse().unwrap(),
            netdev: None,
            needs_grh: false,
            partition: None,
            traffic_class: 104,
            service_level: 3,
        }
    }
}

fn is_routable(gid: &GidInfo) -> bool {
    match gid.kind {
        GidKind::InfiniBand => true,
        GidKind::RoceV1 => false,
        GidKind::RoceV2 => !gid.address.is_unicast_link_local(),
    }
}

fn is_own(gid: &GidInfo, local: Option<IpAddr>) -> bool {
    gid.kind == GidKind::RoceV2
        && local.is_some_and(|local| local.to_canonical() == gid.address.to_canonical())
}

/// Lower is better.
fn rank(gid: &GidInfo, local: Option<IpAddr>) -> impl Ord + use<> {
    let wants_ipv4 = local.is_none_or(|local| local.to_canonical().is_ipv4());
    (
        !is_own(gid, local),
        gid.kind != GidKind::InfiniBand,
        gid.address.to_canonical().is_ipv4() != wants_ipv4,
    )
}

fn label(port: &DeviceInfo) -> String {
    format!("{}:{}", port.name, port.port)
}

fn list<'a>(ports: impl IntoIterator<Item = &'a DeviceInfo>) -> String {
    let describe = |port| format!("{} ({})", label(port), port.state);
    let ports: Vec<_> = ports.into_iter().map(describe).collect();
    ports.join(", ")
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{} ", self.device, self.port)?;
        match self.link_layer {
            LinkLayer::InfiniBand => write!(f, "(LID {}", self.lid),
            LinkLayer::Ethernet => {
                write!(f, "(GID {}, {}", self.gid_index, self.gid.to_canonical())
            }
        }?;
        match self.partition {
            Some(Partition { key, .. }) => write!(f, ", pkey {key:#06x})"),
            None => write!(f, ")"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use GidKind::{InfiniBand, RoceV1, RoceV2};

    fn port(name: &str, gids: &[(GidKind, &str)]) -> DeviceInfo {
        let gid = |(index, &(kind, address)): (u8, &(GidKind, &str))| GidInfo {
            index,
            address: address.parse().unwrap(),
            kind,
            netdev: None,
        };
        DeviceInfo {
            name: name.into(),
            port: 1,
            state: PortState::Active,
            link_layer: match gids[0].0 {
                InfiniBand => LinkLayer::InfiniBand,
                _ => LinkLayer::Ethernet,
            },
            mtu: 1024,
            lid: 7,
            needs_grh: false,
            gids: (0..).zip(gids).map(gid).collect(),
        }
    }

    fn host() -> Vec<DeviceInfo> {
        let gids = |address| {
            [
                (RoceV1, "fe80::1"),
                (RoceV2, "fe80::1"),
                (RoceV2, "2001:db8::1"),
                (RoceV1, address),
                (RoceV2, address),
            ]
        };
        vec![
            port("a", &gids("::ffff:192.0.2.1")),
            port("b", &gids("::ffff:192.0.2.2")),
        ]
    }

    fn choose(ports: &[DeviceInfo], device: Option<&str>, gid: Option<u8>, local: &str) -> String {
        let options = Options {
            device: device.map(Into::into),
            gid_index: gid,
            ..Options::default()
        };
        match Route::choose(ports, &options, local.parse().ok()) {
            Ok(route) => route.to_string(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn the_v2_gid_of_the_connections_address_is_chosen() {
        for local in ["192.0.2.2", "::ffff:192.0.2.2"] {
            assert_eq!(choose(&host(), None, None, local), "b:1 (GID 4, 192.0.2.2)");
        }
    }

    #[test]
    fn another_address_gets_a_routable_gid_of_its_family() {
        assert_eq!(
            choose(&host(), None, None, "127.0.0.1"),
            "a:1 (GID 4, 192.0.2.1)"
        );
        assert_eq!(
            choose(&host(), None, None, "::1"),
            "a:1 (GID 2, 2001:db8::1)"
        );
    }

    #[test]
    fn infiniband_is_addressed_by_lid() {
        let ports = [port("ib", &[(InfiniBand, "fe80::1")])];
        assert_eq!(choose(&ports, None, None, "192.0.2.1"), "ib:1 (LID 7)");
    }

    #[test]
    fn a_port_serves_its_own_address_and_never_loopback() {
        let infiniband = vec![port("ib", &[(InfiniBand, "fe80::1")])];
        for (ports, expected) in [
            (host(), [true, false, false]),
            (infiniband, [true, true, false]),
        ] {
            let served = ["192.0.2.2", "192.0.2.9", "127.0.0.1"].map(|local| {
                let local = local.parse().unwrap();
                let route = Route::choose(&ports, &Options::default(), Some(local));
                route.unwrap().serves(local)
            });
            assert_eq!(served, expected);
        }
    }

    #[test]
    fn the_device_and_the_gid_can_be_named() {
        assert_eq!(
            choose(&host(), Some("b:1"), Some(0), "192.0.2.1"),
            "b:1 (GID 0, fe80::1)"
        );
    }

    #[test]
    fn only_roce_blames_a_firewall_and_only_infiniband_a_partition() {
        let [roce, infiniband] = [LinkLayer::Ethernet, LinkLayer::InfiniBand].map(|link_layer| {
            let route = Route::example(link_layer);
            let advice = [route.remedy_for_silence(), route.remedy_for_mtu()].concat();
            ["4791", "interfaces", "`pkey`", "subnet manager"].map(|it| advice.contains(it))
        });
        assert_eq!(roce, [true, true, false, false]);
        assert_eq!(infiniband, [false, false, true, true]);
    }

    #[test]
    fn each_fault_is_named() {
        let mut down = host();
        down[0].state = PortState::Down;
        let unaddressed = [port("a", &[(RoceV2, "fe80::1")])];
        for (said, cause) in [
            (choose(&[], None, None, ""), "no RDMA device"),
            (
                choose(&host(), Some("c"), None, ""),
                "has a:1 (active), b:1",
            ),
            (
                choose(&host(), None, Some(9), ""),
                "GID index 9 is not in use",
            ),
            (choose(&down, Some("a"), None, ""), "a:1 (down)"),
            (choose(&unaddressed, None, None, ""), "an IP address"),
        ] {
            assert!(said.contains(cause), "{said}");
        }
    }
}
