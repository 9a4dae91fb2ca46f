//! The verbs fabric: one reliable-connected queue pair for each link.
//!
//! The message lane is cut into SENDs, the log lane into WRITEs to a ring at the other end, and a
//! read is a READ. The set-up socket stays open beside them: its end is the peer's death.
//! The links of one poller share a completion queue, whose entries `sorter` hands out.
//!
//! Each verbs resource has a file, and keeps alive the resources that it was made from. `credits`,
//! `send_queue`, `route` and `card` hold the rules, and touch no device. `sys` binds libibverbs.
//!
//! A thread of `device` watches each open device. When that or a port is lost, its `dependents` let
//! go: a link's `tether` is cut, and an `exported` store is unpinned. The last to go closes the device.
//!
//! A fork is postponed while memory or a queue is made or destroyed, because libibverbs may then
//! hold a lock that the child would need.

#[cfg(test)]
mod attribute_tests;
mod card;
mod channel;
mod completion_queue;
mod context;
mod credits;
mod dependents;
mod device;
mod dispatcher;
mod errno;
mod exported;
mod memory_region;
mod partition;
mod presence;
mod protection_domain;
mod queue_pair;
mod route;
mod send_queue;
mod setup;
mod shared_queue;
mod sorter;
mod sys;
mod tether;

use std::net::IpAddr;

pub(crate) use self::{
    channel::Channel,
    device::ports,
    dispatcher::Dispatcher,
    exported::Exported,
    setup::{accept, dial},
};
pub use self::{
    context::has_device,
    route::{Partition, Route},
    shared_queue::SharedQueue,
};
use crate::{Options, Result, memory::HUGE_PAGE_BYTES};

/// The port, GID and partition that a verbs link takes if its set-up socket has the address `local`.
pub fn route(options: &Options, local: Option<IpAddr>) -> Result<Route> {
    let mut route = Route::choose(&ports(options.device.as_deref())?, options, local)?;
    if let Some(key) = options.pkey {
        let device = device::Device::open(&route.device)?;
        route.partition = Some(Partition::query(&device.context, &route, key)?);
    }
    Ok(route)
}

pub(crate) fn register(memory: &Exported, options: &Options, local: Option<IpAddr>) -> Result<()> {
    let route = route(options, local)?;
    let device = device::Device::open(&route.device)?;
    // The kernel cannot move a pinned page into a huge one, so this is the last chance. It commits
    // the memory, which is free only if pinning is about to do the same.
    if memory_region::may_pin(memory.len()) {
        (0..memory.len() / HUGE_PAGE_BYTES)
            .take_while(|&page| memory.make_huge(page * HUGE_PAGE_BYTES))
            .for_each(drop);
    }
    memory.share(&device.client_domain).map(drop)
}
