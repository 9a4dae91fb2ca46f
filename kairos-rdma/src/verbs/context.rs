//! A device context: finding and opening a device, its ports, and its asynchronous events.

use std::{
    ffi::{CStr, OsStr},
    io,
    net::Ipv6Addr,
    os::{
        fd::{BorrowedFd, RawFd},
        unix::ffi::OsStrExt,
    },
    ptr::NonNull,
    slice,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    net::if_::if_indextoname,
    poll::{PollFd, PollFlags, ppoll},
};

use super::{
    dependents::Dependents,
    errno::{created, status},
    presence::Presence,
    sys,
};
use crate::{
    DeviceInfo, Error, GidInfo, GidKind, LinkLayer, PortState, Protocol, Result,
    error::During,
    fork::{self, CloseOnFork, Postponement},
};

pub(super) struct Context {
    handle: CloseOnFork<Handle>,
    pub name: String,
    /// The READs that a queue pair can have in flight, as the reader and as the one that is read.
    pub reads_max: u8,
    ports: u8,
    /// Set unless the device is InfiniBand or RoCE.
    unsupported: Option<Protocol>,
    pub presence: Presence,
    pub dependents: Dependents,
    next_vector: AtomicU32,
}

struct Handle(NonNull<sys::ibv_context>);

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

struct List {
    raw: NonNull<*mut sys::ibv_device>,
    len: usize,
    /// libibverbs has one lock for its list of devices.
    _postponement: Postponement,
}

pub(super) fn device_names() -> Result<Vec<String>> {
    Ok(List::new()?.devices().map(|(name, _)| name).collect())
}

/// Whether the host has a device, usable or not.
pub fn has_device() -> bool {
    List::new().is_ok_and(|list| list.len > 0)
}

impl List {
    fn new() -> Result<Self> {
        let (mut len, _postponement) = (0, fork::postpone());
        sys::load(&_postponement)?;
        // SAFETY: `len` outlives the call.
        let raw = created(unsafe { sys::ibv_get_device_list(&mut len) }).map_err(|cause| {
            Error::Unavailable(match cause.raw_os_error() {
                Some(libc::ENOSYS) => "there is no RDMA device: the kernel has no RDMA support \
                     loaded; load the NIC's driver, run /usr/share/kairos/scripts/softroce.sh, or use shm or tcp"
                    .into(),
                _ => format!("cannot list the RDMA devices: {cause}"),
            })
        })?;
        let len = len as usize;
        Ok(Self {
            raw,
            len,
            _postponement,
        })
    }

    fn devices(&self) -> impl Iterator<Item = (String, *mut sys::ibv_device)> {
        // SAFETY: the list has `len` entries until it is freed.
        let devices = unsafe { slice::from_raw_parts(self.raw.as_ptr(), self.len) };
        devices.iter().map(|&device| {
            // SAFETY: a listed device has a terminated name.
            let name = unsafe { CStr::from_ptr(sys::ibv_get_device_name(device)) };
            (name.to_string_lossy().into_owned(), device)
        })
    }
}

impl Drop for List {
    fn drop(&mut self) {
        // SAFETY: this value owns the list. Devices that were opened outlive it.
        unsafe { sys::ibv_free_device_list(self.raw.as_ptr()) };
    }
}

impl Context {
    pub fn open(name: &str) -> Result<Self> {
        let list = List::new()?;
        let (_, device) = list
            .devices()
            .find(|(listed, _)| listed == name)
            .ok_or_else(|| Error::Down(format!("RDMA device {name} has gone")))?;
        // SAFETY: the list, and so the device, is alive, and its path is terminated.
        let (transport, path) = unsafe {
            let device = &*device;
            (
                device.transport_type,
                CStr::from_ptr(device.dev_path.as_ptr()),
            )
        };
        let presence = Presence::new(OsStr::from_bytes(path.to_bytes()).into());
        protect_queues_from_forks();
        // SAFETY: the list, and so the device, is alive.
        let open = || created(unsafe { sys::ibv_open_device(device) }).map(Handle);
        let handle = CloseOnFork::open_with(open, Handle::descriptors)
            .during(&format!("open RDMA device {name} in /dev/infiniband"))?;
        // An event is withdrawn if its resource is destroyed, so even a read after a poll could block.
        fcntl(handle.events(), FcntlArg::F_SETFL(OFlag::O_NONBLOCK))
            .during(&format!("configure RDMA device {name}"))?;
        let mut context = Self {
            handle,
            name: name.into(),
            reads_max: 0,
            ports: 0,
            unsupported: match transport {
                sys::IBV_TRANSPORT_IB => None,
                sys::IBV_TRANSPORT_IWARP => Some(Protocol::Iwarp),
                sys::IBV_TRANSPORT_USNIC | sys::IBV_TRANSPORT_USNIC_UDP => Some(Protocol::Usnic),
                _ => Some(Protocol::Other),
            },
            presence,
            dependents: Dependents::default(),
            next_vector: AtomicU32::new(std::process::id()),
        };
        let mut limits = sys::ibv_device_attr::default();
        // SAFETY: the context is open.
        status(unsafe { sys::ibv_query_device(context.raw(), &mut limits) })
            .during(&format!("query RDMA device {name}"))?;
        let reads_max = limits.max_qp_rd_atom.min(limits.max_qp_init_rd_atom);
        context.reads_max = reads_max.clamp(1, 16) as u8;
        context.ports = limits.phys_port_cnt;
        Ok(context)
    }

