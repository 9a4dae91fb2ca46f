//! Finds the route that a process's verbs links would take, and tries it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use kairos_cluster::{Cluster, Node};
use kairos_rdma::{Fabric, Listener, Options, Region, Role, Route};

use super::pfc::Pfc;

pub struct Trial {
    pub route: Route,
    /// Whether two queue pairs of this host passed packets on it.
    pub loopback: Result<(), String>,
    pub pfc: Option<Pfc>,
}

/// A node's own address, or the one from which a client here reaches the cluster's first node.
pub fn local_address(cluster: &Cluster, node: Option<&Node>) -> Result<Option<IpAddr>, String> {
    match (node, cluster.nodes.first()) {
        (Some(node), _) => node.local_ip().map(Some).map_err(|it| it.to_string()),
        (None, Some(first)) => source_towards(first).map(Some),
        (None, None) => Ok(None),
    }
}

fn source_towards(node: &Node) -> Result<IpAddr, String> {
    let remote = node.address.resolve().map_err(|it| it.to_string())?[0];
    let any: IpAddr = match remote.is_ipv4() {
        true => Ipv4Addr::UNSPECIFIED.into(),
        false => Ipv6Addr::UNSPECIFIED.into(),
    };
    // Connecting a datagram socket picks its address, and sends nothing.
    let source = UdpSocket::bind((any, 0))
        .and_then(|socket| socket.connect(remote).and_then(|()| socket.local_addr()));
    source.map(|source| source.ip()).map_err(|cause| {
        format!("there is no route to {remote}: {cause}; check the address, and `ip route`")
    })
}

pub fn trial(options: &Options, local: Option<IpAddr>) -> Result<Trial, String> {
    let route = kairos_rdma::route(options, local).map_err(|error| error.to_string())?;
    Ok(Trial {
        loopback: connect_to_self(options, &route).map_err(|error| error.to_string()),
        pfc: route.netdev.as_deref().and_then(Pfc::of),
        route,
    })
}

/// Sets a link up as a client and a node do, which registers a store and sends probes both ways.
/// Its socket stays on loopback, so the route is named.
fn connect_to_self(options: &Options, route: &Route) -> kairos_rdma::Result<()> {
    let options = Options {
        fabric: Some(Fabric::Verbs),
        device: Some(format!("{}:{}", route.device, route.port)),
        gid_index: Some(route.gid_index),
        ..options.clone()
    };
    let listener = Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), options.clone())?;
    let (address, store) = (listener.local_addr(), [Region::new(4096)?.export()]);
    let _serving = listener.serve(move |request| _ = request.accept(&store));
    kairos_rdma::dial(address, &options, Role::Client, b"")?;
    Ok(())
}
