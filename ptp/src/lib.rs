//! Time with an error bound, from a PTP hardware clock (PHC) or the system clock.
//!
//! Reading a PHC takes microseconds, so a background thread samples it, judges it and
//! publishes a line that [`Clock::now`] extrapolates along.
//!
//! ```
//! use kairos_ptp::{Clock, Config};
//! use std::time::Duration;
//!
//! // Processes on one host share the system clock, so they cannot disagree.
//! let config = Config { stated_error: Some(Duration::ZERO), ..Config::default() };
//! let clock = Clock::open(&config)?;
//! assert_eq!(clock.now().error_ns, Some(0));
//! # Ok::<(), kairos_ptp::Error>(())
//! ```

#![deny(unsafe_code)]

mod clock;
mod config;
mod error;
mod judge;
mod line;
mod nic;
mod phc;
mod ptp4l;
mod reference;
mod sample;
mod sampler;
mod sleep;
mod status;
#[allow(unsafe_code)]
mod sys;
mod system;
mod watcher;

pub use clock::{Clock, ReadCost, Samplers};
pub use config::{Config, Source};
pub use error::Error;
pub use line::Reading;
pub use nic::interface_phc;
pub use ptp4l::query_ptp4l;
pub use reference::{ClockIdentity, Reference};
pub use sampler::Spawn;
pub use status::{Ioctl, PortState, Ptp4lStatus, Status, Timescale, Timestamping};
