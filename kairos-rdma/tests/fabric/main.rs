//! One conformance suite for the three fabrics.
//!
//! The verbs cases need a device and `KAIROS_TEST_VERBS=1`. `scripts/lab-tests/fabric.sh` gives
//! them both.

/// Makes a test of each case on each of the fabrics that follow.
macro_rules! conformance {
    ($cases:tt on $($module:ident: $fabric:ident),+) => {
        $(mod $module { conformance!(@tests $fabric $cases); })+
    };
    (@tests $fabric:ident [$($case:ident),+ $(,)?]) => {
        $(#[test]
        fn $case() {
            let fabric = kairos_rdma::Fabric::$fabric;
            if fabric != kairos_rdma::Fabric::Verbs || crate::switch::has_verbs(stringify!($case)) {
                super::$case(fabric);
            }
        })+
    };
    ($($case:ident),+ $(,)?) => {
        conformance!([$($case),+] on on_shm: Shm, on_tcp: Tcp, on_verbs: Verbs);
    };
}

mod access;
mod bad_peers;
mod choice;
mod costs;
mod harness;
mod messages;
mod processes;
mod raw;
mod reads;
mod server;
mod store;
mod switch;
