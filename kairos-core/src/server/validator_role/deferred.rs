//! The validations that wait until their timestamps are near.
//!
//! A client with a wide error bound dates its transactions far ahead. Passed at once, its reads
//! would make other clients date their writes later still, and wait that out. Held back, it loses
//! little, since it waits out its own timestamp anyway. Only the lead that comes from the error
//! bound is waited for. A writer's margin is there to put it ahead of the readers, and must do so.

use std::collections::BTreeMap;

use crate::types::{ClientId, Timestamp};
use crate::wire::{Request, encode};

const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Deferred {
    /// Encoded, by the time that each waits for and then in their order of arrival.
    requests: BTreeMap<(Timestamp, u64), (ClientId, Vec<u8>)>,
    arrivals: u64,
    bytes: usize,
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Returns false if there is no space.
    #[cold]
    pub fn push(&mut self, date: Timestamp, client: ClientId, request: &Request<'_>) -> bool {
        let has_space = self.bytes < MAX_BYTES;
        if has_space {
            let mut bytes = Vec::new();
            encode(request, &mut bytes);
            (self.bytes, self.arrivals) = (self.bytes + bytes.len(), self.arrivals + 1);
            self.requests.insert((date, self.arrivals), (client, bytes));
        }
        has_space
    }

    pub fn earliest(&self) -> Option<Timestamp> {
        self.requests.keys().next().map(|&(date, _)| date)
    }

    /// Takes out the earliest, if it waits for no later than `near`.
    pub fn pop(&mut self, near: Timestamp) -> Option<(ClientId, Vec<u8>)> {
        let first = self
            .requests
            .first_entry()
            .filter(|first| first.key().0 <= near);
        first
            .map(|first| first.remove())
            .inspect(|(_, bytes)| self.bytes -= bytes.len())
    }
}
