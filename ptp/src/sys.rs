//! The crate's only `unsafe`: clock reads.

use std::mem::MaybeUninit;

/// Reads one of the kernel's fixed clocks through the vDSO.
#[inline]
pub(crate) fn clock_ns(clock: libc::clockid_t) -> u64 {
    let mut time = MaybeUninit::<libc::timespec>::zeroed();
    // SAFETY: the pointer is valid for one timespec, and zero is a valid timespec even if the
    // call fails, which it cannot for the clocks that this crate names.
    let time = unsafe {
        libc::clock_gettime(clock, time.as_mut_ptr());
        time.assume_init()
    };
    (time.tv_sec as u64)
        .wrapping_mul(1_000_000_000)
        .wrapping_add(time.tv_nsec as u64)
}
