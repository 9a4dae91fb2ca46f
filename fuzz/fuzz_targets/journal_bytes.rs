//! Runs [`kairos_fuzz::journal::BYTES`] under libFuzzer.

#![no_main]

use kairos_fuzz::journal::BYTES;

libfuzzer_sys::fuzz_target!(init: BYTES.write_seeds(env!("CARGO_BIN_NAME")), |bytes: &[u8]| {
    (BYTES.run)(bytes);
});
