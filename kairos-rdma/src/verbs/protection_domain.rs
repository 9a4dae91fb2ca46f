//! A protection domain: an rkey works only through a queue pair of its own domain.

use std::{ptr::NonNull, sync::Arc};

use super::{context::Context, errno::created, sys};
use crate::{Result, error::During};

pub(super) struct ProtectionDomain {
    raw: NonNull<sys::ibv_pd>,
    pub context: Arc<Context>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for ProtectionDomain {}
// SAFETY: as above.
unsafe impl Sync for ProtectionDomain {}

impl ProtectionDomain {
    pub fn new(context: &Arc<Context>) -> Result<Arc<Self>> {
        // SAFETY: the context is open.
        let raw = created(unsafe { sys::ibv_alloc_pd(context.raw()) })
            .during(&format!("allocate a protection domain on {}", context.name))?;
        let context = context.clone();
        Ok(Arc::new(Self { raw, context }))
    }

    pub fn raw(&self) -> *mut sys::ibv_pd {
        self.raw.as_ptr()
    }
}

impl Drop for ProtectionDomain {
    fn drop(&mut self) {
        // SAFETY: everything that was made in the domain holds it, and so has gone.
        unsafe { sys::ibv_dealloc_pd(self.raw()) };
    }
}
