//! This machine's cores and memory.

use std::fs;
use std::panic::resume_unwind;
use std::path::Path;
use std::thread;

use core_affinity::CoreId;
use kairos_cluster::units::approximate_size;

use crate::{Error, Result};

/// The cores that this thread may run on.
pub(crate) fn cores() -> Vec<usize> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    cores.into_iter().map(|core| core.id).collect()
}

/// Pins this thread, and with it the threads and processes that it starts.
pub(crate) fn pin(core: Option<usize>) {
    if let Some(id) = core {
        core_affinity::set_for_current(CoreId { id });
    }
}

/// Does `work` on a thread of its own that is pinned to `core`.
pub(crate) fn on_core<T: Send>(core: Option<usize>, work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        join(scope.spawn(|| {
            pin(core);
            work()
        }))
    })
}

pub(crate) fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}

/// The number after `name` in a file of the kernel's.
fn field(file: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// The memory that a process on this host occupies.
pub(crate) fn resident_bytes(pid: u32) -> Option<u64> {
    Some(field(format!("/proc/{pid}/status"), "VmRSS:")? << 10)
}

/// The most memory that a process on this host has occupied so far.
pub(crate) fn peak_resident_bytes(pid: u32) -> Option<u64> {
    Some(field(format!("/proc/{pid}/status"), "VmHWM:")? << 10)
}

/// What the host has free, or this process's control group allows if that is less.
pub(crate) fn available_bytes() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"));
    let group = Path::new("/sys/fs/cgroup").join(group.unwrap_or_default());
    let limits = (group.ancestors()).filter_map(|group| field(group.join("memory.max"), ""));
    let free = field("/proc/meminfo", "MemAvailable:").map(|kib| kib << 10);
    limits.chain(free).min()
}

/// Refuses a run that would have the kernel kill something.
pub(crate) fn check_room(bytes: u64) -> Result<()> {
    match available_bytes() {
        Some(available) if available < bytes => Err(Error::Settings(format!(
            "the keys and their copies need about {} of memory, and this host has {} available; \
             lower --keys or --value-size",
            approximate_size(bytes),
            approximate_size(available)
        ))),
        _ => Ok(()),
    }
}
