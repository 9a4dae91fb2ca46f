//! What the two ends tell each other during set-up, once both are authenticated.

use std::{fmt, net::Ipv6Addr};

use super::credits::LOG_RING_BYTES;
use crate::{LinkLayer, fields::Fields, limits::REGIONS_MAX};

/// Queue pair and packet numbers have 24 bits.
pub(super) const NUMBER_MASK: u32 = (1 << 24) - 1;

/// How to reach one end's queue pair.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Card {
    pub link_layer: LinkLayer,
    pub lid: u16,
    pub gid: Ipv6Addr,
    pub mtu: u32,
    pub queue_pair: u32,
    /// Random, so that a stranger cannot easily forge a packet, nor a stale one be taken for new.
    pub first_packet: u32,
    pub reads_max: u8,
    pub needs_grh: bool,
    /// Between peers only.
    pub log_ring: Option<Window>,
}

/// Registered memory, as the other end addresses it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Window {
    pub address: u64,
    pub len: u64,
    pub rkey: u32,
}

impl Card {
    pub fn path_mtu(&self, other: &Self) -> u32 {
        self.mtu.min(other.mtu)
    }

    pub fn encode(&self) -> Vec<u8> {
        [
            &[(self.link_layer == LinkLayer::Ethernet).into()][..],
            &self.lid.to_le_bytes(),
            &self.gid.octets(),
            &self.mtu.to_le_bytes(),
            &self.queue_pair.to_le_bytes(),
            &self.first_packet.to_le_bytes(),
            &[self.reads_max, self.needs_grh.into()],
            &Window::encode_all(self.log_ring),
        ]
        .concat()
    }

    pub fn decode(fields: &mut Fields<'_>, has_log_ring: bool) -> Option<Self> {
        let is_mtu = |mtu: &u32| mtu.is_power_of_two() && (256..=4096).contains(mtu);
        let is_ring = |ring: &Window| ring.len == LOG_RING_BYTES as u64;
        Some(Self {
            link_layer: match fields.flag()? {
                true => LinkLayer::Ethernet,
                false => LinkLayer::InfiniBand,
            },
            lid: u16::from_le_bytes(fields.array()?),
            gid: fields.array::<16>()?.into(),
            mtu: fields.u32().filter(is_mtu)?,
            queue_pair: fields.u32().filter(|&number| number <= NUMBER_MASK)?,
            first_packet: fields.u32().filter(|&number| number <= NUMBER_MASK)?,
            reads_max: fields.u8().filter(|&reads| reads > 0)?,
            needs_grh: fields.flag()?,
            log_ring: match has_log_ring {
                true => Some(Window::decode(fields).filter(is_ring)?),
                false => None,
            },
        })
    }
}

impl fmt::Display for Card {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.link_layer {
            LinkLayer::InfiniBand => write!(f, "LID {}", self.lid),
            LinkLayer::Ethernet => write!(f, "GID {}", self.gid.to_canonical()),
        }
    }
}

impl Window {
    pub fn encode_all(windows: impl IntoIterator<Item = Self>) -> Vec<u8> {
        let mut bytes = Vec::new();
        for window in windows {
            bytes.extend(window.address.to_le_bytes());
            bytes.extend(window.len.to_le_bytes());
            bytes.extend(window.rkey.to_le_bytes());
        }
        bytes
    }

    pub fn decode_all(fields: &mut Fields<'_>) -> Option<Vec<Self>> {
        let mut windows = Vec::new();
        while !fields.0.is_empty() && windows.len() < REGIONS_MAX {
            windows.push(Self::decode(fields)?);
        }
        Some(windows)
    }

    fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        let window = Self {
            address: u64::from_le_bytes(fields.array()?),
            len: u64::from_le_bytes(fields.array()?),
            rkey: fields.u32()?,
        };
        window.address.checked_add(window.len).map(|_| window)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const CARD: Card = Card {
        link_layer: LinkLayer::Ethernet,
        lid: 3,
        gid: Ipv6Addr::LOCALHOST,
        mtu: 4096,
        queue_pair: 17,
        first_packet: 99,
        reads_max: 16,
        needs_grh: true,
        log_ring: Some(Window {
            address: 1 << 40,
            len: LOG_RING_BYTES as u64,
            rkey: 5,
        }),
    };

    #[test]
    fn the_path_takes_the_smaller_mtu() {
        let small = Card { mtu: 1024, ..CARD };
        assert_eq!((CARD.path_mtu(&small), small.path_mtu(&CARD)), (1024, 1024));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_damaged_card_is_refused_or_usable(damage in vec(any::<(usize, u8)>(), 0..3)) {
            let mut bytes = CARD.encode();
            let len = bytes.len();
            damage.iter().for_each(|&(at, byte)| bytes[at % len] = byte);
            match Card::decode(&mut Fields(&bytes), true) {
                Some(card) => {
                    prop_assert_eq!(card.encode(), bytes);
                    prop_assert!((1..=5).contains(&(card.mtu / 128).ilog2()));
                    prop_assert_eq!(card.log_ring.unwrap().len, LOG_RING_BYTES as u64);
                }
                None => prop_assert_ne!(bytes, CARD.encode()),
            }
        }

        #[test]
        fn no_window_wraps_round_the_address_space(windows in vec(any::<(u64, u64, u32)>(), 0..3)) {
            let wraps = windows.iter().any(|window| window.0.checked_add(window.1).is_none());
            let window = |(address, len, rkey)| Window { address, len, rkey };
            let windows: Vec<_> = windows.into_iter().map(window).collect();
            let bytes = Window::encode_all(windows.clone());
            prop_assert_eq!(Window::decode_all(&mut Fields(&bytes)), (!wraps).then_some(windows));
        }
    }
}
