//! The decoding of one message. Whatever decodes must survive a round trip.

use std::collections::BTreeMap;

use kairos_core::wire::{PeerMessage, Reply, Request, decode, encode};

use crate::{Target, cluster};

/// An input is accepted if it is a message of any kind.
pub const TARGET: Target = Target { run, seeds };

fn run(bytes: &[u8]) -> bool {
    macro_rules! round_trip {
        ($kind:ty) => {
            decode::<$kind>(bytes).is_ok_and(|message| {
                let mut again = Vec::new();
                encode(&message, &mut again);
                assert_eq!(decode::<$kind>(&again), Ok(message));
                true
            })
        };
    }
    round_trip!(Request) | round_trip!(Reply) | round_trip!(PeerMessage)
}

/// Real messages: one for each tag and length.
fn seeds() -> Vec<Vec<u8>> {
    let scripts = cluster::seeds();
    let messages = (scripts.iter()).flat_map(|script| cluster::play(script).0.delivered);
    let distinct = BTreeMap::from_iter(messages.map(|bytes| ((bytes[0], bytes.len()), bytes)));
    distinct.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_have_snapshots_slow_commits_and_reservations() {
        let seeds = seeds();
        let requests = seeds.iter().filter_map(|seed| decode::<Request>(seed).ok());
        let requests = Vec::from_iter(requests.map(|request| format!("{request:?}")));
        for name in "Pin Unpin GetPast Scan Intend Piece Reserve Unreserve Acknowledge".split(' ') {
            assert!(requests.iter().any(|r| r.starts_with(name)), "no {name}");
        }
    }
}
