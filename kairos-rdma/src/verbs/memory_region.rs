//! Memory that is pinned and registered with a device.

use std::{fs, io, ptr::NonNull, sync::Arc};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::{card::Window, errno::created, protection_domain::ProtectionDomain, sys};
use crate::{
    Error, Result,
    error::During,
    fork,
    memory::{Access, Memory},
};

pub(super) struct MemoryRegion {
    raw: NonNull<sys::ibv_mr>,
    lkey: u32,
    pub window: Window,
    pub domain: Arc<ProtectionDomain>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for MemoryRegion {}

impl MemoryRegion {
    /// A store, for peers to read. The caller drops the result before `memory`.
    ///
    /// The device may fetch its bytes in any order, since a reader checks what it gets against a
    /// checksum. A link's buffers have none, and so stay strictly ordered.
    pub fn readable(domain: &Arc<ProtectionDomain>, memory: &Memory) -> Result<Self> {
        relaxed_if_possible(|ordering| {
            Self::new(domain, memory, sys::IBV_ACCESS_REMOTE_READ | ordering)
        })
    }

    fn new(domain: &Arc<ProtectionDomain>, memory: &Memory, access: u32) -> Result<Self> {
        let (start, len) = (memory.at(0, memory.len()), memory.len());
        let _postponement = fork::postpone();
        // SAFETY: the range is mapped. The kernel holds on to its pages, so the device can never
        // reach whatever is mapped there later.
        let raw =
            unsafe { sys::ibv_reg_mr_iova2(domain.raw(), start.cast(), len, start as u64, access) };
        let raw = created(raw).map_err(|cause| {
            let action = format!("register {} KiB with {}", len >> 10, domain.context.name);
            pinning_error(action, len, cause)
        })?;
        // SAFETY: the region was just created.
        let &sys::ibv_mr { lkey, rkey, .. } = unsafe { raw.as_ref() };
        Ok(Self {
            raw,
            lkey,
            window: Window {
                address: start as u64,
                len: len as u64,
                rkey,
            },
            domain: domain.clone(),
        })
    }
}

impl Drop for MemoryRegion {
    fn drop(&mut self) {
        let _postponement = fork::postpone();
        // SAFETY: this value owns the region.
        unsafe { sys::ibv_dereg_mr(self.raw.as_ptr()) };
    }
}

/// libibverbs drops the flag for a kernel that lacks it, but a driver may still refuse it.
fn relaxed_if_possible<T>(register: impl Fn(u32) -> Result<T>) -> Result<T> {
    match register(sys::IBV_ACCESS_RELAXED_ORDERING) {
        Err(Error::Os { cause, .. })
            if matches!(cause.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) =>
        {
            register(0)
        }
        result => result,
    }
}

/// Explains a failure to pin `len` more bytes, which is most often the memlock limit's doing.
pub(super) fn pinning_error(action: String, len: usize, cause: io::Error) -> Error {
    let (needed_kib, limit_kib) = (needed_kib(len), limit_kib());
    let is_refusal = matches!(cause.raw_os_error(), Some(libc::ENOMEM | libc::EPERM));
    if !is_refusal || needed_kib <= limit_kib {
        return Error::Os { action, cause };
    }
    Error::Unavailable(format!(
        "cannot {action}: this process needs at least {needed_kib} KiB of locked memory, and its \
         memlock limit is {limit_kib} KiB; raise it with `ulimit -l unlimited`, in \
         /etc/security/limits.conf, or with LimitMEMLOCK=infinity under systemd"
    ))
}

/// Whether the memlock limit has room for `len` more bytes.
pub(super) fn may_pin(len: usize) -> bool {
    needed_kib(len) <= limit_kib()
}

fn limit_kib() -> u64 {
    getrlimit(Resource::RLIMIT_MEMLOCK).map_or(RLIM_INFINITY, |(soft, _)| soft) >> 10
}

fn needed_kib(len: usize) -> u64 {
    pinned_kib() + len.div_ceil(1024) as u64
}

fn pinned_kib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let pinned = status.lines().find_map(|line| line.strip_prefix("VmPin:"));
    pinned
        .and_then(|text| text.split_whitespace().next()?.parse().ok())
        .unwrap_or(0)
}

/// Registered memory that belongs to one link. It is a shared mapping, so a fork cannot leave the
/// device with the wrong copy of a page.
pub(super) struct Buffer {
    region: MemoryRegion,
    pub memory: Memory,
}

impl Buffer {
    /// Memory that no peer can address.
    pub fn private(domain: &Arc<ProtectionDomain>, len: usize) -> Result<Self> {
        Self::new(domain, len, sys::IBV_ACCESS_LOCAL_WRITE)
    }

    /// Memory that the domain's queue pairs let their peers write.
    pub fn writable(domain: &Arc<ProtectionDomain>, len: usize) -> Result<Self> {
        let access = sys::IBV_ACCESS_LOCAL_WRITE | sys::IBV_ACCESS_REMOTE_WRITE;
        Self::new(domain, len, access)
    }

    fn new(domain: &Arc<ProtectionDomain>, len: usize, access: u32) -> Result<Self> {
        let (memory, _) = Memory::create(c"kairos-verbs", len, Access::ReadWrite)
            .during("allocate a link's buffers")?;
        let region = MemoryRegion::new(domain, &memory, access)?;
        Ok(Self { region, memory })
    }

    pub fn window(&self) -> Window {
        self.region.window
    }

    /// Describes a range to the device. Panics unless it lies in the buffer.
    #[inline]
    pub fn piece(&self, offset: usize, len: usize) -> sys::ibv_sge {
        sys::ibv_sge {
            addr: self.memory.at(offset, len) as u64,
            length: len as u32,
            lkey: self.region.lkey,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verbs::errno::status;

    #[test]
    fn relaxed_ordering_is_given_up_only_if_the_driver_refuses_the_flag() {
        for (answer, granted) in [
            (0, Some(sys::IBV_ACCESS_RELAXED_ORDERING)),
            (libc::EINVAL, Some(0)),
            (libc::EOPNOTSUPP, Some(0)),
            (libc::ENOMEM, None),
        ] {
            let register = |ordering| {
                let code = if ordering == 0 { 0 } else { answer };
                status(code).during("register").map(|()| ordering)
            };
            assert_eq!(relaxed_if_possible(register).ok(), granted);
        }
    }
}
