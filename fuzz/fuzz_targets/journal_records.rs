//! Runs [`kairos_fuzz::journal::RECORDS`] under libFuzzer.

#![no_main]

use kairos_fuzz::journal::RECORDS;

libfuzzer_sys::fuzz_target!(init: RECORDS.write_seeds(env!("CARGO_BIN_NAME")), |bytes: &[u8]| {
    (RECORDS.run)(bytes);
});
