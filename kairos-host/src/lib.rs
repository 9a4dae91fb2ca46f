//! What nodes and clients share on a real host: how a cluster file sets up the fabric and the
//! clock, and what they say to a node outside the data path. This API is internal to Kairos.

#![forbid(unsafe_code)]

mod backoff;
mod bootstrap;
mod contact;
mod dump;
mod error;
mod genesis;
mod overview;
mod secret;
mod settings;
mod setup;
mod status;

pub use backoff::Backoff;
pub use bootstrap::bootstrap;
pub use contact::Contact;
pub use dump::Dump;
pub use error::{Error, Result};
pub use genesis::{Genesis, Shape};
pub use overview::{NodeOverview, Overview, ShardOverview, ValidatorOverview, promise};
pub use secret::create_secret;
pub use settings::{CLOCK_SETTLE_TIMEOUT, clock_config, fabric_options, now, open_clock};
pub use setup::{Description, Hello, Question};
pub use status::{ClockStatus, LinkStatus, NodeStatus, Ops, WorkerStatus};

/// A number that no other process draws.
pub fn random_id() -> u64 {
    getrandom::u64().expect("Linux supplies random numbers")
}
