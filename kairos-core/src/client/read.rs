//! The step that reads: from the cache where it can, and otherwise by a fetch.

use super::cache::Place;
use super::keys::Fetch;
use super::local::{LocalMemory, LocalReads};
use super::staleness::CopyJudge;
use super::txn::{Mode, Phase, Txn};
use super::{Coordinator, Failure, Handle, Value};
use crate::limits;

/// The most keys that one transaction fetches at once.
const FETCH_WINDOW: usize = 256;
/// The transactions whose cache entries are loaded together.
const FETCH_BATCH: usize = 8;

/// The transactions whose reading is yet to begin.
#[derive(Default)]
pub(super) struct ReadQueue {
    /// They wait for a reading of the clock.
    waiting: Vec<usize>,
    /// Their steps have started, and their keys have yet to be looked for.
    started: Vec<usize>,
    /// Where the cache has the keys of the batch in hand.
    places: Vec<Place>,
}

impl ReadQueue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.started.is_empty()
    }
}

impl Txn {
    /// Whether it has more keys to go through, or nothing left to wait for.
    #[inline]
    pub(super) fn may_go_on_reading(&self) -> bool {
        self.progress.next < self.keys.all.len()
            || (self.progress.outstanding == 0 && self.early.unanswered == 0)
    }
}

