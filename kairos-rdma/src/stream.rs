//! Messages as a byte stream: each follows its length, in four little-endian bytes.
//!
//! Every fabric carries such streams and may cut them anywhere, which gives both batching of small
//! messages and fragmenting of large ones.

use std::mem;

use crate::{LinkError, MESSAGE_MAX_BYTES};

pub(crate) const HEADER_BYTES: usize = 4;
/// A buffer larger than this is given back once it is no longer needed.
const KEPT_BYTES: usize = 1 << 20;

#[inline]
pub(crate) fn header(message: &[u8]) -> [u8; HEADER_BYTES] {
    (message.len() as u32).to_le_bytes()
}

/// Bytes that the fabric has not taken yet.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    taken: usize,
    was_large: bool,
    has_moved: bool,
}

impl Outbox {
    pub fn push(&mut self, message: &[u8]) {
        // Moving no more than was taken keeps the cost per byte constant.
        if self.is_empty() {
            self.bytes.clear();
            self.taken = 0;
        } else if self.taken >= self.len() {
            self.bytes.drain(..mem::take(&mut self.taken));
        }
        self.bytes.reserve(HEADER_BYTES + message.len());
        self.bytes.extend_from_slice(&header(message));
        self.bytes.extend_from_slice(message);
        self.was_large |= self.bytes.len() > KEPT_BYTES / 2;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.taken
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn waiting(&self) -> &[u8] {
        &self.bytes[self.taken..]
    }

    #[inline]
    pub fn advance(&mut self, len: usize) {
        self.taken += len;
        self.has_moved |= len > 0;
    }

    /// Whether bytes wait, and none has been taken since the last call.
    pub fn is_stalled(&mut self) -> bool {
        !mem::take(&mut self.has_moved) && !self.is_empty()
    }

    /// Whether it can neither stall nor be trimmed.
    pub fn is_at_rest(&self) -> bool {
        self.is_empty() && self.bytes.capacity() <= KEPT_BYTES
    }

    /// Frees a large buffer that has not been needed since the last call.
    pub fn trim(&mut self) {
        if !mem::take(&mut self.was_large) && self.is_empty() && self.bytes.capacity() > KEPT_BYTES
        {
            *self = Self::default();
        }
    }
}

/// A private copy of received bytes. It grows with what arrives, never with what a header claims.
pub(crate) struct Inbox {
    pub message_max_bytes: usize,
    bytes: Vec<u8>,
    start: usize,
    end: usize,
    was_large: bool,
    has_moved: bool,
    /// All that has ever arrived.
    pub received_bytes: u64,
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            message_max_bytes: MESSAGE_MAX_BYTES,
            bytes: Vec::new(),
            start: 0,
            end: 0,
            was_large: false,
            has_moved: false,
            received_bytes: 0,
        }
    }
}

impl Inbox {
    /// Room for `len` more bytes; [`Self::advance`] says how many were filled.
    #[inline]
    pub fn space(&mut self, len: usize) -> &mut [u8] {
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
        }
        if self.end + len > self.bytes.len() {
            self.make_room(len);
        }
        self.was_large |= self.end + len > KEPT_BYTES / 2;
        &mut self.bytes[self.end..self.end + len]
    }

    #[cold]
    fn make_room(&mut self, len: usize) {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            self.end -= mem::take(&mut self.start);
        }
        if self.end + len > self.bytes.len() {
            self.bytes.resize(self.end + len, 0);
        }
    }

    #[inline]
    pub fn advance(&mut self, len: usize) {
        self.end += len;
        self.received_bytes += len as u64;
        self.has_moved = true;
    }

    /// Whether a message is unfinished, and nothing has arrived since the last call.
    pub fn is_stalled(&mut self) -> bool {
        !mem::take(&mut self.has_moved) && self.start < self.end && !self.is_ready()
    }

    #[inline]
    fn announced(&self) -> Option<usize> {
        let header = self.bytes[self.start..self.end].first_chunk()?;
        Some(u32::from_le_bytes(*header) as usize)
    }

    /// Whether [`Self::pop`] has a message or an error to give.
    #[inline]
    pub fn is_ready(&self) -> bool {
        let held = self.end - self.start;
        held > 0
            && self
                .announced()
                .is_some_and(|len| len > self.message_max_bytes || HEADER_BYTES + len <= held)
    }

    #[inline]
    pub fn pop(&mut self) -> Result<Option<&[u8]>, LinkError> {
        let max = self.message_max_bytes;
        match self.announced() {
            Some(len) if len > max => Err(LinkError::TooLarge { len, max }),
            Some(len) if HEADER_BYTES + len <= self.end - self.start => {
                self.start += HEADER_BYTES + len;
                Ok(Some(&self.bytes[self.start - len..self.start]))
            }
            _ => Ok(None),
        }
    }

    /// Whether it can neither stall nor be trimmed.
    pub fn is_at_rest(&self) -> bool {
        self.start == self.end && self.bytes.capacity() <= KEPT_BYTES
    }

    /// Frees a large buffer that has not been needed since the last call.
    pub fn trim(&mut self) {
        let unused = !mem::take(&mut self.was_large) && self.start == self.end;
        if unused && self.bytes.capacity() > KEPT_BYTES {
            (self.bytes, self.start, self.end) = (Vec::new(), 0, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::seeded;

    fn feed(inbox: &mut Inbox, bytes: &[u8]) {
        inbox.space(bytes.len()).copy_from_slice(bytes);
        inbox.advance(bytes.len());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn messages_survive_any_cutting(
            steps in vec((vec(any::<u8>(), 0..200), 0..300usize), 0..50),
        ) {
            let (mut outbox, mut inbox) = (Outbox::default(), Inbox::default());
            let mut received = Vec::new();
            for (index, (message, cut)) in steps.iter().enumerate() {
                outbox.push(message);
                let cut = if index + 1 == steps.len() { outbox.len() } else { outbox.len().min(*cut) };
                feed(&mut inbox, &outbox.waiting()[..cut]);
                outbox.advance(cut);
                while inbox.is_ready() {
                    received.push(inbox.pop().unwrap().unwrap().to_vec());
                }
            }
            prop_assert!(received.iter().eq(steps.iter().map(|step| &step.0)));
        }

        #[test]
        fn garbage_takes_no_more_memory_than_its_own_length(
            bytes in vec(prop_oneof![3 => Just(0), 1 => any::<u8>()], 0..300),
        ) {
            let mut inbox = Inbox::default();
            feed(&mut inbox, &bytes);
            loop {
                let (ready, popped) = (inbox.is_ready(), inbox.pop());
                prop_assert_eq!(ready, popped != Ok(None));
                if !matches!(popped, Ok(Some(_))) {
                    break;
                }
            }
            prop_assert_eq!(inbox.bytes.len(), bytes.len());
        }
    }

    #[test]
    fn large_buffers_are_freed_once_unused() {
        let (mut outbox, mut inbox) = (Outbox::default(), Inbox::default());
        outbox.push(&vec![1; 2 * KEPT_BYTES]);
        feed(&mut inbox, outbox.waiting());
        outbox.advance(outbox.len());
        inbox.pop().unwrap().unwrap();
        for kept in [true, false] {
            outbox.trim();
            inbox.trim();
            assert_eq!(
                (outbox.bytes.capacity() > 0, inbox.bytes.capacity() > 0),
                (kept, kept)
            );
        }
    }
}
