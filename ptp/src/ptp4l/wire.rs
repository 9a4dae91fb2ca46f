//! IEEE 1588 management messages: the few GETs that Kairos sends, and their responses.

use crate::{PortState, Timestamping};

const CURRENT_DATA_SET: u16 = 0x2001;
const PARENT_DATA_SET: u16 = 0x2002;
const TIME_PROPERTIES_DATA_SET: u16 = 0x2003;
const PORT_DATA_SET: u16 = 0x2004;
const TIME_STATUS_NP: u16 = 0xC000;
const PORT_PROPERTIES_NP: u16 = 0xC004;
const PORT_HWCLOCK_NP: u16 = 0xC009;

/// One round. ptp4l answers in order, and each of its ports answers the first three, so the one
/// answer to the last marks the end. The read-only socket refuses the second and the third, and
/// linuxptp 3 the third.
pub(super) const QUESTIONS: [u16; 7] = [
    PORT_DATA_SET,
    PORT_PROPERTIES_NP,
    PORT_HWCLOCK_NP,
    CURRENT_DATA_SET,
    PARENT_DATA_SET,
    TIME_PROPERTIES_DATA_SET,
    TIME_STATUS_NP,
];

const MANAGEMENT_MESSAGE: u8 = 0x0D;
const VERSION: u8 = 2;
const RESPONSE: u8 = 2;
const MANAGEMENT_TLV: u16 = 1;
/// Where the TLV starts, and where its data starts.
const TLV: usize = 48;
const DATA: usize = 54;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Port {
    /// The identity of the clock that it belongs to.
    pub clock: u64,
    pub number: u16,
    pub state: PortState,
    pub peer_delay_ns: i64,
    pub log_sync_interval: i8,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Reply {
    Port(Port),
    PortProperties {
        number: u16,
        timestamping: Timestamping,
        interface: String,
    },
    PortClock {
        number: u16,
        phc_index: Option<u32>,
    },
    Current {
        steps_removed: u16,
        path_delay_ns: i64,
    },
    Parent {
        grandmaster: u64,
        class: u8,
        accuracy: u8,
    },
    TimeProperties {
        flags: u8,
    },
    TimeStatus {
        offset_ns: i64,
        ingress_ns: i64,
        foreign_grandmaster: bool,
        grandmaster: u64,
    },
}

/// A GET for every port of the local clock. It allows no hops, so it never reaches the network.
pub(super) fn request(domain: u8, sequence: u16, id: u16) -> [u8; DATA] {
    let mut message = [0; DATA];
    message[..5].copy_from_slice(&[MANAGEMENT_MESSAGE, VERSION, 0, DATA as u8, domain]);
    message[30..32].copy_from_slice(&sequence.to_be_bytes());
    // The control field, the message interval and the wildcard target.
    message[32..34].copy_from_slice(&[4, 0x7F]);
    message[34..44].fill(0xFF);
    message[TLV..TLV + 2].copy_from_slice(&MANAGEMENT_TLV.to_be_bytes());
    message[TLV + 2..TLV + 4].copy_from_slice(&2u16.to_be_bytes());
    message[TLV + 4..].copy_from_slice(&id.to_be_bytes());
    message
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// A response and its sequence number. `None` for refusals and for anything malformed.
pub(super) fn decode(datagram: &[u8]) -> Option<(u16, Reply)> {
    let word = |bytes, at| field(bytes, at).map(u16::from_be_bytes);
    let message = datagram.get(..word(datagram, 2)?.into())?;
    let header: [u8; DATA] = field(message, 0)?;
    // The high nibbles hold the transport and the minor version.
    if [header[0], header[1], header[46]].map(|byte| byte & 0x0F)
        != [MANAGEMENT_MESSAGE, VERSION, RESPONSE]
        || word(message, TLV)? != MANAGEMENT_TLV
    {
        return None;
    }
    let data = message.get(DATA..TLV + 4 + usize::from(word(message, TLV + 2)?))?;
    let byte = |at: usize| data.get(at).copied();
    let long = |at| field(data, at).map(i64::from_be_bytes);
    let identity = |at| field(data, at).map(u64::from_be_bytes);
    // A TimeInterval has 16 fraction bits.
    let interval_ns = |at| Some(long(at)? >> 16);
    let reply = match word(message, TLV + 4)? {
        PORT_DATA_SET => Reply::Port(Port {
            clock: identity(0)?,
            number: word(data, 8)?,
            state: port_state(byte(10)?)?,
            peer_delay_ns: interval_ns(12)?,
            log_sync_interval: byte(22)? as i8,
        }),
        PORT_PROPERTIES_NP => Reply::PortProperties {
            number: word(data, 8)?,
            timestamping: match byte(11)? {
                0 => Timestamping::Software,
                1..=4 => Timestamping::Hardware,
                _ => return None,
            },
            interface: str::from_utf8(data.get(13..13 + usize::from(byte(12)?))?)
                .ok()?
                .into(),
        },
        PORT_HWCLOCK_NP => Reply::PortClock {
            number: word(data, 8)?,
            phc_index: i32::from_be_bytes(field(data, 10)?).try_into().ok(),
        },
        CURRENT_DATA_SET => Reply::Current {
            steps_removed: word(data, 0)?,
            path_delay_ns: interval_ns(10)?,
        },
        PARENT_DATA_SET => Reply::Parent {
            grandmaster: identity(24)?,
            class: byte(19)?,
            accuracy: byte(20)?,
        },
        TIME_PROPERTIES_DATA_SET => Reply::TimeProperties { flags: byte(2)? },
        TIME_STATUS_NP => Reply::TimeStatus {
            offset_ns: long(0)?,
            ingress_ns: long(8)?,
            foreign_grandmaster: field(data, 38)? != [0; 4],
            grandmaster: identity(42)?,
        },
        _ => return None,
    };
    Some((word(message, 30)?, reply))
}

fn port_state(code: u8) -> Option<PortState> {
    Some(match code {
        1 => PortState::Initializing,
        2 => PortState::Faulty,
        3 => PortState::Disabled,
        4 => PortState::Listening,
        5 => PortState::PreMaster,
        // 10 is linuxptp's own GRAND_MASTER.
        6 | 10 => PortState::Master,
        7 => PortState::Passive,
        8 => PortState::Uncalibrated,
        9 => PortState::Slave,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;

    fn response(sequence: u16, id: u16, data: &[u8]) -> Vec<u8> {
        let mut message = [&request(0, sequence, id), data].concat();
        message[3] += data.len() as u8;
        message[46] = RESPONSE;
        message[TLV + 3] += data.len() as u8;
        message
    }

    #[test]
    fn a_refusal_or_an_echoed_request_is_no_reply() {
        let mut refusal = response(1, CURRENT_DATA_SET, &[0; 18]);
        assert!(decode(&refusal).is_some());
        refusal[TLV + 1] = 2;
        assert_eq!(decode(&refusal), None);
        assert_eq!(decode(&request(0, 1, CURRENT_DATA_SET)), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000,
            rng_seed: RngSeed::Fixed(1588),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn time_status_comes_back_as_sent(
            sequence: u16, offset_ns: i64, ingress_ns: i64, foreign_grandmaster: bool, grandmaster: u64,
        ) {
            let present = u32::from(foreign_grandmaster).to_be_bytes();
            let data = [&offset_ns.to_be_bytes()[..], &ingress_ns.to_be_bytes(), &[0xAA; 22], &present, &grandmaster.to_be_bytes()];
            let reply = Reply::TimeStatus { offset_ns, ingress_ns, foreign_grandmaster, grandmaster };
            prop_assert_eq!(decode(&response(sequence, TIME_STATUS_NP, &data.concat())), Some((sequence, reply)));
        }

        #[test]
        fn a_truncated_reply_is_refused(
            id in select(&QUESTIONS[..]), data in vec(0..5u8, 0..64), cut: Index,
        ) {
            let message = response(7, id, &data);
            prop_assert_eq!(decode(&message[..cut.index(message.len())]), None);
        }

        #[test]
        fn a_damaged_reply_is_never_read_past_its_stated_length(
            id in select(&QUESTIONS[..]),
            data in vec(prop_oneof![0..11u8, any::<u8>()], 0..64),
            damage in vec(any::<(Index, u8)>(), 0..4),
        ) {
            let mut message = response(7, id, &data);
            for (at, byte) in damage {
                *at.get_mut(&mut message) = byte;
            }
            let stated = usize::from(u16::from_be_bytes([message[2], message[3]]));
            let within = message.get(..stated).and_then(decode);
            prop_assert_eq!(decode(&message), within);
        }
    }
}
