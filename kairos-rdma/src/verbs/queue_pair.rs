//! A reliable-connected queue pair. It owns its completion queue and the only memory that its work
//! requests can name, so no completion or transfer can outlive it or reach another link.

use std::{
    ffi::CStr,
    io, mem,
    ptr::{self, NonNull},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use rdma_mummy_sys::{
    self as sys, ibv_access_flags as Access, ibv_qp_attr_mask as Mask, ibv_qp_state as State,
    ibv_send_flags as SendFlags, ibv_wc_status as Status, ibv_wr_opcode as Opcode,
};

use super::{
    card::Card,
    completion_queue::CompletionQueue,
    created,
    credits::RECEIVES,
    memory_region::{Buffer, pinning_error},
    protection_domain::ProtectionDomain,
    route::Route,
    status,
};
use crate::{LinkLayer, Result, error::During};

/// The size of a receive, and so of the longest SEND. It is also the largest MTU.
pub(super) const SLOT_BYTES: usize = 4096;
/// The receive slots take the start of the buffer.
pub(super) const SLOTS_BYTES: usize = RECEIVES * SLOT_BYTES;
/// No verb reports a device's inline limit; asking for more than it has just fails.
const INLINE_CHOICES: [u32; 4] = [256, 128, 64, 32];
/// About what hardware pins for an entry of the send queue.
const ENTRY_BYTES: usize = 512;
/// Marks the ids of receives, since a failed completion has no valid opcode.
const RECEIVE: u64 = 1 << 63;
/// 4.096 µs × 2^14 is 67 ms before a packet is sent again.
const ACK_TIMEOUT: u8 = 14;
const RETRIES: u8 = 7;
/// Credits ensure a posted receive, so only a broken peer has none. Seven would mean for ever.
const RNR_RETRIES: u8 = 6;
/// 0.64 ms. Zero would mean 655 ms.
const RNR_TIMER: u8 = 12;
const HOP_LIMIT: u8 = 64;
const DRAIN_MAX: Duration = Duration::from_millis(100);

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
    Failed(Status::Type),
}

pub(super) struct QueuePair {
    raw: NonNull<sys::ibv_qp>,
    pub completions: CompletionQueue,
    pub buffer: Buffer,
    pub domain: Arc<ProtectionDomain>,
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
    /// Makes a queue pair with every receive posted, and `spare_bytes` of buffer after the slots.
    pub fn new(
        domain: Arc<ProtectionDomain>,
        route: &Route,
        grants: Grants,
        depth: usize,
        spare_bytes: usize,
    ) -> Result<Self> {
        let buffer = Buffer::private(&domain, SLOTS_BYTES + spare_bytes)?;
        // A failure completes every request, signalled or not.
        let completions = CompletionQueue::new(&domain.context, depth + RECEIVES)?;
        let (raw, inline_max) =
            with_most_inline(|inline| create(&domain, &completions, depth, inline)).map_err(
                |cause| {
                    let action = format!("create a queue pair on {}", route.device);
                    pinning_error(action, depth * ENTRY_BYTES, cause)
                },
            )?;
        let mut pair = Self {
            raw,
            inline_max: inline_max as usize,
            // SAFETY: all zeros is a valid value of this C struct.
            requests: (0..depth).map(|_| unsafe { mem::zeroed() }).collect(),
            pieces: vec![buffer.piece(0, 0); depth].into(),
            completions,
            buffer,
            domain,
            batched: 0,
            receives_posted: 0,
            receives_finished: 0,
        };
        let mask = Mask::IBV_QP_PKEY_INDEX | Mask::IBV_QP_PORT | Mask::IBV_QP_ACCESS_FLAGS;
        pair.enter(State::IBV_QPS_INIT, mask, |attributes| {
            attributes.port_num = route.port;
            attributes.qp_access_flags = (u32::from(grants.read)
                * Access::IBV_ACCESS_REMOTE_READ.0)
                | (u32::from(grants.write) * Access::IBV_ACCESS_REMOTE_WRITE.0);
        })
        .and_then(|()| pair.post_receives())
        .during(&format!("prepare a queue pair on {route}"))?;
        Ok(pair)
    }

    pub fn number(&self) -> u32 {
        // SAFETY: the queue pair is alive.
        unsafe { self.raw.as_ref().qp_num }
    }

