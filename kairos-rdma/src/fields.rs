//! Reads the fields of a set-up frame.

use crate::Fabric;

const TEXT_MAX_CHARS: usize = 2048;

/// The unread part of a frame. Numbers are little-endian.
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.u8().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    /// The inverse of [`fabric_code`].
    pub fn fabric(&mut self) -> Option<Option<Fabric>> {
        let code = self.u8()?;
        let mut choices = Fabric::ALL.into_iter().map(Some).chain([None]);
        choices.find(|&choice| fabric_code(choice) == code)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    /// The rest, made safe for a terminal or a log.
    pub fn text(&mut self) -> String {
        let text = String::from_utf8_lossy(self.rest());
        text.chars()
            .take(TEXT_MAX_CHARS)
            .map(|c| if c.is_control() { ' ' } else { c })
            .collect()
    }
}

pub(crate) fn fabric_code(fabric: Option<Fabric>) -> u8 {
    match fabric {
        None => 0,
        Some(Fabric::Verbs) => 1,
        Some(Fabric::Shm) => 2,
        Some(Fabric::Tcp) => 3,
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_peers_text_holds_no_control_characters(bytes in vec(any::<u8>(), 0..100)) {
            prop_assert!(!Fields(&bytes).text().contains(char::is_control));
        }

        #[test]
        fn only_known_fabric_codes_decode(code in 0..8u8) {
            prop_assert_eq!(Fields(&[code]).fabric().map(fabric_code), (code < 4).then_some(code));
        }
    }
}
