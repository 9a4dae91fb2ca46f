//! Workloads and experiments for Kairos.
//!
//! A [`workload::Workload`] describes the keys and the transactions. To run it, start or attach a
//! [`Testbed`], load it, and call [`ycsb::run`] as often as needed.

#![forbid(unsafe_code)]

mod arrivals;
mod caching;
pub mod compare;
pub mod contention;
mod control;
mod error;
pub mod experiment;
mod host;
mod idle;
mod lanes;
mod latencies;
pub mod latency;
mod open_loop;
mod runner;
mod stopwatch;
mod tally;
mod testbed;
pub mod verify;
pub mod workload;
pub mod ycsb;

pub use caching::Caching;
pub use control::Stop;
pub use error::{Error, Result};
use latencies::Latencies;
pub use latencies::Summary;
pub use runner::{Clients, Pace};
pub use testbed::{Setting, Testbed};
