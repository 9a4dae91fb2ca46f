//! The keys of one transaction: what it has read of each, and what it will write.

use std::ops::Range;

use hashbrown::HashTable;

use super::cache::Place;
use super::value::{Observed, Spares, Value, same_key};
use crate::limits::{Limit, TXN_MAX_BYTES, TXN_MAX_KEYS};
use crate::types::{KeyHash, Timestamp};

/// Up to this many keys, a search is faster than a table.
const SEARCH_MAX: usize = 8;
/// The bound of a key that no validator has answered for.
pub(super) const UNBOUNDED: Timestamp = Timestamp(u64::MAX);

const UNWRITTEN: u16 = u16::MAX;

/// A written key, its bytes, and its value unless it is deleted.
pub(super) type Written<'a> = (KeyHash, &'a [u8], Option<&'a Value>);

/// How far the fetching of one key has come.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fetch {
    Idle,
    /// Wanted, and the cache may have it.
    New,
    /// Wanted, from its shard.
    Wanted,
    /// In the queue of keys to request.
    Queued,
    /// One-sided, from memory on this host.
    Copying,
    /// One-sided, by a read that the host makes.
    Reading,
    /// Two-sided.
    Asking,
    /// Two-sided, with a request for a callback.
    Sharing,
}

#[derive(Debug)]
pub(super) struct Key {
    pub hash: KeyHash,
    start: u32,
    end: u32,
    pub read: Option<Observed>,
    /// Whether the cache served the read.
    pub cached: bool,
    /// Where the cache had the key, when it was last asked.
    pub place: Place,
    /// Its place among the writes.
    write: u16,
    pub fetch: Fetch,
    /// Tells the answer to the latest request from those to earlier ones.
    pub serial: u32,
    /// The freshness that a validator has asked for.
    pub at_least: Timestamp,
    /// What an early validation has said of the key's writes.
    pub bound: Timestamp,
}

impl Key {
    #[inline]
    pub fn bytes<'a>(&self, arena: &'a [u8]) -> &'a [u8] {
        &arena[self.span()]
    }

    /// Where in the arena its bytes are.
    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[inline]
    pub fn is_written(&self) -> bool {
        self.write != UNWRITTEN
    }
}

#[derive(Debug, Default)]
pub(super) struct Keys {
    pub all: Vec<Key>,
    pub arena: Vec<u8>,
    /// A bit for each key's hash, which shows most new keys to be new without a search.
    filter: u64,
    table: HashTable<usize>,
    /// Each written key's place, and its value unless it is deleted.
    writes: Vec<(usize, Option<Value>)>,
    written_bytes: usize,
    /// No key before this one is being fetched. A step looks at no others, so its cost does not
    /// grow with the transaction.
    pub first_fetched: usize,
    /// The application has asked for the keys from this one on, in the latest step.
    first_asked: usize,
    /// Or for these, if it has named any that the transaction had already.
    asked: Vec<usize>,
}

#[inline]
fn filter_bit(hash: KeyHash) -> u64 {
    1 << (hash.0 % 64)
}

impl Keys {
    /// Forgets them all, and keeps the buffers.
    #[inline]
    pub fn clear(&mut self, spares: &mut Spares) {
        if self.has_writes() {
            let written = self.writes.drain(..).filter_map(|(_, value)| value);
            written.for_each(|value| spares.keep(value));
        }
        // Only a value that the cache does not hold can be spare.
        for key in self.all.iter_mut().filter(|key| !key.cached) {
            if let Some(value) = key.read.as_mut().and_then(|read| read.value.take()) {
                spares.keep(value);
            }
        }
        self.all.clear();
        self.arena.clear();
        self.table.clear();
        (self.filter, self.written_bytes, self.first_fetched) = (0, 0, 0);
        self.start_asking();
    }

    /// What the transaction sees of a key.
    #[inline]
    pub fn value<'a>(&'a self, key: &'a Key) -> Option<&'a Value> {
        match self.writes.get(usize::from(key.write)) {
            Some((_, written)) => written.as_ref(),
            None => key.read.as_ref()?.value.as_ref(),
        }
    }

