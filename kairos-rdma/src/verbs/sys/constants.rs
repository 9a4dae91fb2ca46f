//! The values of enums and flags. They are plain numbers, since a newer library has more of them.

constants! {
    IBV_TRANSPORT_IB: i32 = 0;
    IBV_TRANSPORT_IWARP: i32 = 1;
    IBV_TRANSPORT_USNIC: i32 = 2;
    IBV_TRANSPORT_USNIC_UDP: i32 = 3;
    IBV_PORT_INIT: u32 = 2;
    IBV_PORT_ARMED: u32 = 3;
    IBV_PORT_ACTIVE: u32 = 4;
    IBV_LINK_LAYER_ETHERNET: u8 = 2;
    IBV_QPF_GRH_REQUIRED: u8 = 1;
    IBV_GID_TYPE_ROCE_V1: u32 = 1;
    IBV_GID_TYPE_ROCE_V2: u32 = 2;
    IBV_FORK_DISABLED: u32 = 0;

    IBV_EVENT_CQ_ERR: u32 = 0;
    IBV_EVENT_QP_FATAL: u32 = 1;
    IBV_EVENT_QP_REQ_ERR: u32 = 2;
    IBV_EVENT_QP_ACCESS_ERR: u32 = 3;
    IBV_EVENT_DEVICE_FATAL: u32 = 8;
    IBV_EVENT_PORT_ACTIVE: u32 = 9;
    IBV_EVENT_PORT_ERR: u32 = 10;

    IBV_ACCESS_LOCAL_WRITE: u32 = 1 << 0;
    IBV_ACCESS_REMOTE_WRITE: u32 = 1 << 1;
    IBV_ACCESS_REMOTE_READ: u32 = 1 << 2;
    IBV_ACCESS_RELAXED_ORDERING: u32 = 1 << 20;

    IBV_QPT_RC: u32 = 2;
    IBV_QPS_INIT: u32 = 1;
    IBV_QPS_RTR: u32 = 2;
    IBV_QPS_RTS: u32 = 3;
    IBV_QPS_ERR: u32 = 6;

    IBV_QP_STATE: i32 = 1 << 0;
    IBV_QP_ACCESS_FLAGS: i32 = 1 << 3;
    IBV_QP_PKEY_INDEX: i32 = 1 << 4;
    IBV_QP_PORT: i32 = 1 << 5;
    IBV_QP_AV: i32 = 1 << 7;
    IBV_QP_PATH_MTU: i32 = 1 << 8;
    IBV_QP_TIMEOUT: i32 = 1 << 9;
    IBV_QP_RETRY_CNT: i32 = 1 << 10;
    IBV_QP_RNR_RETRY: i32 = 1 << 11;
    IBV_QP_RQ_PSN: i32 = 1 << 12;
    IBV_QP_MAX_QP_RD_ATOMIC: i32 = 1 << 13;
    IBV_QP_MIN_RNR_TIMER: i32 = 1 << 15;
    IBV_QP_SQ_PSN: i32 = 1 << 16;
    IBV_QP_MAX_DEST_RD_ATOMIC: i32 = 1 << 17;
    IBV_QP_DEST_QPN: i32 = 1 << 20;

    IBV_WR_RDMA_WRITE_WITH_IMM: u32 = 1;
    IBV_WR_SEND_WITH_IMM: u32 = 3;
    IBV_WR_RDMA_READ: u32 = 4;
    IBV_SEND_SIGNALED: u32 = 1 << 1;
    IBV_SEND_INLINE: u32 = 1 << 3;

    IBV_WC_SUCCESS: u32 = 0;
    IBV_WC_WR_FLUSH_ERR: u32 = 5;
    IBV_WC_REM_ACCESS_ERR: u32 = 10;
    IBV_WC_RETRY_EXC_ERR: u32 = 12;
    IBV_WC_FATAL_ERR: u32 = 19;
    IBV_WC_RECV_RDMA_WITH_IMM: u32 = 129;
    IBV_WC_WITH_IMM: u32 = 1 << 1;
}
