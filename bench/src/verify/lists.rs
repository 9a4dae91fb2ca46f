//! The lists of a run: choosing some, reading and appending to them, and what was wrong with them.
//!
//! A few lists are in use at a time, so that transactions collide, and they are retired in turn,
//! so that no list grows long.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use kairos_client::{Error, Result, Transaction, Value};
use kairos_sim::history::{Op, lists};
use rand::Rng;

use super::keys::Keys;

pub(super) const LISTS_IN_USE: u64 = 16;
const APPENDS_PER_LIST: u64 = 24;
const TROUBLES_MAX: usize = 20;

/// What a transaction does with one list.
#[derive(Clone, Copy)]
pub(super) struct Access {
    pub list: u64,
    pub append: bool,
    mirror: bool,
}

impl Access {
    pub fn read(list: u64, mirror: bool) -> Self {
        Self {
            list,
            append: false,
            mirror,
        }
    }
}

/// What one run of a transaction has done.
#[derive(Default)]
pub(super) struct Run {
    pub ops: Vec<Op>,
    /// A list that was seen half moved, as only a run that is doomed may.
    misplaced: Option<u64>,
}

pub(super) struct Lists<'a> {
    pub keys: &'a Keys,
    elements: AtomicU64,
    troubles: Mutex<Vec<String>>,
}

impl<'a> Lists<'a> {
    pub fn new(keys: &'a Keys) -> Self {
        Self {
            keys,
            elements: AtomicU64::new(0),
            troubles: Mutex::default(),
        }
    }

    /// Keeps a violation for the verdict.
    pub fn complain(&self, trouble: String) {
        let mut troubles = self.troubles.lock().unwrap_or_else(PoisonError::into_inner);
        if troubles.len() < TROUBLES_MAX && !troubles.contains(&trouble) {
            troubles.push(trouble);
        }
    }

    pub fn troubles(&self) -> Vec<String> {
        (self.troubles.lock().unwrap_or_else(PoisonError::into_inner)).clone()
    }

    /// How many lists may have been touched.
    pub fn count(&self) -> u64 {
        self.elements.load(Relaxed) / APPENDS_PER_LIST + LISTS_IN_USE
    }

    pub fn choose(&self, rng: &mut impl Rng, writing: bool) -> Vec<Access> {
        let (lists, mut accesses) = (self.count(), Vec::<Access>::new());
        for _ in 0..rng.random_range(1..=4) {
            let append = writing && (accesses.is_empty() || rng.random_bool(0.6));
            let any_age = !append && rng.random_bool(0.1);
            let list = rng.random_range(if any_age { 0 } else { lists - LISTS_IN_USE }..lists);
            if accesses.iter().all(|access| access.list != list) {
                let mirror = !append && rng.random();
                accesses.push(Access {
                    list,
                    append,
                    mirror,
                });
            }
        }
        accesses
    }

    pub fn keys_to_read(&self, accesses: &[Access]) -> Vec<Vec<u8>> {
        (accesses.iter())
            .flat_map(|access| lists::keys_to_read(access.list, access.mirror))
            .map(|key| self.keys.stored(&key))
            .collect()
    }

    /// Notes what `accesses` have read, given the `values` of their keys. With `tx`, it also makes
    /// their appends.
    pub fn apply(
        &self,
        accesses: &[Access],
        values: &[Option<Value>],
        mut tx: Option<&mut Transaction>,
        run: &mut Run,
    ) -> Result<()> {
        let mut values = values.iter();
        for access in accesses {
            let key = access.list;
            let large = key % 7 == 0;
            let Some(mut seen) =
                lists::read(key, access.mirror, large, |_| values.next()?.as_deref())
            else {
                self.complain(format!("list {key} was read torn or foreign"));
                return Err(Error::Conflict);
            };
            run.misplaced = run.misplaced.or(seen.misplaced.then_some(key));
            let list = seen.elements.clone();
            run.ops.push(Op::Read { key, list });
            if let Some(tx) = tx.as_mut().filter(|_| access.append) {
                let (element, mut written) = (self.elements.fetch_add(1, Relaxed), Vec::new());
                run.ops.push(Op::Append { key, element });
                seen.elements.push(element);
                lists::write(key, &seen.elements, large, |key, value| {
                    written.push(match value {
                        Some(value) => tx.put(self.keys.stored(key), value),
                        None => tx.delete(self.keys.stored(key)),
                    });
                });
                written.into_iter().try_for_each(|result| result)?;
            }
        }
        Ok(())
    }

    pub fn check_commit(&self, run: &Run) {
        if let Some(list) = run.misplaced {
            self.complain(format!("a commit saw list {list} half moved"));
        }
    }
}
