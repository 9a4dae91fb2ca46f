//! The two ways in which a verb reports failure.

use std::{io, ptr::NonNull};

/// The result of a verb that returns null and sets `errno`.
pub(super) fn created<T>(pointer: *mut T) -> io::Result<NonNull<T>> {
    NonNull::new(pointer).ok_or_else(io::Error::last_os_error)
}

/// The result of a verb that returns an error number. Some providers return -1 and set `errno`.
#[inline]
pub(super) fn status(code: libc::c_int) -> io::Result<()> {
    match code {
        0 => Ok(()),
        -1 => Err(io::Error::last_os_error()),
        _ => Err(io::Error::from_raw_os_error(code.abs())),
    }
}
