//! The RDMA devices that this process has opened, each once, and the threads that watch them.

#[cfg(test)]
mod tests;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use super::{
    context::{Context, device_names},
    protection_domain::ProtectionDomain,
    sys,
};
use crate::{
    DeviceInfo, Result,
    error::During,
    fork::{self, PerProcess},
};

/// How often a device is checked for having been removed, or fallen out of use.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// A child opens its own: whatever it made in an inherited context would belong to its parent.
static OPEN: PerProcess<Mutex<Vec<Arc<Device>>>> = PerProcess::new();

/// A device that this process has opened. It stays open until it is lost, or nothing uses it.
pub(super) struct Device {
    pub context: Arc<Context>,
    /// Holds clients' queue pairs and the regions that they read. Nothing in it is remotely writable.
    pub client_domain: Arc<ProtectionDomain>,
}

fn open_devices() -> MutexGuard<'static, Vec<Arc<Device>>> {
    OPEN.get().lock().unwrap_or_else(PoisonError::into_inner)
}

/// The ports of every device, or only those of the `wanted` one if it exists. Opening one takes long.
pub(crate) fn ports(wanted: Option<&str>) -> Result<Vec<DeviceInfo>> {
    let (mut names, mut ports, mut failure) = (device_names()?, Vec::new(), None);
    if let Some(wanted) = wanted.filter(|wanted| names.iter().any(|name| name == wanted)) {
        names.retain(|name| name == wanted);
    }
    // One broken device must not hide the others.
    for name in names {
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
        let mut open = open_devices();
        if let Some(device) = open.iter().find(|device| device.context.name == name) {
            return Ok(device.clone());
        }
        let context = Arc::new(Context::open(name)?);
        let device = Arc::new(Self {
            client_domain: ProtectionDomain::new(&context)?,
            context,
        });
        let watched = Arc::clone(&device);
        fork::spawn("kairos-verbs", move || watched.watch())
            .during("start a thread for RDMA events")?;
        open.push(device.clone());
        Ok(device)
    }

    /// Ends when the device is lost or unused. The next [`Self::open`] then opens it afresh.
    fn watch(self: Arc<Self>) {
        loop {
            if let Some(loss) = self.await_loss() {
                let cause = format!("RDMA device {} {loss}", self.context.name);
                tracing::warn!("{cause}; closing it and its links");
                self.context.dependents.lose_device(&cause);
                return open_devices().retain(|device| !Arc::ptr_eq(device, &self));
            }
            // Opening a sick device can hold the lock for long, and links must not wait for that.
            if let Ok(mut open) = OPEN.get().try_lock()
                && !self.is_in_use()
            {
                return open.retain(|device| !Arc::ptr_eq(device, &self));
            }
        }
    }

    /// Waits for one event or look, and returns what has become of the device if it is lost.
    fn await_loss(&self) -> Option<&'static str> {
        match self.context.next_event(LOOK_EVERY) {
            _ if self.context.presence.is_gone() => Some("was removed"),
            Err(_) => Some("has failed"),
            Ok(Some(event)) => self.handle(&event),
            Ok(None) => None,
        }
    }

    /// Links learn of their own faults from their completions, so those are only logged.
    fn handle(&self, event: &sys::ibv_async_event) -> Option<&'static str> {
        let (device, kind, port) = (&self.context.name, event.event_type, event.port_num as u8);
        let warn = |meaning| tracing::warn!(device, "{meaning}");
        match kind {
            sys::IBV_EVENT_DEVICE_FATAL => return Some("has failed"),
            sys::IBV_EVENT_PORT_ERR => {
                let cause = format!("RDMA port {device}:{port} went down");
                tracing::warn!("{cause}; closing its links");
                self.context.dependents.lose_port(port, &cause);
            }
            sys::IBV_EVENT_PORT_ACTIVE => tracing::info!("RDMA port {device}:{port} is active"),
            sys::IBV_EVENT_CQ_ERR => warn("a completion queue overran"),
            sys::IBV_EVENT_QP_FATAL => warn("a queue pair failed"),
            sys::IBV_EVENT_QP_REQ_ERR => warn("a peer sent an invalid request"),
            sys::IBV_EVENT_QP_ACCESS_ERR => warn("a peer was denied access to memory"),
            _ => tracing::debug!(device, kind, "an RDMA event"),
        }
        None
    }

    /// The caller has locked the list, so that no new user can appear. One that exists can trade its
    /// device for the domain, and that for the context, so they are counted in that order.
    fn is_in_use(self: &Arc<Self>) -> bool {
        // The list and the watcher hold the device. That holds the domain, and both the context.
        Arc::strong_count(self) > 2
            || Arc::strong_count(&self.client_domain) > 1
            || Arc::strong_count(&self.context) > 2
    }
}
