//! The `kairos` program, run as users run it.

mod access;
mod bad_peers;
mod bench;
mod commands;
mod contention;
mod disk;
mod dump;
mod experiment;
mod faults;
mod formats;
mod harness;
mod host;
mod keys;
mod monitor;
mod outcome;
mod shell;
#[path = "../../../kairos-client/tests/client/tunnel.rs"]
mod tunnel;
mod up;
mod wrong_cluster;
