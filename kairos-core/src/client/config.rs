//! A client's settings.

use std::sync::Arc;

use crate::lease::{CostAware, LeasePolicy};
use crate::limits::{KEY_MAX_BYTES, VALUE_MAX_BYTES};
use crate::types::{MILLISECOND, SECOND};

/// A client's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// A random number that no other client has.
    pub identity: u64,
    /// `None` turns the cache off.
    pub policy: Option<Arc<dyn LeasePolicy>>,
    /// The bound on the cache.
    pub cache_bytes: usize,
    /// Counted against that bound for each key, by a simulation whose values are left out.
    pub padding_bytes: usize,
    /// How many records' addresses are remembered, at eight bytes each.
    pub addresses: usize,
    /// How many recently written keys are remembered, once loose staleness is in use.
    pub listed_keys: usize,
    /// A larger transaction sends its writes in pieces.
    pub whole_max_bytes: usize,
    /// How long one step may take.
    pub timeout_ns: u64,
    /// The silence after which a request is taken for lost, where replication takes no time.
    pub retry_ns: u64,
}

impl Config {
    /// The default settings.
    pub fn new(identity: u64) -> Self {
        Self {
            identity,
            policy: Some(Arc::new(CostAware)),
            cache_bytes: 32 << 20,
            padding_bytes: 0,
            addresses: 1 << 20,
            listed_keys: 100_000,
            whole_max_bytes: VALUE_MAX_BYTES + KEY_MAX_BYTES,
            timeout_ns: 5 * SECOND,
            retry_ns: 500 * MILLISECOND,
        }
    }
}
