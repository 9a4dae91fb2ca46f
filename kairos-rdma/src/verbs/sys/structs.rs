//! The layouts of the library's structs.

use std::ffi::c_char;

structs! {
    prefix ibv_device {
        _ops: [usize; 2],
        _node_type: i32,
        transport_type: i32,
        name: [c_char; 64],
        dev_name: [c_char; 64],
        dev_path: [c_char; 256],
        ibdev_path: [c_char; 256],
    }

    prefix ibv_context {
        device: *mut ibv_device,
        ops: ibv_context_ops,
        cmd_fd: i32,
        async_fd: i32,
        num_comp_vectors: i32,
    }

    /// The provider's functions. libibverbs fills every entry, if only with one that fails.
    prefix ibv_context_ops {
        _before_polling: [usize; 11],
        poll_cq: unsafe extern "C" fn(*mut ibv_cq, i32, *mut ibv_wc) -> i32,
        req_notify_cq: unsafe extern "C" fn(*mut ibv_cq, i32) -> i32,
        _before_posting: [usize; 12],
        post_send: unsafe extern "C" fn(*mut ibv_qp, *mut ibv_send_wr, *mut *mut ibv_send_wr) -> i32,
        post_recv: unsafe extern "C" fn(*mut ibv_qp, *mut ibv_recv_wr, *mut *mut ibv_recv_wr) -> i32,
        _rest: [usize; 5],
    }

    whole ibv_device_attr {
        _identity: [u64; 12],
        _queue_limits: [u32; 12],
        max_qp_rd_atom: i32,
        _other_read_limits: [i32; 2],
        max_qp_init_rd_atom: i32,
        _other_limits: [i32; 16],
        _max_pkeys_and_ack_delay: [u8; 3],
        phys_port_cnt: u8,
    }

    /// The header's struct grows. The exported `ibv_query_port` writes only these first 48 bytes.
    #[derive(Default)]
    prefix ibv_port_attr {
        state: u32,
        _max_mtu: u32,
        active_mtu: u32,
        gid_tbl_len: i32,
        _capabilities_and_counters: [u16; 9],
        lid: u16,
        _subnet_and_speed: [u8; 10],
        link_layer: u8,
        flags: u8,
    }

    /// The header's incomplete name for the part of [`ibv_port_attr`] that is declared here.
    opaque _compat_ibv_port_attr {
        _incomplete: [u8; 0],
    }

    whole ibv_gid_entry {
        _alignment: [u64; 0],
        gid as "gid.raw": [u8; 16],
        _index_and_port: [u32; 2],
        gid_type: u32,
        ndev_ifindex: u32,
    }

    whole ibv_async_event {
        _alignment: [usize; 0],
        port_num as "element.port_num": i32,
        _rest_of_element: [u8; size_of::<usize>() - 4],
        event_type: u32,
    }

    opaque ibv_pd {
        _unused: [u8; 0],
    }

    prefix ibv_mr {
        _owners_and_range: [usize; 4],
        _handle: u32,
        lkey: u32,
        rkey: u32,
    }

    prefix ibv_comp_channel {
        _context: usize,
        fd: i32,
    }

    prefix ibv_cq {
        context: *mut ibv_context,
    }

    whole ibv_wc {
        wr_id: u64,
        status: u32,
        opcode: u32,
        _vendor_err: u32,
        byte_len: u32,
        imm_data: u32,
        qp_num: u32,
        _src_qp: u32,
        wc_flags: u32,
        _source: [u16; 3],
    }

    prefix ibv_qp {
        context: *mut ibv_context,
        _resources: [usize; 5],
        _handle: u32,
        qp_num: u32,
    }

    whole ibv_qp_cap {
        max_send_wr: u32,
        max_recv_wr: u32,
        max_send_sge: u32,
        max_recv_sge: u32,
        max_inline_data: u32,
    }

    whole ibv_qp_init_attr {
        _qp_context: usize,
        send_cq: *mut ibv_cq,
        recv_cq: *mut ibv_cq,
        _srq: usize,
        cap: ibv_qp_cap,
        qp_type: u32,
        _sq_sig_all: i32,
    }

    whole ibv_global_route {
        _alignment: [u64; 0],
        dgid as "dgid.raw": [u8; 16],
        _flow_label: u32,
        sgid_index: u8,
        hop_limit: u8,
        traffic_class: u8,
    }

    whole ibv_ah_attr {
        grh: ibv_global_route,
        dlid: u16,
        sl: u8,
        _path_bits_and_rate: [u8; 2],
        is_global: u8,
        port_num: u8,
    }

    whole ibv_qp_attr {
        qp_state: u32,
        _cur_qp_state: u32,
        path_mtu: u32,
        _migration_and_qkey: [u32; 2],
        rq_psn: u32,
        sq_psn: u32,
        dest_qp_num: u32,
        qp_access_flags: u32,
        _cap: ibv_qp_cap,
        ah_attr: ibv_ah_attr,
        _alt_ah_attr: ibv_ah_attr,
        pkey_index: u16,
        _alt_pkey_and_draining: [u8; 4],
        max_rd_atomic: u8,
        max_dest_rd_atomic: u8,
        min_rnr_timer: u8,
        port_num: u8,
        timeout: u8,
        retry_cnt: u8,
        rnr_retry: u8,
        _alt_port_and_timeout: [u8; 2],
        _rate_limit: u32,
    }

    whole ibv_sge {
        addr: u64,
        length: u32,
        lkey: u32,
    }

    whole ibv_send_wr {
        wr_id: u64,
        next: *mut ibv_send_wr,
        sg_list: *mut ibv_sge,
        num_sge: i32,
        opcode: u32,
        send_flags: u32,
        imm_data: u32,
        remote_addr as "wr.rdma.remote_addr": u64,
        rkey as "wr.rdma.rkey": u32,
        _other_operations: [u64; 9],
    }

    whole ibv_recv_wr {
        wr_id: u64,
        next: *mut ibv_recv_wr,
        sg_list: *mut ibv_sge,
        num_sge: i32,
    }
}
