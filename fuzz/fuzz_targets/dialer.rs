//! Runs [`kairos_fuzz::setup::DIALER`] under libFuzzer.

#![no_main]

use kairos_fuzz::setup::DIALER;

libfuzzer_sys::fuzz_target!(init: DIALER.write_seeds(env!("CARGO_BIN_NAME")), |bytes: &[u8]| {
    (DIALER.run)(bytes);
});
