//! Memory that clients read.

use std::{
    ops::Deref,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::{
    card::Window, dependents::Dependent, memory_region::MemoryRegion,
    protection_domain::ProtectionDomain,
};
use crate::{Result, memory::Memory};

/// A [`Region`](crate::Region)'s memory, with a read-only registration for each device.
pub(crate) struct Exported {
    registrations: Mutex<Vec<Arc<Registration>>>,
    memory: Memory,
}

/// Empty once its device is lost.
struct Registration(Mutex<Option<MemoryRegion>>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Exported {
    pub fn new(memory: Memory) -> Self {
        Self {
            registrations: Mutex::default(),
            memory,
        }
    }

    /// Registers the memory in a domain that many links share, unless that has been done. The
    /// window is valid for as long as this value and the device live.
    pub(super) fn share(&self, domain: &Arc<ProtectionDomain>) -> Result<Window> {
        let mut registrations = lock(&self.registrations);
        registrations.retain(|registration| lock(&registration.0).is_some());
        if let Some(window) = registrations.iter().find_map(|it| it.window_in(domain)) {
            return Ok(window);
        }
        // Pinning it all again would hold up the removal of a lost device.
        domain.context.dependents.check()?;
        let region = MemoryRegion::readable(domain, &self.memory)?;
        let window = region.window;
        let registration = Arc::new(Registration(Mutex::new(Some(region))));
        domain.context.dependents.add(&registration);
        registrations.push(registration);
        Ok(window)
    }
}

impl Drop for Exported {
    /// A device's watcher may hold a registration for a moment, and none may outlive the memory.
    fn drop(&mut self) {
        lock(&self.registrations).iter().for_each(|it| it.end());
    }
}

impl Registration {
    fn window_in(&self, domain: &Arc<ProtectionDomain>) -> Option<Window> {
        let region = lock(&self.0);
        let region = region.as_ref()?;
        Arc::ptr_eq(&region.domain, domain).then_some(region.window)
    }

    fn end(&self) {
        *lock(&self.0) = None;
    }
}

impl Dependent for Registration {
    fn port(&self) -> Option<u8> {
        None
    }

    fn let_go(&self, _: &str) {
        self.end();
    }
}

impl Deref for Exported {
    type Target = Memory;

    #[inline]
    fn deref(&self) -> &Memory {
        &self.memory
    }
}
