//! Keeping younger writers off the keys of a transaction that keeps losing.
//!
//! A reservation turns away every write to its keys but those of older reservations. Its *turn*
//! comes once no older one is in its way and the prepared writes to what it reads have ended, so
//! what it reads from then on stays current. Age is one order at every validator, so the oldest
//! waits for no other. A writer that is turned away holds nothing while it waits.
//!
//! Validation judges a transaction in the same way with or without its turn. A reservation that is
//! lost, or ends too early, costs only time.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use nohash_hasher::IntMap;

use crate::limits::{RESERVATION_LEASE_NS, RESERVATION_MAX_NS};
use crate::types::{ClientId, KeyHash, Timestamp, TxnId};
use crate::wire::Reserve;

/// The most keys in all reservations together. Further transactions go on without one.
const KEYS_MAX: usize = 1 << 18;

/// The writes that have passed and not ended.
pub(super) type Prepared = IntMap<KeyHash, TxnId>;

#[derive(Clone, Copy, Debug)]
struct Use {
    hash: KeyHash,
    reads: bool,
    writes: bool,
}

#[derive(Debug)]
struct Reservation {
    client: ClientId,
    token: u64,
    /// Empty once its turn has lasted too long.
    uses: Vec<Use>,
    renewed_ns: u64,
    /// When its turn came.
    turn_ns: Option<u64>,
}

#[derive(Debug)]
struct ReservedKey {
    /// No write to it that has passed is later. Unlike the table's, this bound rises only when this
    /// very key is written.
    last_write: Timestamp,
    /// The reservations that have it, oldest first, and whether each writes it.
    queue: Vec<(TxnId, bool)>,
}

#[derive(Debug, Default)]
pub(super) struct Reservations {
    by_priority: BTreeMap<TxnId, Reservation>,
    keys: IntMap<KeyHash, ReservedKey>,
    uses: usize,
    /// The clients to tell that it is their turn, with their tokens.
    pub turns: Vec<(ClientId, u64)>,
}

impl Reservations {
    #[inline]
    pub fn has_keys(&self) -> bool {
        self.uses > 0
    }

    pub fn len(&self) -> usize {
        self.by_priority.len()
    }

    /// Whether a write must give way. One without a priority is the youngest.
    pub fn turns_away(&self, hash: KeyHash, priority: Option<TxnId>) -> bool {
        let oldest = self.keys.get(&hash).map(|key| key.queue[0].0);
        oldest.is_some_and(|oldest| priority.is_none_or(|priority| oldest < priority))
    }

    pub fn last_write(&self, hash: KeyHash) -> Option<Timestamp> {
        self.keys.get(&hash).map(|key| key.last_write)
    }

    pub fn note_write(&mut self, hash: KeyHash, ts: Timestamp) {
        if let Some(key) = self.keys.get_mut(&hash) {
            key.last_write = key.last_write.max(ts);
        }
    }

    /// Makes, replaces or renews a reservation. `last_write` bounds the writes that a key has had.
    pub fn reserve(
        &mut self,
        client: ClientId,
        request: &Reserve<'_>,
        last_write: impl Fn(KeyHash) -> Timestamp,
        prepared: &Prepared,
        now_ns: u64,
    ) {
        let (priority, token) = (request.priority, request.token);
        if let Some(known) = self
            .by_priority
            .get_mut(&priority)
            .filter(|r| r.token >= token)
        {
            (known.client, known.renewed_ns) = (client, now_ns);
            self.turns
                .extend(known.turn_ns.map(|_| (client, known.token)));
            return;
        }
        let replaced = self.leave_queues(priority);
        let mut uses = uses_of(request);
        if self.uses + self.by_priority.len() + uses.len() >= KEYS_MAX {
            uses.clear();
        }
        for &Use { hash, writes, .. } in &uses {
            let key = self.keys.entry(hash).or_insert_with(|| ReservedKey {
                last_write: last_write(hash),
                queue: Vec::new(),
            });
            let place = key.queue.partition_point(|&(other, _)| other < priority);
            key.queue.insert(place, (priority, writes));
        }
        self.uses += uses.len();
        let has_keys = !uses.is_empty();
        let reservation = Reservation {
            client,
            token,
            uses,
            renewed_ns: now_ns,
            turn_ns: None,
        };
        self.by_priority.insert(priority, reservation);
        self.offer_turn(priority, prepared, now_ns);
        if !has_keys {
            self.by_priority.remove(&priority);
        }
        self.review(replaced.iter().map(|used| used.hash), prepared, now_ns);
    }

