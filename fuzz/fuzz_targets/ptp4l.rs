//! Runs [`kairos_fuzz::ptp4l::TARGET`] under libFuzzer.

#![no_main]

use kairos_fuzz::ptp4l::TARGET;

libfuzzer_sys::fuzz_target!(init: TARGET.write_seeds(env!("CARGO_BIN_NAME")), |bytes: &[u8]| {
    (TARGET.run)(bytes);
});
