//! A completion queue, with the channel that lets its poller sleep.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    ptr::{self, NonNull},
    sync::Arc,
};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::{
    context::Context,
    errno::{created, status},
    memory_region::pinning_error,
    sys,
};
use crate::{
    Result,
    error::During,
    fork::{self, CloseOnFork},
};

const BATCH: usize = 32;
/// What hardware pins for an entry.
const ENTRY_BYTES: usize = 64;

struct EventChannel {
    raw: NonNull<sys::ibv_comp_channel>,
    context: Arc<Context>,
}

pub(super) struct CompletionQueue {
    raw: NonNull<sys::ibv_cq>,
    channel: CloseOnFork<EventChannel>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for CompletionQueue {}
// SAFETY: as above.
unsafe impl Sync for CompletionQueue {}

/// A work completion, as the device reports it.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Arrival(pub(super) sys::ibv_wc);

/// Where a poll puts what it finds.
pub(super) struct Batch([Arrival; BATCH]);

impl Arrival {
    /// Stands for the failure of the queue itself.
    pub(super) fn fatal() -> Self {
        Self(sys::ibv_wc {
            status: sys::IBV_WC_FATAL_ERR,
            ..Default::default()
        })
    }

    /// Valid even if the work failed.
    #[inline]
    pub(super) fn queue_pair(&self) -> u32 {
        self.0.qp_num
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self([Arrival::fatal(); BATCH])
    }
}

impl CompletionQueue {
    pub fn new(context: &Arc<Context>, depth: usize) -> Result<Self> {
        let (name, _postponement) = (&context.name, fork::postpone());
        let channel = CloseOnFork::open(|| EventChannel::new(context))
            .during(&format!("create a completion channel on {name}"))?;
        fcntl(channel.as_fd(), FcntlArg::F_SETFL(OFlag::O_NONBLOCK))
            .during("configure a completion channel")?;
        let (events, vector) = (channel.raw.as_ptr(), context.next_vector());
        // SAFETY: the context and the channel are alive, and the result keeps them so.
        let raw = unsafe {
            sys::ibv_create_cq(context.raw(), depth as _, ptr::null_mut(), events, vector)
        };
        let raw = created(raw).map_err(|cause| {
            let action = format!("create a completion queue on {name}");
            pinning_error(action, 2 * depth * ENTRY_BYTES, cause)
        })?;
        Ok(Self { raw, channel })
    }

    pub fn is_on(&self, context: &Arc<Context>) -> bool {
        Arc::ptr_eq(&self.channel.context, context)
    }

    /// Keeps the completions that it holds. Not every device can.
    pub fn resize(&self, depth: usize) -> io::Result<()> {
        let _postponement = fork::postpone();
        // SAFETY: the queue is alive.
        status(unsafe { sys::ibv_resize_cq(self.raw(), depth as _) })
    }

    pub fn raw(&self) -> *mut sys::ibv_cq {
        self.raw.as_ptr()
    }

    /// Readable once a completion has followed [`Self::request_event`].
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }

    /// Takes a batch from the device, and says whether that was all. `None` if the queue is broken.
    #[inline]
    pub fn poll<'a>(&self, batch: &'a mut Batch) -> Option<(&'a [Arrival], bool)> {
        // SAFETY: the queue is alive, and the batch has room for that many.
        let count =
            unsafe { sys::ibv_poll_cq(self.raw(), BATCH as _, batch.0.as_mut_ptr().cast()) };
        let count = usize::try_from(count).ok()?;
        Some((&batch.0[..count], count < BATCH))
    }

    /// Asks for an event at the next completion.
    pub fn request_event(&self) -> io::Result<()> {
        // SAFETY: the queue is alive.
        status(unsafe { sys::ibv_req_notify_cq(self.raw(), 0) })
    }

    /// Takes an event, if there is one, and acknowledges it at once so that destroying the queue
    /// never waits.
    pub fn take_event(&self) -> bool {
        let (mut queue, mut tag) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the channel is alive and does not block. Its only queue is this one.
        unsafe {
            let is_taken =
                sys::ibv_get_cq_event(self.channel.raw.as_ptr(), &mut queue, &mut tag) == 0;
            if is_taken {
                sys::ibv_ack_cq_events(queue, 1);
            }
            is_taken
        }
    }
}

impl Drop for CompletionQueue {
    fn drop(&mut self) {
        let _postponement = fork::postpone();
        // SAFETY: each queue pair keeps its completion queue alive, so none is left.
        unsafe { sys::ibv_destroy_cq(self.raw()) };
    }
}

impl EventChannel {
    fn new(context: &Arc<Context>) -> io::Result<Self> {
        Ok(Self {
            // SAFETY: the context is open.
            raw: created(unsafe { sys::ibv_create_comp_channel(context.raw()) })?,
            context: context.clone(),
        })
    }
}

impl AsFd for EventChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open until the channel is destroyed.
        unsafe { BorrowedFd::borrow_raw(self.raw.as_ref().fd) }
    }
}

impl Drop for EventChannel {
    fn drop(&mut self) {
        let descriptor = self.as_fd().as_raw_fd();
        // SAFETY: the queue that owns this value has been destroyed. If its device was removed,
        // that may have failed. This then fails too, and leaves open a descriptor that nothing uses.
        unsafe {
            if sys::ibv_destroy_comp_channel(self.raw.as_ptr()) != 0 {
                libc::close(descriptor);
            }
        }
    }
}