    pub fn raw(&self) -> *mut sys::ibv_context {
        self.handle.0.as_ptr()
    }

    /// Spreads completion queues over the device's interrupts.
    pub fn next_vector(&self) -> libc::c_int {
        // SAFETY: the context is open.
        let vectors = unsafe { self.handle.0.as_ref() }.num_comp_vectors.max(1);
        (self.next_vector.fetch_add(1, Ordering::Relaxed) % vectors as u32) as _
    }

    /// Asks afresh each time, since GIDs move when a link flaps or an address changes.
    pub fn ports(&self) -> Result<Vec<DeviceInfo>> {
        (1..=self.ports).map(|port| self.port(port)).collect()
    }

    fn port(&self, port: u8) -> Result<DeviceInfo> {
        let mut found = sys::ibv_port_attr::default();
        // SAFETY: the context is open.
        status(unsafe { sys::ibv_query_port(self.raw(), port, (&raw mut found).cast()) })
            .during(&format!("query port {port} of {}", self.name))?;
        // An address handle names its GID in one byte.
        let gids = (0..=u8::MAX).take(found.gid_tbl_len as usize);
        Ok(DeviceInfo {
            name: self.name.clone(),
            port,
            state: match (self.unsupported, found.state) {
                (Some(protocol), _) => PortState::Unsupported(protocol),
                (_, sys::IBV_PORT_ACTIVE) => PortState::Active,
                (_, sys::IBV_PORT_INIT | sys::IBV_PORT_ARMED) => PortState::Initializing,
                _ => PortState::Down,
            },
            link_layer: match found.link_layer {
                sys::IBV_LINK_LAYER_ETHERNET => LinkLayer::Ethernet,
                _ => LinkLayer::InfiniBand,
            },
            mtu: 128 << found.active_mtu.clamp(1, 5),
            lid: found.lid,
            needs_grh: found.flags & sys::IBV_QPF_GRH_REQUIRED != 0,
            gids: self.gids(port, gids),
        })
    }

    fn gids(&self, port: u8, indices: impl Iterator<Item = u8>) -> Vec<GidInfo> {
        let gid = |index: u8| {
            let mut entry = sys::ibv_gid_entry::default();
            let size = size_of_val(&entry);
            // SAFETY: the context is open.
            let code = unsafe {
                sys::_ibv_query_gid_ex(self.raw(), port.into(), index.into(), &mut entry, 0, size)
            };
            let address = Ipv6Addr::from(entry.gid);
            (code == 0 && !address.is_unspecified()).then(|| GidInfo {
                index,
                address,
                kind: match entry.gid_type {
                    sys::IBV_GID_TYPE_ROCE_V2 => GidKind::RoceV2,
                    sys::IBV_GID_TYPE_ROCE_V1 => GidKind::RoceV1,
                    _ => GidKind::InfiniBand,
                },
                netdev: (entry.ndev_ifindex != 0)
                    .then(|| if_indextoname(entry.ndev_ifindex).ok()?.into_string().ok())
                    .flatten()
                    .filter(|name| !name.is_empty()),
            })
        };
        indices.filter_map(gid).collect()
    }

    /// Waits up to `timeout` for an asynchronous event. Fails if the device can send no more.
    pub fn next_event(&self, timeout: Duration) -> io::Result<Option<sys::ibv_async_event>> {
        let mut events = [PollFd::new(self.handle.events(), PollFlags::POLLIN)];
        if ppoll(&mut events, Some(timeout.into()), None) != Ok(1) {
            return Ok(None);
        }
        let mut event = sys::ibv_async_event::default();
        // SAFETY: the context is open, and `event` is writable.
        if unsafe { sys::ibv_get_async_event(self.raw(), &mut event) } != 0 {
            let error = io::Error::last_os_error();
            let is_hung_up = events[0].revents() != Some(PollFlags::POLLIN);
            return match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted if !is_hung_up => Ok(None),
                _ => Err(error),
            };
        }
        // At once, because destroying a resource waits for all of its events to be acknowledged.
        // SAFETY: the event was just filled in.
        unsafe { sys::ibv_ack_async_event(&mut event) };
        Ok(Some(event))
    }
}

/// A driver pins ordinary memory for its queues. Unless the kernel copies pinned pages at a fork,
/// the parent's next write would move it to a copy that the device does not see.
fn protect_queues_from_forks() {
    // SAFETY: neither verb takes an argument, and the second may be repeated.
    let code = unsafe {
        match sys::ibv_is_fork_initialized() {
            sys::IBV_FORK_DISABLED => sys::ibv_fork_init(),
            _ => 0,
        }
    };
    if let Err(cause) = status(code) {
        tracing::warn!(
            "a fork may break this process's verbs links, because ibv_fork_init failed: {cause}; \
             set RDMAV_FORK_SAFE=1 if it forks"
        );
    }
}

impl Handle {
    fn events(&self) -> BorrowedFd<'_> {
        // SAFETY: the context, and so its descriptor, is open for as long as this value lives.
        unsafe { BorrowedFd::borrow_raw(self.0.as_ref().async_fd) }
    }

    fn descriptors(&self) -> [RawFd; 2] {
        // SAFETY: the context is open.
        let context = unsafe { self.0.as_ref() };
        [context.cmd_fd, context.async_fd]
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: everything that was made from the context holds it, and so has gone.
        unsafe { sys::ibv_close_device(self.0.as_ptr()) };
    }
}
