//! What RDMA hardware this host has.

use crate::{DeviceInfo, Fabric, Options, Result, verbs};

/// Lists every port of every RDMA device. Fails, naming the cause, if the kernel or the library
/// has no RDMA support at all.
pub fn devices() -> Result<Vec<DeviceInfo>> {
    verbs::ports()
}

/// Fails if `options` name verbs and no usable device matches them.
pub fn check(options: &Options) -> Result<()> {
    match options.fabric {
        Some(Fabric::Verbs) => verbs::check(options),
        _ => Ok(()),
    }
}
