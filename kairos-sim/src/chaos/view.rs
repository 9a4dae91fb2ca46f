//! What one snapshot has shown of the store, by reads and by scans, which must all agree.

use std::collections::{BTreeMap, BTreeSet};

use super::extra_keys::{BALLAST_KEY_BYTES, TIDE_KEY_BYTES, tide_key};
use super::observation::Observation;
use super::registers::{self, RegisterOp, Seen, WIDE};
use super::shape::Shape;
use crate::history::{Op, lists};

#[derive(Clone, PartialEq, Eq)]
enum Held {
    Absent,
    /// A scan without values has listed it.
    Present,
    Value(Vec<u8>),
}

/// A scan that is under way.
pub(super) struct Listing {
    pub prefix: Vec<u8>,
    pub with_values: bool,
    keys: BTreeSet<Vec<u8>>,
}

impl Listing {
    pub fn new(prefix: Vec<u8>, with_values: bool) -> Self {
        Self {
            prefix,
            with_values,
            keys: BTreeSet::new(),
        }
    }
}

#[derive(Default)]
pub(super) struct View {
    held: BTreeMap<Vec<u8>, Held>,
    /// The prefixes whose scans have ended. Any other key that has one is absent.
    scanned: Vec<Vec<u8>>,
}

impl View {
    fn held(&self, key: &[u8]) -> Option<&Held> {
        let is_scanned = || self.scanned.iter().any(|prefix| key.starts_with(prefix));
        (self.held.get(key)).or_else(|| is_scanned().then_some(&Held::Absent))
    }

    fn is_known(&self, key: &[u8]) -> bool {
        self.held(key).is_some_and(|held| *held != Held::Present)
    }

    fn value(&self, key: &[u8]) -> Option<&[u8]> {
        match self.held.get(key) {
            Some(Held::Value(value)) => Some(value),
            _ => None,
        }
    }

    fn learn(&mut self, key: &[u8], new: Held) -> Result<(), String> {
        match (self.held(key), &new) {
            (None, _) | (Some(Held::Present), Held::Value(_)) => {
                self.held.insert(key.to_vec(), new);
            }
            (Some(Held::Value(_)), Held::Present) => {}
            (Some(old), new) if old == new => {}
            _ => return Err(format!("showed key {key:?} in two states")),
        }
        Ok(())
    }

    pub fn note_read(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), String> {
        self.learn(key, value.map_or(Held::Absent, |v| Held::Value(v.to_vec())))
    }

    pub fn note_listed(
        &mut self,
        listing: &mut Listing,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<(), String> {
        if !key.starts_with(&listing.prefix) || value.is_some() != listing.with_values {
            return Err(format!("listed key {key:?} other than as it was asked to"));
        }
        if !listing.keys.insert(key.to_vec()) {
            return Err(format!("listed key {key:?} twice"));
        }
        self.learn(
            key,
            value.map_or(Held::Present, |v| Held::Value(v.to_vec())),
        )
    }

    pub fn end_listing(&mut self, listing: Listing) -> Result<(), String> {
        let is_missed = |&(key, held): &(&Vec<u8>, &Held)| {
            *held != Held::Absent && key.starts_with(&listing.prefix) && !listing.keys.contains(key)
        };
        if let Some((key, _)) = self.held.iter().find(is_missed) {
            return Err(format!("left key {key:?} out of a scan"));
        }
        self.scanned.push(listing.prefix);
        Ok(())
    }

    /// Notes a read of each register, and of each list below `list_count`, that it shows whole.
    pub fn explain(
        &self,
        shape: &Shape,
        list_count: u64,
        observation: &mut Observation,
    ) -> Result<(), String> {
        for key in 0..list_count {
            let sides = [false, true].map(|mirror| lists::keys_to_read(key, mirror));
            for (keys, mirror) in sides.iter().zip([false, true]) {
                if (mirror && sides[0] == sides[1]) || !keys.iter().all(|key| self.is_known(key)) {
                    continue;
                }
                let seen = lists::read(key, mirror, shape.large_values, |key| self.value(key));
                let seen = seen.filter(|seen| !seen.misplaced);
                let list = seen.ok_or_else(|| format!("tore list {key}"))?.elements;
                observation.txn.ops.push(Op::Read { key, list });
            }
        }
        for register in (0..=WIDE).filter(|&r| registers::keys(r).all(|key| self.is_known(&key))) {
            let Seen::Value(value) = registers::read(register, |key| self.value(key)) else {
                return Err(format!("tore register {register}"));
            };
            observation.registers.push(RegisterOp::Get(register, value));
        }
        self.check_tide(shape.tide_keys.unwrap_or(0))?;
        let is_ours = |key: &[u8]| match key.len() {
            TIDE_KEY_BYTES => shape.tide_keys.is_some(),
            BALLAST_KEY_BYTES => shape.full,
            len => len == size_of::<lists::Key>() || len == size_of::<registers::Key>(),
        };
        match self.held.keys().find(|key| !is_ours(key)) {
            Some(key) => Err(format!("listed key {key:?}, which nobody wrote")),
            None => Ok(()),
        }
    }

    /// The tide's keys come and go together, and all have one value.
    fn check_tide(&self, keys: u16) -> Result<(), String> {
        if self.scanned.is_empty() && self.held.keys().all(|key| key.len() != TIDE_KEY_BYTES) {
            return Ok(());
        }
        let (mut is_high, mut value) = (None, None);
        for held in (0..keys).filter_map(|number| self.held(&tide_key(number))) {
            let is_present = *held != Held::Absent;
            if *is_high.get_or_insert(is_present) != is_present
                || matches!(held, Held::Value(its) if *value.get_or_insert(its) != its)
            {
                return Err("showed part of a turn of the tide".into());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scan(view: &mut View, prefix: &[u8], keys: &[&[u8]]) -> Result<(), String> {
        let mut listing = Listing::new(prefix.to_vec(), false);
        (keys.iter()).try_for_each(|key| view.note_listed(&mut listing, key, None))?;
        view.end_listing(listing)
    }

    #[test]
    fn a_scan_must_list_each_key_once_and_agree_with_reads_before_and_after_it() {
        let after_read = |keys: &[&[u8]]| {
            let mut view = View::default();
            view.note_read(b"a1", Some(b"x"))?;
            scan(&mut view, b"a", keys)?;
            view.note_read(b"a2", Some(b"y"))
        };
        assert_eq!(after_read(&[b"a2", b"a1"]), Ok(()));
        for (keys, what) in [
            (&[&b"a1"[..], b"a2", b"a1"][..], "twice"),
            (&[b"a2"], "out of a scan"),
            (&[b"a1"], "two states"),
            (&[b"a1", b"a2", b"b"], "as it was asked"),
        ] {
            assert!(after_read(keys).unwrap_err().contains(what), "{what}");
        }
    }

    #[test]
    fn a_scan_that_lacks_one_key_of_the_tide_is_found() {
        let mut view = View::default();
        scan(&mut view, b"", &[&tide_key(0), &tide_key(1)]).unwrap();
        assert!(view.check_tide(2).is_ok() && view.check_tide(3).is_err());
    }
}
