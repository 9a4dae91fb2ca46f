//! Memory that clients read.

use std::{
    ops::Deref,
    sync::{Arc, Mutex, PoisonError},
};

use super::{card::Window, memory_region::MemoryRegion, protection_domain::ProtectionDomain, sys};
use crate::{Result, memory::Memory};

/// A [`Region`](crate::Region)'s memory, with a read-only registration for each device.
pub(crate) struct Exported {
    /// Before `memory`, so that they are dropped first.
    registrations: Mutex<Vec<MemoryRegion>>,
    memory: Memory,
}

impl Exported {
    pub fn new(memory: Memory) -> Self {
        Self {
            registrations: Mutex::default(),
            memory,
        }
    }

    /// Registers the memory in a domain that many links share, unless that has been done. The
    /// window is valid for as long as this value lives.
    pub(super) fn share(&self, domain: &Arc<ProtectionDomain>) -> Result<Window> {
        let mut regions = self
            .registrations
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        regions.retain(|region| !region.domain.context.has_failed());
        if let Some(region) = regions
            .iter()
            .find(|region| Arc::ptr_eq(&region.domain, domain))
        {
            return Ok(region.window);
        }
        let region = MemoryRegion::new(domain, &self.memory, sys::IBV_ACCESS_REMOTE_READ)?;
        let window = region.window;
        regions.push(region);
        Ok(window)
    }
}

impl Deref for Exported {
    type Target = Memory;

    #[inline]
    fn deref(&self) -> &Memory {
        &self.memory
    }
}
