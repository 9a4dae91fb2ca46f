//! What RDMA hardware this host has.

use std::net::IpAddr;

use crate::{DeviceInfo, Fabric, Options, Result, Route, verbs};

/// Lists every port of every RDMA device. Fails, naming the cause, if the kernel or the library
/// has no RDMA support at all.
pub fn devices() -> Result<Vec<DeviceInfo>> {
    verbs::ports(None)
}

/// Fails if `options` name verbs and no usable device matches them.
pub fn check(options: &Options) -> Result<()> {
    match options.fabric {
        Some(Fabric::Verbs) => verbs::route(options, None).map(drop),
        _ => Ok(()),
    }
}

/// The route of other hosts' links to a listener at `local`, if they are likely to use verbs.
pub fn likely_route(options: &Options, local: Option<IpAddr>) -> Option<Route> {
    let route = || verbs::route(options, local).ok();
    match options.fabric {
        Some(Fabric::Verbs) => route(),
        Some(_) => None,
        None => route().filter(|route| local.is_some_and(|local| route.serves(local))),
    }
}
