//! Switches the tests that need an RDMA device on and off.

use std::{
    env,
    io::{self, Write},
};

/// Whether `KAIROS_TEST_VERBS` is 1. If not, says that `case` is skipped.
pub fn has_verbs(case: &str) -> bool {
    let is_set = env::var("KAIROS_TEST_VERBS").is_ok_and(|value| value == "1");
    if !is_set {
        // The test runner would swallow `eprintln!`.
        let line = format!("skipped on verbs, without KAIROS_TEST_VERBS=1: {case}\n");
        io::stderr().write_all(line.as_bytes()).unwrap();
    }
    is_set
}
