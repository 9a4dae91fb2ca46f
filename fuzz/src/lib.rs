//! The bodies of the fuzz targets, which `scripts/fuzz.sh` runs.
//!
//! Seeds are recorded from the real code wherever it can produce them, so they follow its formats.

#![forbid(unsafe_code)]

pub mod cluster;
mod input;
pub mod journal;
mod network;
pub mod ptp4l;
pub mod question;
pub mod setup;
mod transaction;
pub mod wire;

use std::fs;
use std::path::Path;

/// One thing to fuzz.
pub struct Target {
    /// Feeds it an input, and returns whether that got past all of its checks.
    pub run: fn(&[u8]) -> bool,
    /// Makes inputs that get past them, for the fuzzer to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// Puts the seeds in the corpus that cargo-fuzz gives to the target of this name.
    pub fn write_seeds(&self, name: &str) {
        let corpus = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus")).join(name);
        fs::create_dir_all(&corpus).expect("the corpus is writable");
        for (number, seed) in (self.seeds)().iter().enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus is writable");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A target whose seeds are refused at the door would run clean and find nothing.
    #[test]
    fn every_target_accepts_its_seeds_and_not_an_empty_input() {
        for (name, target) in [
            ("cluster", cluster::TARGET),
            ("dialer", setup::DIALER),
            ("journal_bytes", journal::BYTES),
            ("journal_records", journal::RECORDS),
            ("listener", setup::LISTENER),
            ("ptp4l", ptp4l::TARGET),
            ("question", question::TARGET),
            ("wire", wire::TARGET),
        ] {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{name} has no seeds");
            for (number, seed) in seeds.iter().enumerate() {
                assert!((target.run)(seed), "{name} refuses its seed {number}");
            }
            assert!(!(target.run)(&[]), "{name} accepts an empty input");
        }
    }
}
