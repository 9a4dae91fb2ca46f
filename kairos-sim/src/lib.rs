//! The Kairos protocol in virtual time, and a history checker.
//!
//! [`world`] runs the real servers and coordinators over a simulated network. [`run`] puts a
//! random cluster through random faults in it, and has [`history`] judge what the clients saw.
//!
//! ```
//! let report = kairos_sim::run(1);
//! assert!(report.commits > 0 && report.violations.is_empty());
//! ```

mod chaos;
pub mod history;
pub mod world;

pub use chaos::{Report, run, run_traced};
