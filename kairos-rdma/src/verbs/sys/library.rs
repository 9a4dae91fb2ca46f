//! Loads libibverbs, and calls the functions that it exports.

use std::{
    ffi::{CStr, CString, c_char, c_void},
    mem,
    sync::OnceLock,
};

use super::{constants::IBV_FORK_DISABLED, structs::*};
use crate::{Error, Result, fork::Postponement};

pub(super) const SONAME: &CStr = c"libibverbs.so.1";

static LIBRARY: OnceLock<Library> = OnceLock::new();

functions! {
    c"IBVERBS_1.1" fn ibv_get_device_list(len: *mut i32) -> *mut *mut ibv_device;
    c"IBVERBS_1.1" fn ibv_free_device_list(list: *mut *mut ibv_device);
    c"IBVERBS_1.1" fn ibv_get_device_name(device: *mut ibv_device) -> *const c_char;
    c"IBVERBS_1.1" fn ibv_open_device(device: *mut ibv_device) -> *mut ibv_context;
    c"IBVERBS_1.1" fn ibv_close_device(context: *mut ibv_context) -> i32;
    c"IBVERBS_1.1" fn ibv_query_device(context: *mut ibv_context, found: *mut ibv_device_attr) -> i32;
    c"IBVERBS_1.1" fn ibv_query_port(
        context: *mut ibv_context, port: u8, found: *mut _compat_ibv_port_attr
    ) -> i32;
    c"IBVERBS_1.11" fn _ibv_query_gid_ex(
        context: *mut ibv_context, port: u32, index: u32, found: *mut ibv_gid_entry, flags: u32,
        size: usize
    ) -> i32;
    c"IBVERBS_1.1" fn ibv_query_pkey(context: *mut ibv_context, port: u8, index: i32, key: *mut u16) -> i32;
    c"IBVERBS_1.1" fn ibv_get_async_event(context: *mut ibv_context, event: *mut ibv_async_event) -> i32;
    c"IBVERBS_1.1" fn ibv_ack_async_event(event: *mut ibv_async_event);
    c"IBVERBS_1.1" fn ibv_fork_init() -> i32;
    c"IBVERBS_1.13" fn ibv_is_fork_initialized() -> u32, else IBV_FORK_DISABLED;

    c"IBVERBS_1.1" fn ibv_alloc_pd(context: *mut ibv_context) -> *mut ibv_pd;
    c"IBVERBS_1.1" fn ibv_dealloc_pd(domain: *mut ibv_pd) -> i32;
    c"IBVERBS_1.8" fn ibv_reg_mr_iova2(
        domain: *mut ibv_pd, start: *mut c_void, len: usize, remote_start: u64, access: u32
    ) -> *mut ibv_mr;
    c"IBVERBS_1.1" fn ibv_dereg_mr(region: *mut ibv_mr) -> i32;

    c"IBVERBS_1.0" fn ibv_create_comp_channel(context: *mut ibv_context) -> *mut ibv_comp_channel;
    c"IBVERBS_1.0" fn ibv_destroy_comp_channel(channel: *mut ibv_comp_channel) -> i32;
    c"IBVERBS_1.1" fn ibv_create_cq(
        context: *mut ibv_context, depth: i32, tag: *mut c_void, channel: *mut ibv_comp_channel,
        vector: i32
    ) -> *mut ibv_cq;
    c"IBVERBS_1.1" fn ibv_resize_cq(queue: *mut ibv_cq, depth: i32) -> i32;
    c"IBVERBS_1.1" fn ibv_destroy_cq(queue: *mut ibv_cq) -> i32;
    c"IBVERBS_1.1" fn ibv_get_cq_event(
        channel: *mut ibv_comp_channel, queue: *mut *mut ibv_cq, tag: *mut *mut c_void
    ) -> i32;
    c"IBVERBS_1.1" fn ibv_ack_cq_events(queue: *mut ibv_cq, count: u32);
    c"IBVERBS_1.1" fn ibv_wc_status_str(status: u32) -> *const c_char;

    c"IBVERBS_1.1" fn ibv_create_qp(domain: *mut ibv_pd, attributes: *mut ibv_qp_init_attr) -> *mut ibv_qp;
    c"IBVERBS_1.1" fn ibv_modify_qp(pair: *mut ibv_qp, attributes: *mut ibv_qp_attr, mask: i32) -> i32;
    c"IBVERBS_1.1" fn ibv_destroy_qp(pair: *mut ibv_qp) -> i32;
}

/// Must succeed before any other function is called. A failure is not remembered, so a library
/// that is installed later is found. A fork must not interrupt it, or the child would wait for ever.
pub fn load(_: &Postponement) -> Result<()> {
    if LIBRARY.get().is_none() {
        let library = open(SONAME).map_err(Error::Unavailable)?;
        LIBRARY.get_or_init(|| library);
    }
    Ok(())
}

fn loaded() -> &'static Library {
    LIBRARY.get().expect("libibverbs has been loaded")
}

fn open(file: &CStr) -> Result<Library, String> {
    // SAFETY: the name is terminated, and loading libibverbs opens no device.
    let handle = unsafe { libc::dlopen(file.as_ptr(), libc::RTLD_NOW) };
    if handle.is_null() {
        // SAFETY: this thread's `dlopen` has just failed, so there is a message.
        let cause = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy();
        return Err(format!(
            "no RDMA device can be used: libibverbs cannot be loaded ({cause}); install \
             libibverbs1 and ibverbs-providers, or use shm or tcp"
        ));
    }
    // SAFETY: the handle was just opened, and is never closed.
    unsafe { Library::resolve(handle) }.map_err(|function| {
        format!(
            "no RDMA device can be used: libibverbs is too old to have {function}; install that \
             of rdma-core 32 or later, or use shm or tcp"
        )
    })
}

/// Null if there is none. The library keeps older versions of most functions, for other layouts.
///
/// # Safety
///
/// `handle` is from `dlopen`.
pub(super) unsafe fn symbol(handle: *mut c_void, name: &str, version: &CStr) -> *mut c_void {
    let name = CString::new(name).expect("an identifier has no NUL");
    #[cfg(target_env = "gnu")]
    // SAFETY: the handle is valid, and both strings are terminated.
    return unsafe { libc::dlvsym(handle, name.as_ptr(), version.as_ptr()) };
    // Other C libraries know only a symbol's default version, which `header_test` shows to be ours.
    #[cfg(not(target_env = "gnu"))]
    {
        let _ = version;
        // SAFETY: as above.
        unsafe { libc::dlsym(handle, name.as_ptr()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_library_that_is_missing_or_lacks_a_function_is_named() {
        for (file, cause) in [
            (c"libkairos-absent.so", "loaded (libkairos-absent.so: "),
            (c"libc.so.6", "too old to have ibv_get_device_list"),
        ] {
            let said = open(file).err().unwrap();
            assert!(said.contains(cause), "{said}");
        }
    }
}
