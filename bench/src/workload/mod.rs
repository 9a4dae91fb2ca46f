//! What transactions a benchmark runs. Generating them needs no I/O and no clock.

mod generator;
mod properties;
mod settings;
#[cfg(test)]
mod tests;
mod ycsb;
mod zipf;

pub(crate) use generator::{Generator, Kind, Txn};
pub(crate) use settings::KEY_PREFIX;
pub use settings::{Mix, Workload};
