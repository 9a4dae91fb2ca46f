//! The validations that wait until their timestamps are near.
//!
//! A client with a wide error bound dates its transactions far ahead. Passed at once, its reads
//! would make other clients date their writes later still, and wait that out. Held back, it loses
//! little, since it waits out its own timestamp anyway.

use std::collections::BTreeMap;

use crate::types::{ClientId, Timestamp, TxnId};
use crate::wire::{Request, encode};

const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Deferred {
    /// Encoded, in the order of their timestamps.
    requests: BTreeMap<TxnId, (ClientId, Vec<u8>)>,
    bytes: usize,
}

impl Deferred {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Returns false if there is no space.
    #[cold]
    pub fn push(&mut self, id: TxnId, client: ClientId, request: &Request<'_>) -> bool {
        self.remove(id);
        let has_space = self.bytes < MAX_BYTES;
        if has_space {
            let mut bytes = Vec::new();
            encode(request, &mut bytes);
            self.bytes += bytes.len();
            self.requests.insert(id, (client, bytes));
        }
        has_space
    }

    pub fn remove(&mut self, id: TxnId) -> Option<(ClientId, Vec<u8>)> {
        let removed = self.requests.remove(&id);
        removed.inspect(|(_, bytes)| self.bytes -= bytes.len())
    }

    pub fn earliest(&self) -> Option<Timestamp> {
        self.requests.keys().next().map(|id| id.ts)
    }

    /// Takes out the earliest, if it is dated up to `near`.
    pub fn pop(&mut self, near: Timestamp) -> Option<(ClientId, Vec<u8>)> {
        self.remove(*self.requests.keys().next().filter(|id| id.ts <= near)?)
    }
}
