//! Buffers of values that nobody holds any more, for the next values of the same length.

use std::sync::Arc;

use super::Value;

const SPARES_MAX: usize = 256;
const SPARE_MAX_BYTES: usize = 4 << 10;

#[derive(Default)]
pub(super) struct Spares(Vec<Value>);

impl Spares {
    pub fn copy(&mut self, bytes: &[u8]) -> Value {
        if let Some(mut spare) = self.0.pop().filter(|spare| spare.len() == bytes.len())
            && let Some(buffer) = Arc::get_mut(&mut spare)
        {
            buffer.copy_from_slice(bytes);
            return spare;
        }
        bytes.into()
    }

    pub fn keep(&mut self, value: Value) {
        let is_last = Arc::strong_count(&value) == 1;
        if is_last && value.len() <= SPARE_MAX_BYTES && self.0.len() < SPARES_MAX {
            self.0.push(value);
        }
    }
}
