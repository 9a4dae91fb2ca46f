//! Fetching one key: from the primary's memory, or else by asking it.

use std::collections::VecDeque;
use std::ops::Range;

use super::cache::Place;
use super::keys::Fetch;
use super::sites::Sites;
use super::txn::Phase;
use super::value::Observed;
use super::{Coordinator, Failure};
use crate::rules::{Rule, enforced};
use crate::store::{BUCKET_BYTES, Lookup, Pointer, Step};
use crate::types::{KeyHash, ShardId, SiteId, Timestamp, extent, prefetch};
use crate::wire::{Bytes, Found, Get, Request};

/// A token packs the transaction's index, the key's place in it and the request's serial number.
const SERIAL_BITS: u32 = 28;
const KEY_BITS: u32 = 14;

/// A one-sided read for the host to make, and to answer with [`Coordinator::handle_memory`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryRead {
    /// Whose memory.
    pub site: SiteId,
    /// Which of its regions.
    pub region: u16,
    /// Where in the region.
    pub offset: u64,
    /// How many bytes.
    pub len: usize,
    /// Identifies the read.
    pub token: u64,
}

pub(super) struct Fetcher {
    /// Where records were last found, by the ends of their keys' hashes. Plain numbers start as
    /// pages that take no memory until they are used.
    addresses: Vec<u64>,
    /// The keys to request, each as its transaction's index and its place there.
    pub queue: VecDeque<(u32, u32)>,
    /// For the host to make.
    pub memory_reads: Vec<MemoryRead>,
    serial: u32,
    /// Where a bucket in local memory is copied to.
    pub bucket: [u8; BUCKET_BYTES],
}

impl Fetcher {
    pub fn new(addresses: usize) -> Self {
        Self {
            addresses: vec![0; addresses.next_power_of_two()],
            queue: VecDeque::new(),
            memory_reads: Vec::new(),
            serial: 0,
            bucket: [0; BUCKET_BYTES],
        }
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn extent(&self) -> Range<usize> {
        extent(&self.addresses)
    }

    #[inline]
    fn address_of(&self, hash: KeyHash) -> usize {
        hash.0 as usize & (self.addresses.len() - 1)
    }

    #[inline]
    pub fn prefetch_address(&self, hash: KeyHash) {
        prefetch(self.addresses.as_ptr().wrapping_add(self.address_of(hash)));
    }

    /// A one-sided GET, its site and its region, if the key's primary can be read that way.
    #[inline]
    fn plan(&self, sites: &Sites, hash: KeyHash) -> Option<(Lookup, SiteId, u16)> {
        let (site, view) = sites.readable(sites.layout.shard_of(hash))?;
        let remembered = Some(Pointer::from_bits(self.addresses[self.address_of(hash)]));
        let remembered = remembered.filter(|pointer| pointer.may_lead_to(hash));
        let lookup = Lookup::new(view.geometry, view.watermark, remembered);
        Some((lookup, site, view.region))
    }

    /// Notes where a lookup has found its record.
    #[inline]
    pub fn remember(&mut self, hash: KeyHash, lookup: &Lookup) {
        if let Some(pointer) = lookup.record {
            let address = self.address_of(hash);
            self.addresses[address] = pointer.to_bits();
        }
    }

    /// The serial number and the token of a new request.
    #[inline]
    fn next_token(&mut self, index: usize, at: usize) -> (u32, u64) {
        self.serial = (self.serial + 1) % (1 << SERIAL_BITS);
        let place = (index << KEY_BITS | at) as u64;
        (self.serial, place << SERIAL_BITS | u64::from(self.serial))
    }
}

impl Coordinator {
    /// Takes a key from the queue. If that needs a message, this sends it. Otherwise it returns
    /// the one-sided GET to make.
    #[inline(always)]
    pub(super) fn request(
        &mut self,
        index: usize,
        at: usize,
    ) -> Option<(KeyHash, Lookup, SiteId, u16)> {
        let txn = &mut self.txns[index];
        let key = (txn.keys.all.get_mut(at)).filter(|key| matches!(key.fetch, Fetch::Queued))?;
        let Phase::Reading { .. } = txn.phase else {
            return None;
        };
        let shares = self.cache.would_share(key.hash);
        // Only the server can raise a read's freshness to what has been asked for, or read the past.
        if !shares
            && key.at_least == Timestamp(0)
            && let Some((lookup, site, region)) = self.fetcher.plan(&self.sites, key.hash)
        {
            key.fetch = Fetch::Copying;
            self.sites.ping(self.now.monotonic_ns, site);
            return Some((key.hash, lookup, site, region));
        }
        let fetch = if shares {
            Fetch::Sharing
        } else {
            Fetch::Asking
        };
        self.ask_server(index, at, fetch);
        None
    }

    /// Has the host make a lookup's next read.
    pub(super) fn read_remotely(&mut self, index: usize, at: usize, lookup: Lookup, region: u16) {
        let (serial, token) = self.fetcher.next_token(index, at);
        let txn = &mut self.txns[index];
        txn.lookups.resize(txn.lookups.len().max(at + 1), None);
        txn.lookups[at] = Some((lookup, region));
        let key = &mut txn.keys.all[at];
        (key.fetch, key.serial) = (Fetch::Reading, serial);
        let (offset, len) = lookup.target(key.hash);
        self.fetcher.memory_reads.push(MemoryRead {
            site: self.sites.primary(self.sites.layout.shard_of(key.hash)),
            region,
            offset: offset as u64,
            len,
            token,
        });
    }

