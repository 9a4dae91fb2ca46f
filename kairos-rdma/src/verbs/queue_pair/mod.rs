//! A reliable-connected queue pair. It owns the only memory that its work requests can name, so
//! no transfer can outlive it or reach another link.

mod lifecycle;

use std::{
    ffi::CStr,
    io, mem,
    ptr::{self, NonNull},
    sync::Arc,
};

use super::{
    credits::RECEIVES, errno::status, memory_region::Buffer, protection_domain::ProtectionDomain,
    sorter::Completions, sys,
};

/// The size of a receive, and so of the longest SEND. It is also the largest MTU.
pub(super) const SLOT_BYTES: usize = 4096;
/// The receive slots take the start of the buffer.
pub(super) const SLOTS_BYTES: usize = RECEIVES * SLOT_BYTES;
/// Marks the ids of receives, since a failed completion has no valid opcode.
const RECEIVE: u64 = 1 << 63;

/// What the other end may do to memory in this end's protection domain.
#[derive(Clone, Copy)]
pub(super) struct Grants {
    pub read: bool,
    pub write: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Send {
        immediate: u32,
    },
    Write {
        immediate: u32,
        address: u64,
        rkey: u32,
    },
    Read {
        address: u64,
        rkey: u32,
    },
}

pub(super) enum Completion {
    /// The work request with this id has finished, and so have all before it.
    Finished(u64),
    /// A SEND has filled `len` bytes at `offset` of the buffer.
    Sent {
        immediate: u32,
        offset: usize,
        len: usize,
    },
    /// All `len` bytes of a WRITE are in place.
    Written {
        immediate: u32,
        len: usize,
    },
    /// The peer used a receive in a way that Kairos never does.
    Foreign,
    Failed(u32),
}

pub(super) struct QueuePair {
    raw: NonNull<sys::ibv_qp>,
    pub completions: Completions,
    pub buffer: Buffer,
    pub domain: Arc<ProtectionDomain>,
    pub port: u8,
    inline_max: usize,
    requests: Box<[sys::ibv_send_wr]>,
    pieces: Box<[sys::ibv_sge]>,
    batched: usize,
    /// Slots are posted, and so filled, in rotation.
    receives_posted: u64,
    receives_finished: u64,
}

// SAFETY: libibverbs is thread-safe, and the pointers in `requests` are set just before each use.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// Adds a request on a range of the buffer to the next [`Self::post`].
    ///
    /// The range is never empty: Broadcom's devices have refused a request with no piece, and
    /// others take a piece of length zero for 2 GiB.
    #[inline]
    pub fn push(&mut self, id: u64, operation: Operation, offset: usize, len: usize) {
        debug_assert!(len > 0, "a work request is empty");
        self.pieces[self.batched] = self.buffer.piece(offset, len);
        let request = &mut self.requests[self.batched];
        self.batched += 1;
        let (opcode, immediate, remote_addr, rkey) = match operation {
            Operation::Send { immediate } => (sys::IBV_WR_SEND_WITH_IMM, immediate, 0, 0),
            Operation::Write {
                immediate,
                address,
                rkey,
            } => (sys::IBV_WR_RDMA_WRITE_WITH_IMM, immediate, address, rkey),
            Operation::Read { address, rkey } => (sys::IBV_WR_RDMA_READ, 0, address, rkey),
        };
        let is_inline = opcode != sys::IBV_WR_RDMA_READ && len <= self.inline_max;
        request.wr_id = id;
        request.opcode = opcode;
        request.num_sge = 1;
        request.send_flags = u32::from(is_inline) * sys::IBV_SEND_INLINE;
        request.imm_data = immediate.to_be();
        (request.remote_addr, request.rkey) = (remote_addr, rkey);
    }

    /// Asks for a completion of the request that was pushed last.
    #[inline]
    pub fn signal_last(&mut self) {
        self.requests[self.batched - 1].send_flags |= sys::IBV_SEND_SIGNALED;
    }

    /// Posts what was pushed, with one doorbell. False if there was nothing.
    #[inline]
    pub fn post(&mut self) -> io::Result<bool> {
        let count = mem::take(&mut self.batched);
        let mut first = ptr::null_mut();
        for (request, piece) in self.requests[..count]
            .iter_mut()
            .zip(&mut self.pieces)
            .rev()
        {
            (request.sg_list, request.next) = (piece, first);
            first = request;
        }
        if count > 0 {
            // SAFETY: the chain is valid during the call, and names only the buffer, which
            // outlives the queue pair.
            status(unsafe { sys::ibv_post_send(self.raw.as_ptr(), first, &mut ptr::null_mut()) })?;
        }
        Ok(count > 0)
    }

    /// Posts again the slots of all the receives that [`Self::pop`] has returned.
    pub fn post_receives(&mut self) -> io::Result<()> {
        let ids = self.receives_posted..self.receives_finished + RECEIVES as u64;
        let count = (ids.end - ids.start) as usize;
        if count == 0 {
            return Ok(());
        }
        let mut chain = [mem::MaybeUninit::<(sys::ibv_recv_wr, sys::ibv_sge)>::uninit(); RECEIVES];
        let mut first = ptr::null_mut();
        for (id, entry) in ids.clone().rev().zip(&mut chain) {
            let request = sys::ibv_recv_wr {
                wr_id: RECEIVE | id,
                next: first,
                sg_list: ptr::null_mut(),
                num_sge: 1,
            };
            let (request, piece) = entry.write((request, self.buffer.piece(slot(id), SLOT_BYTES)));
            request.sg_list = piece;
            first = request;
        }
        // SAFETY: the chain is valid during the call, and names only the buffer, which outlives
        // the queue pair.
        status(unsafe { sys::ibv_post_recv(self.raw.as_ptr(), first, &mut ptr::null_mut()) })?;
        self.receives_posted = ids.end;
        Ok(())
    }

    /// The next of the completions that have arrived.
    #[inline]
    pub fn pop(&mut self) -> Option<Completion> {
        let found = self.completions.arrived.pop_front()?.0;
        let is_receive = found.wr_id & RECEIVE != 0;
        self.receives_finished += u64::from(is_receive);
        let immediate = u32::from_be(found.imm_data);
        let len = found.byte_len as usize;
        Some(if found.status != sys::IBV_WC_SUCCESS {
            Completion::Failed(found.status)
        } else if !is_receive {
            Completion::Finished(found.wr_id)
        } else if found.wc_flags & sys::IBV_WC_WITH_IMM == 0 {
            Completion::Foreign
        } else if found.opcode == sys::IBV_WC_RECV_RDMA_WITH_IMM {
            Completion::Written { immediate, len }
        } else if len <= SLOT_BYTES {
            let offset = slot(found.wr_id & !RECEIVE);
            Completion::Sent {
                immediate,
                offset,
                len,
            }
        } else {
            Completion::Foreign
        })
    }
}

#[inline]
fn slot(id: u64) -> usize {
    (id % RECEIVES as u64) as usize * SLOT_BYTES
}

/// Says what a failed completion means.
pub(super) fn explain(status: u32) -> String {
    match status {
        sys::IBV_WC_RETRY_EXC_ERR => "the other end's device stopped answering".into(),
        sys::IBV_WC_REM_ACCESS_ERR => "the other end denied access to its memory".into(),
        sys::IBV_WC_WR_FLUSH_ERR => "the device stopped the queue pair".into(),
        // SAFETY: the library is loaded, and has a static string for any number.
        _ => unsafe { CStr::from_ptr(sys::ibv_wc_status_str(status)) }
            .to_string_lossy()
            .into_owned(),
    }
}
