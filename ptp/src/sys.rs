//! The crate's only `unsafe`: clock reads and ioctls.

use std::fs::File;
use std::io;
use std::mem::{self, MaybeUninit};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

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

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// Clamps to what a signed count of nanoseconds since 1970 can hold.
fn nanoseconds(time: libc::ptp_clock_time) -> u64 {
    let ns = time
        .sec
        .saturating_mul(1_000_000_000)
        .saturating_add(time.nsec.into());
    ns.max(0) as u64
}

/// The PHC, `CLOCK_REALTIME` and `CLOCK_MONOTONIC_RAW` at one instant.
pub(crate) fn offset_precise(phc: &File) -> io::Result<[u64; 3]> {
    // SAFETY: the struct is all integers, and is the one that the request's number encodes.
    let answer = unsafe {
        let mut answer: libc::ptp_sys_offset_precise = mem::zeroed();
        checked(libc::ioctl(
            phc.as_raw_fd(),
            libc::PTP_SYS_OFFSET_PRECISE,
            &raw mut answer,
        ))?;
        answer
    };
    Ok([answer.device, answer.sys_realtime, answer.sys_monoraw].map(nanoseconds))
}

/// `CLOCK_REALTIME`, the PHC and `CLOCK_REALTIME` again, as taken by the driver.
pub(crate) fn offset_extended(phc: &File) -> io::Result<[u64; 3]> {
    // SAFETY: the struct is all integers, and is the one that the request's number encodes.
    let answer = unsafe {
        let mut answer: libc::ptp_sys_offset_extended = mem::zeroed();
        answer.n_samples = 1;
        checked(libc::ioctl(
            phc.as_raw_fd(),
            libc::PTP_SYS_OFFSET_EXTENDED,
            &raw mut answer,
        ))?;
        answer
    };
    Ok(answer.ts[0].map(nanoseconds))
}

/// `CLOCK_REALTIME`, the PHC and `CLOCK_REALTIME` again, as taken around the driver.
pub(crate) fn offset_basic(phc: &File) -> io::Result<[u64; 3]> {
    // SAFETY: the struct is all integers, and is the one that the request's number encodes.
    let answer = unsafe {
        let mut answer: libc::ptp_sys_offset = mem::zeroed();
        answer.n_samples = 1;
        checked(libc::ioctl(
            phc.as_raw_fd(),
            libc::PTP_SYS_OFFSET,
            &raw mut answer,
        ))?;
        answer
    };
    Ok([answer.ts[0], answer.ts[1], answer.ts[2]].map(nanoseconds))
}

/// The `N` of an interface's `/dev/ptpN`, if it has one.
pub(crate) fn phc_index(interface: &str) -> io::Result<Option<u32>> {
    const ETHTOOL_GET_TS_INFO: i32 = 0x41;
    if !crate::config::is_interface_name(interface) {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    // `struct ethtool_ts_info` is eleven words: the command is the first, the index the third.
    let mut info = [0i32; 11];
    info[0] = ETHTOOL_GET_TS_INFO;
    let socket = UnixDatagram::unbound()?;
    // SAFETY: zero is a valid `ifreq`. The name is shorter than its field, so it stays
    // terminated. `info` outlives the call and is as large as this command's answer.
    unsafe {
        let mut request: libc::ifreq = mem::zeroed();
        for (slot, byte) in request.ifr_name.iter_mut().zip(interface.bytes()) {
            *slot = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_data = info.as_mut_ptr().cast();
        checked(libc::ioctl(
            socket.as_raw_fd(),
            libc::SIOCETHTOOL as _,
            &raw mut request,
        ))?;
    }
    Ok(info[2].try_into().ok())
}