    pub(super) fn ask_server(&mut self, index: usize, at: usize, fetch: Fetch) {
        let (serial, token) = self.fetcher.next_token(index, at);
        let is_past = self.txns[index].pin.is_some();
        let (key, bytes) = self.txns[index].keys.at(at);
        (key.fetch, key.serial) = (fetch, serial);
        let site = self.sites.primary(self.sites.layout.shard_of(key.hash));
        self.stats.server_reads += 1;
        let get = Get {
            token,
            key: Bytes(bytes),
            at_least: key.at_least,
        };
        let request = match fetch {
            _ if is_past => Request::GetPast(get),
            Fetch::Sharing => Request::Share(get),
            _ => Request::Get(get),
        };
        if !self.sites.send(self.now.monotonic_ns, site, &request) {
            self.retry_soon(index);
        }
    }

    /// The transaction and key that still wait for the answer to `token`.
    #[inline]
    fn awaiting(&mut self, token: u64) -> Option<(usize, usize)> {
        let place = (token >> SERIAL_BITS) as usize;
        let (index, at) = (place >> KEY_BITS, place % (1 << KEY_BITS));
        let txn = self.txns.get_mut(index)?;
        let key = txn.keys.all.get(at)?;
        let requested = matches!(txn.phase, Phase::Reading { .. })
            && matches!(key.fetch, Fetch::Reading | Fetch::Asking | Fetch::Sharing);
        (requested && u64::from(key.serial) == token % (1 << SERIAL_BITS)).then_some((index, at))
    }

    /// Takes the bytes of a [`MemoryRead`], or `None` if it could not be made.
    pub fn handle_memory(&mut self, token: u64, bytes: Option<&[u8]>) {
        let Some((index, at)) = self.awaiting(token) else {
            return;
        };
        let txn = &mut self.txns[index];
        let (key, key_bytes) = txn.keys.at(at);
        let (Fetch::Reading, Some(&Some((mut lookup, region)))) = (key.fetch, txn.lookups.get(at))
        else {
            return;
        };
        let hash = key.hash;
        let shard = self.sites.layout.shard_of(hash);
        let step = bytes.map(|bytes| lookup.advance(hash, key_bytes, bytes));
        self.sites.learn_geometry(shard, &lookup);
        match step {
            Some(Step::Read) => self.read_remotely(index, at, lookup, region),
            Some(Step::AskServer) | None => self.ask_server(index, at, Fetch::Asking),
            Some(Step::Done(mut found)) => {
                if !enforced(Rule::WatermarkBeforeRead)
                    && let Some((_, view)) = self.sites.readable(shard)
                {
                    found.fresh = found.fresh.max(view.watermark);
                }
                self.fetcher.remember(hash, &lookup);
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

    pub(super) fn handle_lost(&mut self, token: u64) {
        if let Some((index, at)) = self.awaiting(token) {
            let shard = self
                .sites
                .layout
                .shard_of(self.txns[index].keys.all[at].hash);
            self.lose_snapshot(index, Some(shard));
        }
    }

    pub(super) fn handle_blocked(&mut self, token: u64, home: ShardId) {
        if let Some((index, at)) = self.awaiting(token) {
            let txn = &mut self.txns[index];
            let shard = self.sites.layout.shard_of(txn.keys.all[at].hash);
            txn.attempt.blocked = Some((shard, home, self.now.monotonic_ns));
        }
    }

    /// Takes the answer to a request that has been out.
    fn take(&mut self, index: usize, at: usize, found: Found<'_>) {
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        let latency_ns = txn.meter.answer(now_ns);
        (self.cache.costs).add_read(&self.sites.layout, txn.keys.all[at].hash, latency_ns);
        // A long read is not a stalled one.
        if found.fresh >= txn.keys.all[at].at_least {
            txn.timer.wake_ns = txn.timer.wake_ns.max(now_ns + self.config.retry_ns / 8);
        }
        let (key, bytes) = txn.keys.at(at);
        let value = found.value.map(|value| {
            let cached = self.cache.copy_of(key.place, bytes, found.version);
            cached.unwrap_or_else(|| self.spares.copy(value.0))
        });
        let observed = Observed {
            value,
            version: found.version,
            fresh: found.fresh,
        };
        match txn.pin {
            // The past is of no use to the cache.
            Some(_) => self.note_read(index, at, observed),
            None => self.accept(index, at, observed, found.write_gap_ns),
        }
    }

    /// Makes what was found the transaction's read, and offers it to the cache.
    #[inline(always)]
    pub(super) fn accept(&mut self, index: usize, at: usize, observed: Observed, gap_ns: u64) {
        let txn = &mut self.txns[index];
        let key = &mut txn.keys.all[at];
        let is_hot = key.place != Place::NONE || self.cache.note_miss(&self.now, key.hash);
        if matches!(key.fetch, Fetch::Sharing) || (is_hot && !self.cache.wants_callbacks()) {
            let bytes = key.bytes(&txn.keys.arena);
            key.place = (self.cache).offer(self.now, key.hash, bytes, &observed, Some(gap_ns));
        }
        self.note_read(index, at, observed);
    }

    #[inline(always)]
    fn note_read(&mut self, index: usize, at: usize, observed: Observed) {
        let txn = &mut self.txns[index];
        let key = &mut txn.keys.all[at];
        if let Some(earlier) = &key.read {
            let has_changed = !earlier.is_same_as(&observed);
            self.stats.stale_hits += u64::from(has_changed && key.cached);
            // Until it commits, only a read that the application has yet to see is made again.
            key.cached &= txn.phase.is_committing();
            if has_changed && txn.phase.is_committing() {
                return self.finish(index, Some(Failure::Conflict));
            }
        }
        if key.read.insert(observed).fresh < key.at_least {
            return self.retry_soon(index);
        }
        (key.fetch, key.at_least) = (Fetch::Idle, Timestamp(0));
        txn.progress.outstanding -= 1;
        if txn.may_go_on_reading() {
            self.go_on_reading(index);
        }
    }
}