    pub fn unreserve(&mut self, priority: TxnId, prepared: &Prepared, now_ns: u64) {
        self.give_way(priority, prepared, now_ns);
        self.by_priority.remove(&priority);
    }

    /// Ends the reservations that have not been renewed, and the turns that have lasted too long.
    /// Returns whether there were any.
    pub fn expire(&mut self, prepared: &Prepared, now_ns: u64) -> bool {
        let is_silent = |r: &Reservation| now_ns >= r.renewed_ns + RESERVATION_LEASE_NS;
        let is_spent = |r: &Reservation| {
            r.turn_ns
                .is_some_and(|ns| now_ns >= ns + RESERVATION_MAX_NS)
        };
        let ended = (self.by_priority.iter()).filter(|(_, r)| is_silent(r) || is_spent(r));
        let ended = Vec::from_iter(ended.map(|(&priority, _)| priority));
        ended
            .iter()
            .for_each(|&priority| self.give_way(priority, prepared, now_ns));
        // One that is spent stays, or its next renewal would make it anew.
        self.by_priority.retain(|_, r| !is_silent(r));
        // Prepared writes may have been given up on too.
        for priority in Vec::from_iter(self.by_priority.keys().copied()) {
            self.offer_turn(priority, prepared, now_ns);
        }
        !ended.is_empty()
    }

    fn give_way(&mut self, priority: TxnId, prepared: &Prepared, now_ns: u64) {
        let uses = self.leave_queues(priority);
        self.review(uses.iter().map(|used| used.hash), prepared, now_ns);
    }

    fn leave_queues(&mut self, priority: TxnId) -> Vec<Use> {
        let reservation = self.by_priority.get_mut(&priority);
        let uses = reservation.map_or(Vec::new(), |r| std::mem::take(&mut r.uses));
        self.uses -= uses.len();
        for used in &uses {
            if let Entry::Occupied(mut key) = self.keys.entry(used.hash) {
                key.get_mut().queue.retain(|&(other, _)| other != priority);
                if key.get().queue.is_empty() {
                    key.remove();
                }
            }
        }
        uses
    }

    /// Gives their turns to those at the heads of some keys' queues, if they need wait no longer.
    pub fn review(
        &mut self,
        keys: impl Iterator<Item = KeyHash>,
        prepared: &Prepared,
        now_ns: u64,
    ) {
        let mut heads = BTreeSet::new();
        for queue in keys.filter_map(|hash| Some(&self.keys.get(&hash)?.queue)) {
            let readers = queue.iter().take_while(|&&(_, writes)| !writes).count();
            heads.extend(
                queue
                    .iter()
                    .take(readers + 1)
                    .map(|&(priority, _)| priority),
            );
        }
        (heads.into_iter()).for_each(|priority| self.offer_turn(priority, prepared, now_ns));
    }

    fn offer_turn(&mut self, priority: TxnId, prepared: &Prepared, now_ns: u64) {
        let Some(waiting) = self
            .by_priority
            .get_mut(&priority)
            .filter(|r| r.turn_ns.is_none())
        else {
            return;
        };
        let must_wait = |used: &Use| {
            let queue = self.keys[&used.hash].queue.iter();
            let mut older = queue.take_while(|&&(other, _)| other < priority);
            older.any(|&(_, writes)| writes || used.writes)
                || (used.reads && prepared.contains_key(&used.hash))
        };
        if !waiting.uses.iter().any(must_wait) {
            waiting.turn_ns = Some(now_ns);
            self.turns.push((waiting.client, waiting.token));
        }
    }
}

/// Each key once.
fn uses_of(request: &Reserve<'_>) -> Vec<Use> {
    let of = |reads| {
        move |hash| Use {
            hash,
            reads,
            writes: !reads,
        }
    };
    let reads = request.reads.words().map(of(true));
    let mut uses = Vec::from_iter(reads.chain(request.writes.words().map(of(false))));
    uses.sort_unstable_by_key(|used| used.hash);
    uses.dedup_by(|same, kept| {
        let is_same = same.hash == kept.hash;
        kept.reads |= is_same && same.reads;
        kept.writes |= is_same && same.writes;
        is_same
    });
    uses
}
