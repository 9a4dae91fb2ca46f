//! Checks that what clients observed is serializable, and strictly so where real time binds.
//!
//! The method is Elle's list-append. Each key holds a list, and a write appends an element that
//! is never used again for that key. A read then shows the key's whole past, so the order of
//! writes, and with it every dependency between transactions, follows from the reads alone.
//! Nothing that the store says about itself, such as a timestamp, is trusted.
//!
//! ```
//! use kairos_sim::history::{History, Op, Outcome, Transaction, check};
//!
//! let skewed = |client, read, written| Transaction {
//!     client,
//!     start_ns: 0,
//!     end_ns: 10,
//!     outcome: Outcome::Committed,
//!     real_time: true,
//!     ops: vec![Op::Read { key: read, list: vec![] }, Op::Append { key: written, element: 1 }],
//! };
//! let history = History { transactions: vec![skewed(0, 7, 8), skewed(1, 8, 7)] };
//! let violations = check(&history);
//! assert!(violations[0].explain(&history).contains("T0 read key 7 without T1's append"));
//! ```

mod cycles;
mod graph;
pub mod lists;
mod record;
mod versions;
mod violation;

pub use record::{History, Op, Outcome, Transaction};
pub use violation::{Dependency, Step, Violation};

/// Everything in `history` that no serial order explains, in time near-linear in its size.
///
/// - The reads of an aborted transaction are not judged.
/// - A transaction of unknown outcome counts as committed only if a committed one saw it.
/// - Each knot of dependencies is reported as one short cycle.
/// - An append that nobody reads cannot be missed, so end a run by reading every key.
pub fn check(history: &History) -> Vec<Violation> {
    let mut violations = Vec::new();
    let versions = versions::infer(history, &mut violations);
    let graph = graph::build(history, &versions, &mut violations);
    violations.extend(cycles::find(&graph, &versions));
    violations
}
