//! One conformance suite for the three fabrics.
//!
//! The verbs cases need a device and `KAIROS_TEST_VERBS=1`. `scripts/lab-tests/fabric.sh` gives
//! them both.

use std::{
    env,
    io::{self, Write},
};

/// Makes a test of each case on each of the fabrics that follow.
macro_rules! conformance {
    ($cases:tt on $($module:ident: $fabric:ident),+) => {
        $(mod $module { conformance!(@tests $fabric $cases); })+
    };
    (@tests $fabric:ident [$($case:ident),+ $(,)?]) => {
        $(#[test]
        fn $case() {
            let fabric = kairos_rdma::Fabric::$fabric;
            if fabric != kairos_rdma::Fabric::Verbs || crate::has_verbs("1", stringify!($case)) {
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

/// Whether `KAIROS_TEST_VERBS` is `wanted`. If not, says that `case` is skipped.
fn has_verbs(wanted: &str, case: &str) -> bool {
    let is_set = env::var("KAIROS_TEST_VERBS").is_ok_and(|value| value == wanted);
    if !is_set {
        // The test runner would swallow `eprintln!`.
        let line = format!("skipped on verbs, without KAIROS_TEST_VERBS={wanted}: {case}\n");
        io::stderr().write_all(line.as_bytes()).unwrap();
    }
    is_set
}
