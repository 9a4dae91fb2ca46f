//! A completion queue, with the channel that lets its poller sleep.

use std::{
    io, mem,
    ops::Range,
    os::fd::{AsFd, BorrowedFd},
    ptr::{self, NonNull},
    sync::Arc,
};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use rdma_mummy_sys as sys;

use super::{
    context::Context,
    errno::{created, status},
    memory_region::pinning_error,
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
    _context: Arc<Context>,
}

pub(super) struct CompletionQueue {
    raw: NonNull<sys::ibv_cq>,
    channel: CloseOnFork<EventChannel>,
    batch: [sys::ibv_wc; BATCH],
    unread: Range<usize>,
    /// An event has been asked for, and not yet taken from the channel.
    is_armed: bool,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for CompletionQueue {}

impl CompletionQueue {
    pub fn new(context: &Arc<Context>, depth: usize) -> Result<Self> {
        let (name, _postponement) = (&context.name, fork::postpone());
        let channel = CloseOnFork::open(|| EventChannel::new(context))
            .during(&format!("create a completion channel on {name}"))?;
        fcntl(channel.as_fd(), FcntlArg::F_SETFL(OFlag::O_NONBLOCK))
            .during("configure a completion channel")?;
        let events = channel.raw.as_ptr();
        // SAFETY: the context and the channel are alive, and the result keeps them so.
        let raw =
            unsafe { sys::ibv_create_cq(context.raw(), depth as _, ptr::null_mut(), events, 0) };
        let raw = created(raw).map_err(|cause| {
            let action = format!("create a completion queue on {name}");
            pinning_error(action, 2 * depth * ENTRY_BYTES, cause)
        })?;
        Ok(Self {
            raw,
            channel,
            // SAFETY: all zeros is a valid value of this C struct.
            batch: unsafe { mem::zeroed() },
            unread: 0..0,
            is_armed: false,
        })
    }

    pub fn raw(&self) -> *mut sys::ibv_cq {
        self.raw.as_ptr()
    }

    /// Readable once a completion has followed [`Self::arm`].
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }

    /// Takes a batch from the device, unless some of the last is unread. False if there is nothing.
    #[inline]
    pub fn fetch(&mut self) -> io::Result<bool> {
        if self.unread.is_empty() {
            // SAFETY: the queue is alive, and the batch has room for that many.
            let count =
                unsafe { sys::ibv_poll_cq(self.raw(), BATCH as _, self.batch.as_mut_ptr()) };
            let count = usize::try_from(count);
            self.unread = 0..count.map_err(|_| io::Error::other("its completion queue broke"))?;
        }
        Ok(!self.unread.is_empty())
    }

    /// The next of the completions that were fetched.
    #[inline]
    pub fn pop(&mut self) -> Option<&sys::ibv_wc> {
        self.unread.next().map(|index| &self.batch[index])
    }

    /// Asks for an event, then looks once more, since earlier completions raise none. True if it
    /// is safe to sleep.
    pub fn arm(&mut self) -> io::Result<bool> {
        if !self.is_armed {
            // SAFETY: the queue is alive.
            status(unsafe { sys::ibv_req_notify_cq(self.raw(), 0) })?;
            self.is_armed = true;
        }
        Ok(!self.fetch()?)
    }

    /// Takes an event, and acknowledges it at once so that destroying the queue never waits.
    pub fn take_event(&mut self) {
        let (mut queue, mut tag) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the channel is alive and does not block. Its only queue is this one.
        unsafe {
            if sys::ibv_get_cq_event(self.channel.raw.as_ptr(), &mut queue, &mut tag) == 0 {
                sys::ibv_ack_cq_events(queue, 1);
                self.is_armed = false;
            }
        }
    }
}

impl Drop for CompletionQueue {
    fn drop(&mut self) {
        let _postponement = fork::postpone();
        // SAFETY: the queue pair that owns this value has been destroyed.
        unsafe { sys::ibv_destroy_cq(self.raw()) };
    }
}

impl EventChannel {
    fn new(context: &Arc<Context>) -> io::Result<Self> {
        Ok(Self {
            // SAFETY: the context is open.
            raw: created(unsafe { sys::ibv_create_comp_channel(context.raw()) })?,
            _context: context.clone(),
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
        // SAFETY: the queue that owns this value has been destroyed.
        unsafe { sys::ibv_destroy_comp_channel(self.raw.as_ptr()) };
    }
}
