//! Finds an InfiniBand partition in a port's table of keys.
//!
//! The setting is the key, which is the same on every host. A queue pair needs its place in the
//! table, which is not.

use super::{
    context::Context,
    route::{Partition, Route},
    sys,
};
use crate::{Error, LinkLayer, Result};

/// The top bit of a key. The other 15 name the partition, and zero marks an unused entry.
const FULL_MEMBER: u16 = 1 << 15;

impl Partition {
    /// A limited member reaches only full members, and so not itself.
    pub fn is_full_member(self) -> bool {
        self.key & FULL_MEMBER != 0
    }

    pub(super) fn query(context: &Context, route: &Route, wanted: u16) -> Result<Self> {
        // Lazily, since a device may ask its firmware for each entry.
        let table = (0..=u16::MAX).map_while(|index| {
            let mut key = 0;
            // SAFETY: the context is open, and `key` outlives the call.
            let code =
                unsafe { sys::ibv_query_pkey(context.raw(), route.port, index.into(), &mut key) };
            (code == 0).then_some(u16::from_be(key))
        });
        Self::find(table, route, wanted)
    }

    /// Takes full membership if the port has both kinds, whichever `wanted` shows.
    fn find(table: impl Iterator<Item = u16>, route: &Route, wanted: u16) -> Result<Self> {
        let (mut limited, mut others) = (None, Vec::new());
        for (key, index) in table.zip(0..=u16::MAX) {
            let entry = Self { index, key };
            match key & !FULL_MEMBER {
                0 => {}
                name if name != wanted & !FULL_MEMBER => others.push(format!("{key:#06x}")),
                _ if entry.is_full_member() => return Ok(entry),
                _ => limited = limited.or(Some(entry)),
            }
        }
        limited.ok_or_else(|| match route.link_layer {
            LinkLayer::Ethernet => Error::Invalid(format!(
                "{route} is RoCE, which has no partition {wanted:#06x}; remove `pkey` from the \
                 cluster file"
            )),
            // The subnet manager can add it at any time.
            LinkLayer::InfiniBand => Error::Down(format!(
                "{route} is not in partition {wanted:#06x}, and has the keys [{}]; set `pkey` to \
                 one of them, name another `device`, or add the port to the partition at the \
                 subnet manager",
                others.join(", ")
            )),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(link_layer: LinkLayer, table: &[u16], wanted: u16) -> Result<Partition> {
        Partition::find(table.iter().copied(), &Route::example(link_layer), wanted)
    }

    #[test]
    fn a_key_is_found_at_any_index_and_full_membership_is_preferred() {
        let table = [0x7fff, 0, 0x0002, 0x8001, 0x8002, 0x0003, 0x8000];
        for (wanted, index, is_full) in [
            (0x8001, 3, true),
            (0x0001, 3, true),
            (0x0002, 4, true),
            (0x8003, 5, false),
            (0xffff, 0, false),
        ] {
            let found = find(LinkLayer::InfiniBand, &table, wanted).unwrap();
            assert_eq!((found.index, found.is_full_member()), (index, is_full));
        }
    }

    #[test]
    fn a_missing_key_gets_advice_that_fits_the_link_layer() {
        for (link_layer, words) in [
            (LinkLayer::InfiniBand, "0x8009, and has the keys [0xffff]"),
            (LinkLayer::Ethernet, "remove `pkey`"),
        ] {
            let said = find(link_layer, &[0xffff, 0, 0x8000], 0x8009).unwrap_err();
            assert!(said.to_string().contains(words), "{said}");
        }
    }
}
