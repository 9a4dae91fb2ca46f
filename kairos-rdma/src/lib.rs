//! One fabric interface over RDMA verbs, shared memory and TCP.
