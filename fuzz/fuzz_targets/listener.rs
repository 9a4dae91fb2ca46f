//! Runs [`kairos_fuzz::setup::LISTENER`] under libFuzzer.

#![no_main]

use kairos_fuzz::setup::LISTENER;

libfuzzer_sys::fuzz_target!(init: LISTENER.write_seeds(env!("CARGO_BIN_NAME")), |bytes: &[u8]| {
    (LISTENER.run)(bytes);
});
