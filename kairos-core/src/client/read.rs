//! Fetching keys: from the cache, else from the primary's memory, else by asking it.

use std::ops::Range;

use super::txn::{Fetch, Observed, Phase, Value};
use super::{Awaited, Coordinator, Failure, Handle, MemoryRead, Reach};
use crate::limits;
use crate::rules::{Rule, enforced};
use crate::store::{Lookup, Step};
use crate::types::{KeyHash, Timestamp, prefetch};
use crate::wire::{Bytes, Found, Get, Request};

/// The most keys that one transaction fetches at once.
const FETCH_WINDOW: usize = 256;
/// The transactions whose cache entries are loaded together.
const FETCH_BATCH: usize = 16;

/// A token packs the transaction's index, the key's place in it and the request's serial number.
const SERIAL_BITS: u32 = 28;
const KEY_BITS: u32 = 14;

impl Coordinator {
    /// Adds a key to those that the next [`Coordinator::fetch`] reads.
    pub fn want(&mut self, Handle(index): Handle, key: &[u8]) -> Result<(), Failure> {
        limits::check(key, None)?;
        let hash = self.sites.layout.hash(key);
        let txn = &mut self.txns[index];
        let at = txn.find_or_add(hash, key)?;
        let entry = &mut txn.keys[at];
        if entry.read.is_none() && entry.write.is_none() && matches!(entry.fetch, Fetch::Idle) {
            entry.fetch = Fetch::New;
            self.cache.prefetch_place(hash);
            prefetch(&self.addresses[self.address_of(hash)]);
        }
        Ok(())
    }

    /// Starts the step that reads the wanted keys, all at once.
    pub fn fetch(&mut self, handle: Handle) {
        self.queue_fetch(handle);
        self.start_fetches(|_| {});
    }

    /// Starts that step, but leaves its work to the next [`Coordinator::start_fetches`].
    pub fn queue_fetch(&mut self, Handle(index): Handle) {
        if self.start_step(index) {
            self.enter_reading(index, false);
            self.queued.push(index);
        }
    }

    /// Works on the queued steps together, so that their cache misses overlap. `expect` hears of
    /// reads that are likely to follow, whose tokens mean nothing.
    pub fn start_fetches(&mut self, mut expect: impl FnMut(&MemoryRead)) {
        for batch in (0..self.queued.len()).step_by(FETCH_BATCH) {
            let batch = batch..self.queued.len().min(batch + FETCH_BATCH);
            for hash in self.new_keys(batch.clone()) {
                if !self.cache.prefetch_entry(hash)
                    && let Some((lookup, region)) = self.lookup(hash)
                {
                    expect(&self.memory_read(hash, &lookup, region, 0));
                }
            }
            self.new_keys(batch.clone())
                .for_each(|hash| self.cache.prefetch_value(hash));
            for at in batch {
                let index = self.queued[at];
                if self.txns[index].phase == (Phase::Reading { committing: false }) {
                    self.continue_reading(index);
                }
            }
        }
        self.queued.clear();
    }

    fn new_keys(&self, batch: Range<usize>) -> impl Iterator<Item = KeyHash> {
        let keys = |&index: &usize| self.txns[index].keys.iter().take(FETCH_WINDOW);
        let keys = self.queued[batch].iter().flat_map(keys);
        keys.filter_map(|key| matches!(key.fetch, Fetch::New).then_some(key.hash))
    }

    /// The value of a key that the transaction has fetched or written.
    pub fn value(&self, Handle(index): Handle, key: &[u8]) -> Option<&Value> {
        let txn = &self.txns[index];
        txn.keys[txn.find(self.sites.layout.hash(key), key)?].value()
    }

