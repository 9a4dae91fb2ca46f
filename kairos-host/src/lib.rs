//! What nodes and clients share on a real host: how a cluster file sets up the fabric and the
//! clock, and what they say to a node outside the data path. This API is internal to Kairos.

#![forbid(unsafe_code)]

mod backoff;
mod bootstrap;
mod contact;
mod error;
mod genesis;
mod identity;
mod overview;
mod promise;
mod random;
mod secret;
mod settings;
mod setup;
mod status;

pub use backoff::Backoff;
pub use bootstrap::bootstrap;
pub use contact::Contact;
pub use error::{Error, Result};
pub use genesis::{Genesis, Shape};
pub use identity::{another_cluster, is_forwarded};
pub use overview::{NodeOverview, Overview, ShardOverview, ValidatorOverview};
pub use promise::{promise, reference, why_client_is_not_strict};
pub use random::random_id;
pub use secret::create_secret;
pub use settings::{
    CLOCK_SETTLE_TIMEOUT, clock_config, fabric_options, named_fabric, now, open_clock, polling,
    start_clock,
};
pub use setup::{Description, Hello, Question};
pub use status::{ClockStatus, LinkStatus, NodeStatus, Ops, WorkerStatus};
