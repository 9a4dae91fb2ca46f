//! The verbs fabric: one reliable-connected queue pair for each link.
//!
//! The message lane is cut into SENDs, the log lane into WRITEs to a ring at the other end, and a
//! read is a READ. The set-up socket stays open beside them: its end is the peer's death.
//!
//! Each verbs resource has a file, and keeps alive the resources that it was made from. `credits`,
//! `send_queue`, `route` and `card` hold the rules, and touch no device.

mod card;
mod channel;
mod completion_queue;
mod credits;
mod device;
mod memory_region;
mod protection_domain;
mod queue_pair;
mod route;
mod send_queue;
mod setup;

use std::{io, net::IpAddr, ptr::NonNull};

use self::route::Route;
pub(crate) use self::{
    channel::Channel,
    device::{has_device, ports},
    memory_region::Registrations,
    setup::{accept, dial},
};
use crate::{Export, Options, Result};

pub(crate) fn check(options: &Options) -> Result<()> {
    Route::choose(&ports()?, options, None).map(drop)
}

/// Whether an automatic choice would put other hosts' links to `local` on verbs.
pub(crate) fn is_likely(options: &Options, local: Option<IpAddr>) -> bool {
    let route = ports().and_then(|ports| Route::choose(&ports, options, local));
    route.is_ok_and(|route| local.is_some_and(|local| route.serves(local)))
}

pub(crate) fn register(export: &Export, options: &Options, local: Option<IpAddr>) -> Result<()> {
    let route = Route::choose(&ports()?, options, local)?;
    let device = device::Device::open(&route.device)?;
    // The kernel cannot move a pinned page into a huge one, so this is the last chance. It commits
    // the memory, which is free only if pinning is about to do the same.
    if memory_region::may_pin(export.size()) {
        (0..)
            .take_while(|&page| export.make_huge(page))
            .for_each(drop);
    }
    Registrations::share(export, &device.client_domain).map(drop)
}

/// The result of a verb that returns null and sets `errno`.
fn created<T>(pointer: *mut T) -> io::Result<NonNull<T>> {
    NonNull::new(pointer).ok_or_else(io::Error::last_os_error)
}

/// The result of a verb that returns an error number. Some providers return -1 and set `errno`.
#[inline]
fn status(code: libc::c_int) -> io::Result<()> {
    match code {
        0 => Ok(()),
        -1 => Err(io::Error::last_os_error()),
        _ => Err(io::Error::from_raw_os_error(code.abs())),
    }
}