    /// The same for several keys, and quicker if they were the last to be wanted.
    pub fn values<'a, K: AsRef<[u8]>>(
        &'a self,
        handle: Handle,
        keys: &'a [K],
    ) -> impl Iterator<Item = Option<&'a Value>> {
        let txn = &self.txns[handle.0];
        let first = txn.keys.len().saturating_sub(keys.len());
        let value = move |(at, key): (usize, &K)| match txn.keys.get(first + at) {
            Some(entry) if entry.bytes(&txn.arena) == key.as_ref() => entry.value(),
            _ => self.value(handle, key.as_ref()),
        };
        keys.iter().enumerate().map(value)
    }

    /// Requests every key that is not yet in hand, again if need be.
    pub(super) fn start_reading(&mut self, index: usize, committing: bool) {
        self.enter_reading(index, committing);
        self.continue_reading(index);
    }

    fn enter_reading(&mut self, index: usize, committing: bool) {
        let txn = &mut self.txns[index];
        for key in txn
            .keys
            .iter_mut()
            .filter(|key| !matches!(key.fetch, Fetch::Idle | Fetch::New))
        {
            key.fetch = Fetch::Wanted;
        }
        (txn.next_key, txn.fetching) = (0, 0);
        self.enter(index, Phase::Reading { committing });
    }

    fn continue_reading(&mut self, index: usize) {
        loop {
            let txn = &mut self.txns[index];
            let at = txn.next_key;
            if at == txn.keys.len() || txn.fetching == FETCH_WINDOW {
                break;
            }
            txn.next_key += 1;
            let key = &mut txn.keys[at];
            if matches!(key.fetch, Fetch::New) {
                key.read = self.cache.read(self.now, key.hash, key.bytes(&txn.arena));
                key.cached = key.read.is_some();
                key.fetch = if key.cached {
                    Fetch::Idle
                } else {
                    Fetch::Wanted
                };
                self.stats.reads += 1;
                self.stats.hits += u64::from(key.cached);
            }
            if matches!(key.fetch, Fetch::Wanted) {
                txn.fetching += 1;
                let fetch = self.plan(index, at);
                self.request(index, at, fetch);
            }
        }
        let txn = &self.txns[index];
        match (txn.fetching, txn.phase) {
            (0, Phase::Reading { committing: true }) => self.start_attempt(index),
            (0, _) => self.finish(index, None),
            _ => {}
        }
    }

    fn address_of(&self, hash: KeyHash) -> usize {
        hash.0 as usize & (self.addresses.len() - 1)
    }

    /// The start of a one-sided GET, and the region, if the key's primary can be read that way.
    #[inline]
    fn lookup(&self, hash: KeyHash) -> Option<(Lookup, u16)> {
        let shard = self.sites.layout.shard_of(hash);
        let one_sided = self.sites.reach(self.sites.primary(shard)) == Reach::Memory;
        let view = self.sites.view(shard).filter(|_| one_sided)?;
        let remembered = Some(self.addresses[self.address_of(hash)]);
        let remembered = remembered.filter(|pointer| pointer.may_lead_to(hash));
        let lookup = Lookup::new(view.geometry, view.watermark, remembered);
        Some((lookup, view.region))
    }

    #[inline]
    fn memory_read(&self, hash: KeyHash, lookup: &Lookup, region: u16, token: u64) -> MemoryRead {
        let (offset, len) = lookup.target(hash);
        MemoryRead {
            site: self.sites.primary(self.sites.layout.shard_of(hash)),
            region,
            offset: offset as u64,
            len,
            token,
        }
    }

    fn plan(&self, index: usize, at: usize) -> Fetch {
        let key = &self.txns[index].keys[at];
        if self.cache.would_share(key.hash) {
            return Fetch::Sharing;
        }
        match self.lookup(key.hash) {
            // Only the server can raise the freshness of a key that was read already.
            Some((lookup, region)) if key.read.is_none() => Fetch::Reading { lookup, region },
            _ => Fetch::Asking,
        }
    }

    fn request(&mut self, index: usize, at: usize, fetch: Fetch) {
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        let key = &mut txn.keys[at];
        self.serial = (self.serial + 1) % (1 << SERIAL_BITS);
        (key.fetch, key.serial) = (fetch, self.serial);
        let token = ((index << KEY_BITS | at) as u64) << SERIAL_BITS | u64::from(key.serial);
        let hash = key.hash;
        if let Fetch::Reading { lookup, region } = fetch {
            let read = self.memory_read(hash, &lookup, region, token);
            self.sites.ping(now_ns, read.site);
            self.memory_reads.push(read);
        } else {
            let site = self.sites.primary(self.sites.layout.shard_of(hash));
            self.stats.server_reads += 1;
            let get = Get {
                token,
                key: Bytes(key.bytes(&txn.arena)),
                at_least: key.at_least,
            };
            let request = match fetch {
                Fetch::Sharing => Request::Share(get),
                _ => Request::Get(get),
            };
            if !self.sites.send(now_ns, site, &request) {
                self.retry_soon(index);
            }
        }
    }

    /// The transaction and key that still wait for the answer to `token`.
    fn awaiting(&self, token: u64) -> Option<(usize, usize)> {
        let place = (token >> SERIAL_BITS) as usize;
        let (index, at) = (place >> KEY_BITS, place % (1 << KEY_BITS));
        let txn = self
            .txns
            .get(index)
            .filter(|txn| matches!(txn.phase, Phase::Reading { .. }))?;
        let key = txn.keys.get(at)?;
        let requested = !matches!(key.fetch, Fetch::Idle | Fetch::New | Fetch::Wanted);
        (requested && u64::from(key.serial) == token % (1 << SERIAL_BITS)).then_some((index, at))
    }

    /// Takes the bytes of a [`MemoryRead`], or `None` if it could not be made.
    pub fn handle_memory(&mut self, token: u64, bytes: Option<&[u8]>) {
        let Some((index, at)) = self.awaiting(token) else {
            return;
        };
        let txn = &self.txns[index];
        let (key, hash) = (&txn.keys[at], txn.keys[at].hash);
        let Fetch::Reading { mut lookup, region } = key.fetch else {
            return;
        };
        let step = bytes.map(|bytes| lookup.advance(hash, key.bytes(&txn.arena), bytes));
        let mut view = self.sites.view_mut(self.sites.layout.shard_of(hash));
        if let Some(view) = view
            .as_mut()
            .filter(|view| view.geometry.salt == lookup.geometry.salt)
        {
            view.geometry.buckets = view.geometry.buckets.max(lookup.geometry.buckets);
        }
        match step {
            Some(Step::Read) => self.request(index, at, Fetch::Reading { lookup, region }),
            Some(Step::AskServer) | None => self.request(index, at, Fetch::Asking),
            Some(Step::Done(mut found)) => {
                if let Some(view) = view.filter(|_| !enforced(Rule::WatermarkBeforeRead)) {
                    found.fresh = found.fresh.max(view.watermark);
                }
                if let Some(pointer) = lookup.record {
                    let address = self.address_of(hash);
                    self.addresses[address] = pointer;
                }
                self.take(index, at, found);
            }
        }
    }

    pub(super) fn handle_got(&mut self, token: u64, found: Option<Found<'_>>) {
        match (self.awaiting(token), found) {
            (Some((index, at)), Some(found)) => self.take(index, at, found),
            (Some((index, _)), None) => self.retry_soon(index),
            (None, _) => {}
        }
    }

    fn take(&mut self, index: usize, at: usize, found: Found<'_>) {
        let txn = &mut self.txns[index];
        let key = &mut txn.keys[at];
        let bytes = key.bytes(&txn.arena);
        let observed = Observed {
            value: found.value.map(|value| {
                let cached = self.cache.copy_of(key.hash, bytes, found.version);
                cached.unwrap_or_else(|| self.spares.copy(value.0))
            }),
            version: found.version,
            fresh: found.fresh,
        };
        if matches!(key.fetch, Fetch::Sharing) || !self.cache.wants_callbacks() {
            let write_gap_ns = Some(found.write_gap_ns);
            (self.cache).offer(self.now, key.hash, bytes, &observed, write_gap_ns);
        }
        if key
            .read
            .as_ref()
            .is_some_and(|read| !read.is_same_as(&observed))
        {
            self.stats.stale_hits += u64::from(key.cached);
            return self.finish(index, Some(Failure::Conflict));
        }
        let short = observed.fresh < key.at_least;
        key.read = Some(observed);
        if short {
            return self.retry_soon(index);
        }
        (key.fetch, key.at_least) = (Fetch::Idle, Timestamp(0));
        txn.fetching -= 1;
        let latency_ns = txn.meter.answer(self.now.monotonic_ns);
        (self.cache.costs).add_read(&self.sites.layout, key.hash, latency_ns);
        // A long read is not a stalled one.
        txn.wake_ns = txn
            .wake_ns
            .max(self.now.monotonic_ns + self.config.retry_ns / 8);
        self.continue_reading(index);
    }

    /// The shard that a read is stuck on.
    pub(super) fn awaited_shard(&self, index: usize) -> Awaited {
        let mut keys = self.txns[index].keys.iter();
        let key = keys.find(|key| !matches!(key.fetch, Fetch::Idle));
        key.map_or(Awaited::Timestamp, |key| {
            Awaited::Shard(self.sites.layout.shard_of(key.hash))
        })
    }
}
