//! Makes a queue pair, takes it through its states to a connection, and destroys it.

use std::{
    io,
    ptr::NonNull,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use super::{Grants, QueuePair, SLOTS_BYTES};
use crate::{
    LinkLayer, Result,
    error::During,
    fork,
    verbs::{
        card::Card,
        credits::RECEIVES,
        errno::{created, status},
        memory_region::{Buffer, pinning_error},
        protection_domain::ProtectionDomain,
        route::Route,
        shared_queue::SharedQueue,
        sorter::Completions,
        sys,
    },
};

/// No verb reports a device's inline limit; asking for more than it has just fails.
const INLINE_CHOICES: [u32; 4] = [256, 128, 64, 32];
/// About what hardware pins for an entry of the send queue.
const ENTRY_BYTES: usize = 512;
/// 4.096 µs × 2^14 is 67 ms before a packet is sent again.
const ACK_TIMEOUT: u8 = 14;
const RETRIES: u8 = 7;
/// Credits ensure a posted receive, so only a broken peer has none. Seven would mean for ever.
const RNR_RETRIES: u8 = 6;
/// 0.64 ms. Zero would mean 655 ms.
const RNR_TIMER: u8 = 12;
const HOP_LIMIT: u8 = 64;
const DRAIN_MAX: Duration = Duration::from_millis(100);

impl QueuePair {
    /// Makes a queue pair with every receive posted, and `spare_bytes` of buffer after the slots.
    pub fn new(
        domain: Arc<ProtectionDomain>,
        shared: &SharedQueue,
        route: &Route,
        grants: Grants,
        depth: usize,
        spare_bytes: usize,
    ) -> Result<Self> {
        let buffer = Buffer::private(&domain, SLOTS_BYTES + spare_bytes)?;
        // A failure completes every request, signalled or not.
        let completions = shared.reserve(&domain.context, depth + RECEIVES)?;
        let (raw, inline_max) =
            with_most_inline(|inline| create(&domain, &completions, depth, inline)).map_err(
                |cause| {
                    let action = format!("create a queue pair on {}", route.device);
                    pinning_error(action, depth * ENTRY_BYTES, cause)
                },
            )?;
        let mut pair = Self {
            raw,
            port: route.port,
            inline_max: inline_max as usize,
            requests: vec![Default::default(); depth].into(),
            pieces: vec![Default::default(); depth].into(),
            completions,
            buffer,
            domain,
            batched: 0,
            receives_posted: 0,
            receives_finished: 0,
        };
        let number = pair.number();
        pair.completions.join(number);
        let mask = sys::IBV_QP_PKEY_INDEX | sys::IBV_QP_PORT | sys::IBV_QP_ACCESS_FLAGS;
        pair.enter(sys::IBV_QPS_INIT, mask, |attributes| {
            attributes.port_num = route.port;
            attributes.pkey_index = route.partition.map_or(0, |partition| partition.index);
            attributes.qp_access_flags = (u32::from(grants.read) * sys::IBV_ACCESS_REMOTE_READ)
                | (u32::from(grants.write) * sys::IBV_ACCESS_REMOTE_WRITE);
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
        let mask = sys::IBV_QP_AV
            | sys::IBV_QP_PATH_MTU
            | sys::IBV_QP_DEST_QPN
            | sys::IBV_QP_RQ_PSN
            | sys::IBV_QP_MAX_DEST_RD_ATOMIC
            | sys::IBV_QP_MIN_RNR_TIMER;
        self.enter(sys::IBV_QPS_RTR, mask, |attributes| {
            attributes.path_mtu = (ours.path_mtu(theirs) / 128).ilog2();
            attributes.dest_qp_num = theirs.queue_pair;
            attributes.rq_psn = theirs.first_packet;
            attributes.max_dest_rd_atomic = reads_max;
            attributes.min_rnr_timer = RNR_TIMER;
            attributes.ah_attr = path(route, theirs);
        })
        .during(&format!("find a path from {route} to {theirs}"))?;
        let mask = sys::IBV_QP_TIMEOUT
            | sys::IBV_QP_RETRY_CNT
            | sys::IBV_QP_RNR_RETRY
            | sys::IBV_QP_SQ_PSN
            | sys::IBV_QP_MAX_QP_RD_ATOMIC;
        self.enter(sys::IBV_QPS_RTS, mask, |attributes| {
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
        state: u32,
        mask: i32,
        fill: impl FnOnce(&mut sys::ibv_qp_attr),
    ) -> io::Result<()> {
        let mut attributes = sys::ibv_qp_attr {
            qp_state: state,
            ..Default::default()
        };
        fill(&mut attributes);
        let mask = mask | sys::IBV_QP_STATE;
        // SAFETY: the queue pair is alive.
        status(unsafe { sys::ibv_modify_qp(self.raw.as_ptr(), &mut attributes, mask) })
    }
}

impl Drop for QueuePair {
    /// Stops the device, lets it flush its work, and only then frees.
    fn drop(&mut self) {
        let deadline = Instant::now() + DRAIN_MAX;
        if self.enter(sys::IBV_QPS_ERR, 0, |_| {}).is_ok() {
            while self.receives_finished < self.receives_posted && Instant::now() < deadline {
                match self.completions.fetch() {
                    true => while self.pop().is_some() {},
                    false => thread::sleep(Duration::from_micros(50)),
                }
            }
        }
        self.completions.leave();
        let _postponement = fork::postpone();
        // SAFETY: this value owns the queue pair. Its fields are dropped after this.
        unsafe { sys::ibv_destroy_qp(self.raw.as_ptr()) };
    }
}

fn path(route: &Route, theirs: &Card) -> sys::ibv_ah_attr {
    let mut path = sys::ibv_ah_attr {
        port_num: route.port,
        dlid: theirs.lid,
        sl: route.service_level,
        ..Default::default()
    };
    if route.link_layer == LinkLayer::Ethernet || route.needs_grh || theirs.needs_grh {
        path.is_global = 1;
        path.grh.dgid = theirs.gid.octets();
        path.grh.sgid_index = route.gid_index;
        path.grh.hop_limit = HOP_LIMIT;
        path.grh.traffic_class = route.traffic_class;
    }
    path
}

fn create(
    domain: &ProtectionDomain,
    completions: &Completions,
    depth: usize,
    inline: u32,
) -> io::Result<NonNull<sys::ibv_qp>> {
    let mut attributes = sys::ibv_qp_init_attr {
        send_cq: completions.sorter.queue().raw(),
        recv_cq: completions.sorter.queue().raw(),
        cap: sys::ibv_qp_cap {
            max_send_wr: depth as u32,
            max_recv_wr: RECEIVES as u32,
            max_send_sge: 1,
            max_recv_sge: 1,
            max_inline_data: inline,
        },
        qp_type: sys::IBV_QPT_RC,
        ..Default::default()
    };
    let _postponement = fork::postpone();
    // SAFETY: the domain and the completion queue are alive, and the caller keeps them so.
    created(unsafe { sys::ibv_create_qp(domain.raw(), &mut attributes) })
}

fn with_most_inline<T>(create: impl Fn(u32) -> io::Result<T>) -> io::Result<(T, u32)> {
    let attempt = |inline| Ok((create(inline)?, inline));
    let mut attempts = INLINE_CHOICES.into_iter().map(attempt);
    attempts.find(Result::is_ok).unwrap_or_else(|| attempt(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_a_global_header_on_roce_or_if_either_port_needs_one() {
        use LinkLayer::{Ethernet, InfiniBand};
        for (link_layer, we_need, they_need, is_global) in [
            (Ethernet, false, false, 1),
            (InfiniBand, false, false, 0),
            (InfiniBand, true, false, 1),
            (InfiniBand, false, true, 1),
        ] {
            let route = Route {
                needs_grh: we_need,
                ..Route::example(link_layer)
            };
            let theirs = Card {
                link_layer,
                lid: 8,
                gid: "fe80::2".parse().unwrap(),
                mtu: 1024,
                queue_pair: 17,
                first_packet: 0,
                reads_max: 1,
                needs_grh: they_need,
                log_ring: None,
            };
            let path = path(&route, &theirs);
            assert_eq!((path.is_global, path.dlid, path.sl), (is_global, 8, 3));
            if is_global == 1 {
                assert_eq!(path.grh.dgid, theirs.gid.octets());
                assert_eq!((path.grh.sgid_index, path.grh.traffic_class), (2, 104));
            }
        }
    }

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