    pub fn connect(&mut self, route: &Route, ours: &Card, theirs: &Card) -> Result<()> {
        let reads_max = ours.reads_max.min(theirs.reads_max);
        let mask = Mask::IBV_QP_AV
            | Mask::IBV_QP_PATH_MTU
            | Mask::IBV_QP_DEST_QPN
            | Mask::IBV_QP_RQ_PSN
            | Mask::IBV_QP_MAX_DEST_RD_ATOMIC
            | Mask::IBV_QP_MIN_RNR_TIMER;
        self.enter(State::IBV_QPS_RTR, mask, |attributes| {
            attributes.path_mtu = (ours.path_mtu(theirs) / 128).ilog2();
            attributes.dest_qp_num = theirs.queue_pair;
            attributes.rq_psn = theirs.first_packet;
            attributes.max_dest_rd_atomic = reads_max;
            attributes.min_rnr_timer = RNR_TIMER;
            let path = &mut attributes.ah_attr;
            path.port_num = route.port;
            path.dlid = theirs.lid;
            if route.link_layer == LinkLayer::Ethernet {
                path.is_global = 1;
                path.grh.dgid.raw = theirs.gid.octets();
                path.grh.sgid_index = route.gid_index;
                path.grh.hop_limit = HOP_LIMIT;
            }
        })
        .during(&format!("find a path from {route} to {theirs}"))?;
        let mask = Mask::IBV_QP_TIMEOUT
            | Mask::IBV_QP_RETRY_CNT
            | Mask::IBV_QP_RNR_RETRY
            | Mask::IBV_QP_SQ_PSN
            | Mask::IBV_QP_MAX_QP_RD_ATOMIC;
        self.enter(State::IBV_QPS_RTS, mask, |attributes| {
            attributes.timeout = ACK_TIMEOUT;
            attributes.retry_cnt = RETRIES;
            attributes.rnr_retry = RNR_RETRIES;
            attributes.sq_psn = ours.first_packet;
            attributes.max_rd_atomic = reads_max;
        })
        .during(&format!("make a queue pair on {route} ready to send"))
    }

    fn enter(
        &mut self,
        state: State::Type,
        mask: Mask,
        fill: impl FnOnce(&mut sys::ibv_qp_attr),
    ) -> io::Result<()> {
        // SAFETY: all zeros is a valid value of this C struct.
        let mut attributes: sys::ibv_qp_attr = unsafe { mem::zeroed() };
        attributes.qp_state = state;
        fill(&mut attributes);
        let mask = (mask | Mask::IBV_QP_STATE).0 as _;
        // SAFETY: the queue pair is alive.
        status(unsafe { sys::ibv_modify_qp(self.raw.as_ptr(), &mut attributes, mask) })
    }

    /// Adds a request on a range of the buffer to the next [`Self::post`].
    #[inline]
    pub fn push(&mut self, id: u64, operation: Operation, offset: usize, len: usize) {
        self.pieces[self.batched] = self.buffer.piece(offset, len);
        let request = &mut self.requests[self.batched];
        self.batched += 1;
        let (opcode, immediate, remote_addr, rkey) = match operation {
            Operation::Send { immediate } => (Opcode::IBV_WR_SEND_WITH_IMM, immediate, 0, 0),
            Operation::Write {
                immediate,
                address,
                rkey,
            } => (Opcode::IBV_WR_RDMA_WRITE_WITH_IMM, immediate, address, rkey),
            Operation::Read { address, rkey } => (Opcode::IBV_WR_RDMA_READ, 0, address, rkey),
        };
        let is_inline = opcode != Opcode::IBV_WR_RDMA_READ && (1..=self.inline_max).contains(&len);
        request.wr_id = id;
        request.opcode = opcode;
        // Some devices take a piece of length zero for 2 GiB.
        request.num_sge = (len > 0).into();
        request.send_flags = u32::from(is_inline) * SendFlags::IBV_SEND_INLINE.0;
        request.imm_data_invalidated_rkey_union.imm_data = immediate.to_be();
        request.wr.rdma = sys::rdma_t { remote_addr, rkey };
    }

