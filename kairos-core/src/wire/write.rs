//! One key's part in a transaction, as messages and logs carry it.

use serde::{Deserialize, Serialize};

use super::codec::{Bytes, Item};
use crate::limits;

/// A put or a delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write<'a> {
    #[serde(borrow)]
    key: Bytes<'a>,
    #[serde(borrow)]
    value: Option<Bytes<'a>>,
}

impl<'a> Write<'a> {
    /// A put, or with no value a delete.
    pub fn new(key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        let (key, value) = (Bytes(key), value.map(Bytes));
        Self { key, value }
    }

    /// The key.
    pub fn key(self) -> &'a [u8] {
        self.key.0
    }

    /// The value, unless this is a delete.
    pub fn value(self) -> Option<&'a [u8]> {
        self.value.map(|value| value.0)
    }
}

impl<'a> Item<'a> for Write<'a> {
    fn is_valid(&self) -> bool {
        limits::check(self.key(), self.value()).is_ok()
    }
}
