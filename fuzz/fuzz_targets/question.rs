//! Runs [`kairos_fuzz::question::TARGET`] under libFuzzer.

#![no_main]

use kairos_fuzz::question::TARGET;

libfuzzer_sys::fuzz_target!(init: TARGET.write_seeds(env!("CARGO_BIN_NAME")), |bytes: &[u8]| {
    (TARGET.run)(bytes);
});
