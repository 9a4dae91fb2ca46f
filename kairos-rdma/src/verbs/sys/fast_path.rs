//! The verbs that the library does not export: they go straight to the provider, by the table in
//! the resource's context.

use super::structs::{ibv_cq, ibv_qp, ibv_recv_wr, ibv_send_wr, ibv_wc};

#[inline]
pub unsafe fn ibv_poll_cq(queue: *mut ibv_cq, room: i32, found: *mut ibv_wc) -> i32 {
    // SAFETY: the caller keeps to the verb's manual, so the queue and its context are alive.
    unsafe { ((*(*queue).context).ops.poll_cq)(queue, room, found) }
}

#[inline]
pub unsafe fn ibv_req_notify_cq(queue: *mut ibv_cq, solicited_only: i32) -> i32 {
    // SAFETY: as above.
    unsafe { ((*(*queue).context).ops.req_notify_cq)(queue, solicited_only) }
}

#[inline]
pub unsafe fn ibv_post_send(
    pair: *mut ibv_qp,
    first: *mut ibv_send_wr,
    refused: *mut *mut ibv_send_wr,
) -> i32 {
    // SAFETY: the caller keeps to the verb's manual, so the queue pair and its context are alive.
    unsafe { ((*(*pair).context).ops.post_send)(pair, first, refused) }
}

#[inline]
pub unsafe fn ibv_post_recv(
    pair: *mut ibv_qp,
    first: *mut ibv_recv_wr,
    refused: *mut *mut ibv_recv_wr,
) -> i32 {
    // SAFETY: as above.
    unsafe { ((*(*pair).context).ops.post_recv)(pair, first, refused) }
}
