//! What clients and sites say to each other, in postcard encoding.
//!
//! Messages borrow from the receive buffer, and decoding checks every length and limit.

mod client;
mod codec;
mod history;
mod log;
mod peer;
mod replica;
mod route;
mod validation;
mod write;

pub use client::*;
pub(crate) use codec::{BUFFER_KEEP_BYTES, encode_with_list};
pub use codec::{Bytes, Item, List, ListBuffer, Malformed, decode, encode};
pub use history::*;
pub use log::*;
pub use peer::*;
pub use replica::*;
pub use route::*;
pub use validation::*;
pub use write::*;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]
        #[test]
        fn whatever_decodes_survives_a_round_trip(
            tag in 0u8..24,
            rest in prop::collection::vec(prop_oneof![0u8..4, any::<u8>()], 0..80),
        ) {
            let bytes = [&[tag][..], &rest].concat();
            macro_rules! check {
                ($($kind:ty),*) => {$(for end in 0..=bytes.len() {
                    if let Ok(message) = decode::<$kind>(&bytes[..end]) {
                        let mut again = Vec::new();
                        encode(&message, &mut again);
                        prop_assert_eq!(decode::<$kind>(&again), Ok(message));
                    }
                })*};
            }
            check!(Request, Reply, PeerMessage);
        }
    }

    #[test]
    fn a_list_that_is_filled_in_place_is_encoded_as_any_other() {
        let value = [7; 300];
        for count in [0, 1, 200] {
            let writes = (0..count).map(|len| Write::new(b"key", Some(&value[..len])));
            let (mut buffer, mut plain, mut in_place) = (ListBuffer::default(), vec![], vec![]);
            encode(&(5u8, buffer.fill(writes.clone())), &mut plain);
            encode_with_list(&(5u8, List::<Write>::EMPTY), writes, &mut in_place);
            assert_eq!(in_place, plain);
        }
    }

    #[test]
    fn a_write_past_the_limits_does_not_decode() {
        let mut buffer = ListBuffer::default();
        for (key_bytes, valid) in [(0, false), (1, true), (1024, true), (1025, false)] {
            let key = vec![7; key_bytes];
            let mut bytes = Vec::new();
            encode(&buffer.fill([Write::new(&key, None)]), &mut bytes);
            assert_eq!(decode::<List<Write>>(&bytes).is_ok(), valid);
        }
    }
}
