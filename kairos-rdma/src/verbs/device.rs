//! The RDMA devices that this process has opened, each once.

use std::sync::{Arc, Mutex, PoisonError};

use super::{
    context::{Context, device_names},
    protection_domain::ProtectionDomain,
};
use crate::{
    DeviceInfo, Result,
    error::During,
    fork::{self, PerProcess},
};

/// A child opens its own: whatever it made in an inherited context would belong to its parent.
static OPEN: PerProcess<Mutex<Vec<Arc<Device>>>> = PerProcess::new();

/// A device that this process has opened. It stays open until it fails.
pub(super) struct Device {
    pub context: Arc<Context>,
    /// Holds clients' queue pairs and the regions that they read. Nothing in it is remotely writable.
    pub client_domain: Arc<ProtectionDomain>,
}

pub(crate) fn ports() -> Result<Vec<DeviceInfo>> {
    let (mut ports, mut failure) = (Vec::new(), None);
    // One broken device must not hide the others.
    for name in device_names()? {
        match Device::open(&name).and_then(|device| device.context.ports()) {
            Ok(found) => ports.extend(found),
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) if ports.is_empty() => Err(error),
        _ => Ok(ports),
    }
}

impl Device {
    pub fn open(name: &str) -> Result<Arc<Self>> {
        let mut open = OPEN.get().lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|device| !device.context.has_failed());
        if let Some(device) = open.iter().find(|device| device.context.name == name) {
            return Ok(device.clone());
        }
        let context = Arc::new(Context::open(name)?);
        let device = Arc::new(Self {
            client_domain: ProtectionDomain::new(&context)?,
            context: context.clone(),
        });
        fork::spawn("kairos-verbs", move || context.read_events())
            .during("start a thread for RDMA events")?;
        open.push(device.clone());
        Ok(device)
    }
}