    /// Asks for a completion of the request that was pushed last.
    #[inline]
    pub fn signal_last(&mut self) {
        self.requests[self.batched - 1].send_flags |= SendFlags::IBV_SEND_SIGNALED.0;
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

    /// The next of the completions that were [fetched](CompletionQueue::fetch).
    #[inline]
    pub fn pop(&mut self) -> Option<Completion> {
        let found = self.completions.pop()?;
        let is_receive = found.wr_id & RECEIVE != 0;
        self.receives_finished += u64::from(is_receive);
        // SAFETY: every variant of the union is a plain number.
        let immediate = u32::from_be(unsafe { found.imm_data_invalidated_rkey_union.imm_data });
        let len = found.byte_len as usize;
        Some(if found.status != Status::IBV_WC_SUCCESS {
            Completion::Failed(found.status)
        } else if !is_receive {
            Completion::Finished(found.wr_id)
        } else if found.wc_flags & sys::ibv_wc_flags::IBV_WC_WITH_IMM.0 == 0 {
            Completion::Foreign
        } else if found.opcode == sys::ibv_wc_opcode::IBV_WC_RECV_RDMA_WITH_IMM {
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

impl Drop for QueuePair {
    /// Stops the device, lets it flush its work, and only then frees.
    fn drop(&mut self) {
        let deadline = Instant::now() + DRAIN_MAX;
        if self.enter(State::IBV_QPS_ERR, Mask(0), |_| {}).is_ok() {
            while self.receives_finished < self.receives_posted && Instant::now() < deadline {
                match self.completions.fetch() {
                    Ok(true) => while self.pop().is_some() {},
                    Ok(false) => thread::sleep(Duration::from_micros(50)),
                    Err(_) => break,
                }
            }
        }
        // SAFETY: this value owns the queue pair. Its fields are dropped after this.
        unsafe { sys::ibv_destroy_qp(self.raw.as_ptr()) };
    }
}

#[inline]
fn slot(id: u64) -> usize {
    (id % RECEIVES as u64) as usize * SLOT_BYTES
}

fn create(
    domain: &ProtectionDomain,
    completions: &CompletionQueue,
    depth: usize,
    inline: u32,
) -> io::Result<NonNull<sys::ibv_qp>> {
    let mut attributes = sys::ibv_qp_init_attr {
        qp_context: ptr::null_mut(),
        send_cq: completions.raw(),
        recv_cq: completions.raw(),
        srq: ptr::null_mut(),
        cap: sys::ibv_qp_cap {
            max_send_wr: depth as u32,
            max_recv_wr: RECEIVES as u32,
            max_send_sge: 1,
            max_recv_sge: 1,
            max_inline_data: inline,
        },
        qp_type: sys::ibv_qp_type::IBV_QPT_RC,
        sq_sig_all: 0,
    };
    // SAFETY: the domain and the completion queue are alive, and the caller keeps them so.
    created(unsafe { sys::ibv_create_qp(domain.raw(), &mut attributes) })
}

fn with_most_inline<T>(create: impl Fn(u32) -> io::Result<T>) -> io::Result<(T, u32)> {
    let attempt = |inline| Ok((create(inline)?, inline));
    let mut attempts = INLINE_CHOICES.into_iter().map(attempt);
    attempts.find(Result::is_ok).unwrap_or_else(|| attempt(0))
}

/// Says what a failed completion means.
pub(super) fn explain(status: Status::Type) -> String {
    match status {
        Status::IBV_WC_RETRY_EXC_ERR => "the other end's device stopped answering".into(),
        Status::IBV_WC_REM_ACCESS_ERR => "the other end denied access to its memory".into(),
        Status::IBV_WC_WR_FLUSH_ERR => "the device stopped the queue pair".into(),
        // SAFETY: the library is loaded, and has a static string for any number.
        _ => unsafe { CStr::from_ptr(sys::ibv_wc_status_str(status)) }
            .to_string_lossy()
            .into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inline_size_shrinks_to_what_the_device_takes() {
        for (limit, chosen) in [(1000, 256), (100, 64), (0, 0)] {
            let create = |inline| status(if inline <= limit { 0 } else { libc::EINVAL });
            assert_eq!(with_most_inline(create).unwrap().1, chosen);
        }
        let error = with_most_inline(|_| status(libc::ENOMEM)).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::ENOMEM));
    }
}