    /// A key, and its bytes.
    #[inline]
    pub fn at(&mut self, at: usize) -> (&mut Key, &[u8]) {
        let key = &mut self.all[at];
        let bytes = key.bytes(&self.arena);
        (key, bytes)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &[u8])> {
        self.all.iter().map(|key| (key, key.bytes(&self.arena)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&mut Key, &[u8])> {
        self.all.iter_mut().map(|key| {
            let bytes = key.bytes(&self.arena);
            (key, bytes)
        })
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, bytes: &[u8]) -> Option<usize> {
        match self.filter & filter_bit(hash) {
            0 => None,
            _ => self.search(hash, bytes),
        }
    }

    #[inline(never)]
    fn search(&self, hash: KeyHash, bytes: &[u8]) -> Option<usize> {
        let is = |key: &Key| key.hash == hash && same_key(key.bytes(&self.arena), bytes);
        match self.all.len() {
            0..=SEARCH_MAX => self.all.iter().position(is),
            _ => self.table.find(hash.0, |&at| is(&self.all[at])).copied(),
        }
    }

    /// Adds a key, if there is space for it and for `extra_bytes` more.
    #[inline(always)]
    fn add(
        &mut self,
        hash: KeyHash,
        bytes: &[u8],
        extra_bytes: usize,
        fetch: Fetch,
    ) -> Result<usize, Limit> {
        let (at, start) = (self.all.len(), self.arena.len());
        if at == TXN_MAX_KEYS {
            return Err(Limit::TransactionKeys);
        }
        if start + self.written_bytes + bytes.len() + extra_bytes > TXN_MAX_BYTES {
            return Err(Limit::TransactionBytes);
        }
        self.arena.extend_from_slice(bytes);
        self.filter |= filter_bit(hash);
        // Unlike `push`, this builds the key in its place.
        self.all.extend(std::iter::once_with(|| Key {
            hash,
            start: start as u32,
            end: (start + bytes.len()) as u32,
            read: None,
            cached: false,
            place: Place::UNKNOWN,
            write: UNWRITTEN,
            fetch,
            serial: 0,
            at_least: Timestamp(0),
            bound: UNBOUNDED,
        }));
        if at >= SEARCH_MAX {
            self.index_new_keys();
        }
        Ok(at)
    }

    #[inline(never)]
    fn index_new_keys(&mut self) {
        let hash = |&at: &usize| self.all[at].hash.0;
        for at in self.table.len()..self.all.len() {
            self.table.insert_unique(hash(&at), at, hash);
        }
    }

    /// Starts a list of keys to read.
    #[inline]
    pub fn start_asking(&mut self) {
        self.first_asked = self.all.len();
        self.asked.clear();
    }

    /// Adds a key to that list.
    #[inline(always)]
    pub fn ask(&mut self, hash: KeyHash, bytes: &[u8]) -> Result<(), Limit> {
        if let Some(at) = self.find(hash, bytes) {
            self.ask_again(at);
            return Ok(());
        }
        let at = self.add(hash, bytes, 0, Fetch::New)?;
        if !self.asked.is_empty() {
            self.asked.push(at);
        }
        Ok(())
    }

    #[inline(never)]
    fn ask_again(&mut self, at: usize) {
        if self.asked.is_empty() {
            self.asked.extend(self.first_asked..self.all.len());
        }
        self.asked.push(at);
        let key = &mut self.all[at];
        if key.read.is_none() && !key.is_written() && matches!(key.fetch, Fetch::Idle) {
            key.fetch = Fetch::New;
            self.first_fetched = self.first_fetched.min(at);
        }
    }

    /// What the transaction sees of the keys on that list, until it is next changed.
    #[inline]
    pub fn asked_values(&self) -> impl Iterator<Item = Option<&Value>> {
        let new = match self.asked.is_empty() {
            true => &self.all[self.first_asked..],
            false => &[],
        };
        let listed = self.asked.iter().map(|&at| &self.all[at]);
        new.iter().chain(listed).map(|key| self.value(key))
    }

    /// Gives up the keys that are being fetched.
    pub fn stop_fetching(&mut self) {
        (self.all[self.first_fetched..].iter_mut()).for_each(|key| key.fetch = Fetch::Idle);
        self.first_fetched = self.all.len();
    }

    /// Gives up their requests, so that they are made again.
    pub fn want_again(&mut self) {
        for key in &mut self.all[self.first_fetched..] {
            if !matches!(key.fetch, Fetch::Idle | Fetch::New) {
                key.fetch = Fetch::Wanted;
            }
        }
    }

    /// Wants the keys whose freshness a validator has asked to be raised.
    pub fn want_unproven(&mut self) {
        for key in &mut self.all {
            if (key.read.as_ref()).is_some_and(|read| read.fresh < key.at_least) {
                (key.fetch, self.first_fetched) = (Fetch::Wanted, 0);
            }
        }
    }

    pub fn write(
        &mut self,
        hash: KeyHash,
        bytes: &[u8],
        value: Option<Value>,
    ) -> Result<(), Limit> {
        let value_bytes = value.as_ref().map_or(0, |value| value.len());
        let found = self.find(hash, bytes);
        let at = found.map_or_else(|| self.add(hash, bytes, value_bytes, Fetch::Idle), Ok)?;
        let (key, count) = (&mut self.all[at], self.writes.len());
        let earlier = self.writes.get_mut(usize::from(key.write));
        let replaced = earlier.as_ref().and_then(|(_, value)| value.as_ref());
        let written_bytes = self.written_bytes + value_bytes - replaced.map_or(0, |old| old.len());
        if self.arena.len() + written_bytes > TXN_MAX_BYTES {
            return Err(Limit::TransactionBytes);
        }
        self.written_bytes = written_bytes;
        if let Some(earlier) = earlier {
            earlier.1 = value;
        } else {
            key.write = count as u16;
            self.writes.push((at, value));
        }
        Ok(())
    }

    #[inline]
    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// The size of the keys and the written values.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.arena.len() + self.written_bytes
    }

    pub fn discard_writes(&mut self) {
        (self.writes.drain(..)).for_each(|(at, _)| self.all[at].write = UNWRITTEN);
        self.written_bytes = 0;
    }

    pub fn reads(&self) -> impl Iterator<Item = (KeyHash, &Observed)> {
        (self.all.iter()).filter_map(|key| Some((key.hash, key.read.as_ref()?)))
    }

    pub fn writes(&self) -> impl Iterator<Item = Written<'_>> + Clone {
        self.writes_in(0..self.writes.len())
    }

    /// Some of the same.
    pub fn writes_in(&self, places: Range<usize>) -> impl Iterator<Item = Written<'_>> + Clone {
        self.writes[places].iter().map(|(at, value)| {
            let key = &self.all[*at];
            (key.hash, key.bytes(&self.arena), value.as_ref())
        })
    }

    pub fn written(&self) -> impl Iterator<Item = KeyHash> {
        self.writes.iter().map(|&(at, _)| self.all[at].hash)
    }
}