impl Coordinator {
    /// Queues the step that reads `keys`, all at once, for the next
    /// [`Coordinator::start_fetches`]. This needs no reading of the clock, but one must come
    /// between the two.
    #[inline]
    pub fn read(
        &mut self,
        Handle(index): Handle,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<(), Failure> {
        let txn = &mut self.txns[index];
        if !txn.may_start_step() {
            return Ok(());
        }
        if txn.mode == Mode::Snapshot {
            txn.keys.clear(&mut self.spares);
            if txn.pin.is_none() {
                self.lose_snapshot(index, None);
                return Ok(());
            }
        } else if txn.phase != Phase::Idle {
            txn.keys.want_again();
        }
        (txn.early.batch, txn.early.unanswered, txn.early.holds) = (0, 0, false);
        txn.keys.start_asking();
        // Among many, there is time to find out first whether an address is needed.
        let is_alone = self.read_queue.waiting.is_empty();
        for key in keys {
            let key = key.as_ref();
            let hash = self.sites.layout.hash(key);
            self.cache.prefetch_place(hash);
            if is_alone {
                self.fetcher.prefetch_address(hash);
            }
            if let Err(limit) = limits::check(key, None).and_then(|()| txn.keys.ask(hash, key)) {
                self.finish(index, Some(limit.into()));
                return Err(limit.into());
            }
        }
        txn.progress.steps = txn.progress.steps.saturating_add(1);
        if txn.has_claims() {
            self.bypass_cache(index);
        }
        self.txns.set_phase(index, Phase::Queued);
        self.read_queue.waiting.push(index);
        Ok(())
    }

    /// How many steps are queued.
    #[inline]
    pub fn queued(&self) -> usize {
        self.read_queue.waiting.len()
    }

    /// The first half of [`Coordinator::start_fetches`]. Returns whether it has asked for an early
    /// validation, which a host may want on its way before the rest.
    #[inline]
    pub fn start_validation(&mut self) -> bool {
        !self.read_queue.waiting.is_empty() && self.start_waiting_steps()
    }

    fn start_waiting_steps(&mut self) -> bool {
        let (ts, bounded) = (self.present(), self.is_bounded());
        for at in 0..self.read_queue.waiting.len() {
            let index = self.read_queue.waiting[at];
            if self.txns[index].phase == Phase::Queued {
                self.start_timer(index);
                self.enter_reading(index, false);
                self.join_batch(index, ts, bounded);
                self.read_queue.started.push(index);
            }
        }
        self.read_queue.waiting.clear();
        self.send_batch(ts)
    }

    /// Works on the queued steps together, so that their cache misses overlap, and requests every
    /// key that is due. What lies in `memory` it reads on the spot.
    #[inline]
    pub fn start_fetches(&mut self, memory: &impl LocalMemory) {
        self.start_validation();
        if !self.read_queue.started.is_empty() || !self.fetcher.is_idle() {
            self.look_for_keys(memory);
        }
    }

    fn look_for_keys(&mut self, memory: &impl LocalMemory) {
        let mut started = std::mem::take(&mut self.read_queue.started);
        let mut local = LocalReads::new(memory);
        for batch in started.chunks(FETCH_BATCH) {
            self.read_queue.places.clear();
            batch.iter().for_each(|&index| self.locate_keys(index));
            local.start(self);
            (self.read_queue.places.iter()).for_each(|&place| self.cache.prefetch_value(place));
            batch.iter().for_each(|&index| self.continue_reading(index));
            local.run(self, false);
        }
        local.run(self, true);
        started.clear();
        self.read_queue.started = started;
    }

    /// Looks in the cache's index. The keys that are not there can be requested at once.
    #[inline]
    fn locate_keys(&mut self, index: usize) {
        let txn = &mut self.txns[index];
        let first = txn.progress.next;
        let window = first..txn.keys.all.len().min(first + FETCH_WINDOW);
        let mut missing = 0;
        for (key, at) in txn.keys.all[window].iter_mut().zip(first as u32..) {
            if !matches!(key.fetch, Fetch::New) {
                continue;
            }
            key.place = self.cache.locate(key.hash);
            if key.place != Place::NONE {
                self.read_queue.places.push(key.place);
                continue;
            }
            key.fetch = Fetch::Queued;
            self.fetcher.prefetch_address(key.hash);
            self.cache.prefetch_count(key.hash);
            self.fetcher.queue.push_back((index as u32, at));
            missing += 1;
        }
        txn.progress.outstanding = missing;
        if let Mode::LooselyStale(_) = txn.mode {
            let keys = txn.keys.all[first..].iter().take(FETCH_WINDOW);
            keys.for_each(|key| self.listings.prefetch(key.hash));
        }
        self.stats.reads += missing as u64;
    }

    /// The value of a key that the transaction has fetched or written.
    pub fn value(&self, Handle(index): Handle, key: &[u8]) -> Option<&Value> {
        let keys = &self.txns[index].keys;
        keys.value(&keys.all[keys.find(self.sites.layout.hash(key), key)?])
    }

    /// The values of the keys that the last step read, in the order in which they were given.
    #[inline]
    pub fn values(&self, Handle(index): Handle) -> impl Iterator<Item = Option<&Value>> {
        self.txns[index].keys.asked_values()
    }

    /// Requests every key that is not yet in hand, again if need be.
    pub(super) fn start_reading(&mut self, index: usize, committing: bool) {
        self.txns[index].keys.want_again();
        self.enter_reading(index, committing);
        self.continue_reading(index);
    }

    #[inline]
    fn enter_reading(&mut self, index: usize, committing: bool) {
        let txn = &mut self.txns[index];
        (txn.progress.next, txn.progress.outstanding) = (txn.keys.first_fetched, 0);
        self.enter(index, Phase::Reading { committing });
    }

    /// Goes through the keys, as far as the window allows: each is served by the cache or queued.
    fn continue_reading(&mut self, index: usize) {
        let judges_copies = self.own_writes.tracks_keys();
        let txn = &mut self.txns[index];
        let (mut next, mut outstanding) = (txn.progress.next, txn.progress.outstanding);
        for key in &mut txn.keys.all[next..] {
            if outstanding >= FETCH_WINDOW {
                break;
            }
            next += 1;
            if matches!(key.fetch, Fetch::New) {
                self.stats.reads += 1;
                if key.place == Place::UNKNOWN {
                    key.place = self.cache.locate(key.hash);
                }
                let bytes = key.bytes(&txn.keys.arena);
                if let Some(copy) = self.cache.read(&self.now, key.place, bytes) {
                    let mut fresh = Some(copy.fresh);
                    if judges_copies {
                        let judge = CopyJudge {
                            mode: txn.mode,
                            now: &self.now,
                            sites: &self.sites,
                            listings: &self.listings,
                            own_writes: &self.own_writes,
                        };
                        fresh = judge.freshness(key.hash, copy.fresh);
                    }
                    if let Some(fresh) = fresh {
                        key.read.get_or_insert_with(|| copy.clone()).fresh = fresh;
                        (key.cached, key.fetch) = (true, Fetch::Idle);
                        self.stats.hits += 1;
                        continue;
                    }
                }
            } else if !matches!(key.fetch, Fetch::Wanted) {
                continue;
            }
            key.fetch = Fetch::Queued;
            self.fetcher
                .queue
                .push_back((index as u32, next as u32 - 1));
            outstanding += 1;
        }
        (txn.progress.next, txn.progress.outstanding) = (next, outstanding);
        if outstanding == 0 && txn.early.unanswered == 0 {
            self.end_reading(index);
        }
    }

    /// Call once [`Txn::may_go_on_reading`].
    #[inline]
    pub(super) fn go_on_reading(&mut self, index: usize) {
        let txn = &self.txns[index];
        match txn.progress.next < txn.keys.all.len() {
            true => self.continue_reading(index),
            false => self.end_reading(index),
        }
    }

    fn end_reading(&mut self, index: usize) {
        let txn = &mut self.txns[index];
        if txn.early.batch != 0 && self.apply_bounds(index) {
            self.txns[index].progress.next = 0;
            return self.continue_reading(index);
        }
        let txn = &mut self.txns[index];
        txn.keys.first_fetched = txn.keys.all.len();
        match txn.phase {
            Phase::Reading { committing: true } => self.start_attempt(index),
            _ => self.finish(index, None),
        }
    }
}
