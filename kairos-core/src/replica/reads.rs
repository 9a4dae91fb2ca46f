//! The reads that a primary answers, and holds back until it can answer them well.
//!
//! Every answer comes from applied state. What a primary that has been deposed without knowing it
//! serves is no fresher than the last `closed` that it applied, and up to there it is right.

use super::sharers::Sharers;
use super::state::State;
use crate::coverage::Branch;
use crate::env::Env;
use crate::outbox::Peer;
use crate::rules::{Rule, enforced};
use crate::shard::Shard;
use crate::types::{ClientId, KeyHash, MILLISECOND, Timestamp, TxnId};
use crate::watermark::Closer;
use crate::wire::{Bytes, Get, Page, Reply, Scan};

const HELD_MAX: usize = 4_096;
/// Once a round's answers hold this many bytes of values, the other GETs wait for the next.
const ROUND_VALUE_BYTES: usize = 4 << 20;
/// A page is as long as this many short ones.
const SHORT_PAGES: usize = 8;
/// The most pages of scans that one round lists.
const ROUND_PAGES: usize = 4;
/// How long a GET waits for a staged write to its key to be resolved, beyond two replications.
const HOLD_STAGED_NS: u64 = 20 * MILLISECOND;
/// How long a GET waits for the freshness that it asked for.
const HOLD_FRESH_NS: u64 = 250 * MILLISECOND;

/// What a GET asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Latest,
    /// The same, and a callback once the key is written.
    Shared,
    /// What the key held at [`Get::at_least`].
    Past,
}

/// A GET, apart from its key.
#[derive(Clone, Copy)]
pub(crate) struct Reader {
    pub client: ClientId,
    pub hash: KeyHash,
    pub wanted: Wanted,
}

struct HeldGet {
    reader: Reader,
    token: u64,
    key: Vec<u8>,
    at_least: Timestamp,
    /// The version when the request came.
    version: Timestamp,
    since_ns: u64,
    /// The staged attempt that a read of the past was last found to wait for.
    blocker: Option<TxnId>,
}

#[derive(Default)]
pub(crate) struct Reads {
    pub sharers: Sharers,
    held: Vec<HeldGet>,
    /// When to look at those again.
    review_ns: u64,
    /// The bytes of the values that this round has sent.
    sent_bytes: usize,
    spare_keys: Vec<Vec<u8>>,
    value: Vec<u8>,
}

/// Whether no write to a key can still be dated up to `at`. `blocker` spares a search.
fn is_final(shard: &Shard, hash: KeyHash, at: Timestamp, blocker: &mut Option<TxnId>) -> bool {
    let table = &shard.txn_table;
    if table.closed < at || blocker.is_some_and(|txn| table.find_staged(txn).is_ok()) {
        return !enforced(Rule::SnapshotWaitsForWrites);
    }
    *blocker = shard.blocker(hash, at).map(|staged| staged.txn);
    blocker.is_none() || !enforced(Rule::SnapshotWaitsForWrites)
}

impl Reads {
    #[inline]
    pub fn get(
        &mut self,
        shard: &Shard,
        env: &mut Env,
        closer: &mut Closer,
        reader: Reader,
        get: Get,
    ) {
        let (hash, mut blocker) = (reader.hash, None);
        let is_spent = self.sent_bytes >= ROUND_VALUE_BYTES;
        let is_ready = match reader.wanted {
            Wanted::Past => is_final(shard, hash, get.at_least, &mut blocker),
            // The first test spares most requests a second look-up.
            _ if shard.txn_table.closed >= get.at_least => !shard.is_staged(hash),
            _ => !shard.is_staged(hash) && shard.store.version(hash, get.key.0) >= get.at_least,
        };
        if (is_ready && !is_spent) || self.held.len() >= HELD_MAX {
            self.sent_bytes += self.answer(shard, env, reader, get, is_ready);
            return;
        }
        closer.hurry(get.at_least, env.time);
        let mut key = self.spare_keys.pop().unwrap_or_default();
        get.key.0.clone_into(&mut key);
        if is_spent || self.held.is_empty() {
            self.review_ns = env.now_ns + if is_spent { 0 } else { HOLD_STAGED_NS };
        }
        self.held.push(HeldGet {
            reader,
            token: get.token,
            key,
            at_least: get.at_least,
            version: shard.store.version(hash, get.key.0),
            since_ns: env.now_ns,
            blocker,
        });
    }

    /// Returns the size of the value.
    #[inline]
    fn answer(
        &mut self,
        shard: &Shard,
        env: &mut Env,
        reader: Reader,
        get: Get,
        is_ready: bool,
    ) -> usize {
        let (Reader { client, hash, .. }, token, key) = (reader, get.token, get.key.0);
        if !is_ready && let Some(staged) = shard.blocker(hash, get.at_least) {
            let home = staged.home;
            env.reply(client, &Reply::Blocked { token, home });
        }
        let found = match reader.wanted {
            Wanted::Past if !is_ready => None,
            Wanted::Past => {
                let Some(found) = shard.get_past(hash, key, get.at_least, &mut self.value) else {
                    env.coverage.reach(Branch::HistoryLost);
                    env.reply(client, &Reply::Lost(token));
                    return 0;
                };
                if shard.has_changed_since(hash, key, get.at_least) {
                    env.coverage.reach(Branch::ReadFromHistory);
                }
                Some(found)
            }
            wanted => {
                if wanted == Wanted::Shared {
                    self.sharers.add(env, hash, client);
                }
                Some(shard.get(hash, key, &mut self.value))
            }
        };
        env.reply(client, &Reply::Got { token, found });
        found
            .and_then(|found| found.value)
            .map_or(0, |value| value.0.len())
    }

    /// Ends a round, in which entries may have been applied.
    #[inline]
    pub fn release(&mut self, state: &State, env: &mut Env, closer: &mut Closer, progressed: bool) {
        let sent_bytes = std::mem::take(&mut self.sent_bytes);
        if !self.held.is_empty() && (progressed || env.now_ns >= self.review_ns) {
            self.review_held(state, env, closer, sent_bytes);
        }
    }

    /// Answers the held GETs that have what they waited for, or have waited long enough.
    fn review_held(
        &mut self,
        state: &State,
        env: &mut Env,
        closer: &mut Closer,
        mut sent_bytes: usize,
    ) {
        let (shard, mut releases) = (&state.shard, 0);
        let hold_staged_ns = HOLD_STAGED_NS + 2 * env.replication_ns(state.id);
        self.review_ns = env.now_ns + HOLD_STAGED_NS;
        let mut all = std::mem::take(&mut self.held);
        all.retain_mut(|held| {
            let (hash, waited_ns) = (held.reader.hash, env.now_ns - held.since_ns);
            let (is_ready, is_staged) = match held.reader.wanted {
                Wanted::Past => (
                    is_final(shard, hash, held.at_least, &mut held.blocker),
                    false,
                ),
                _ => {
                    let version = shard.store.version(hash, &held.key);
                    let is_fresh = shard.fresh(hash, version) >= held.at_least;
                    (is_fresh, version == held.version && shard.is_staged(hash))
                }
            };
            if !is_ready && waited_ns < HOLD_FRESH_NS {
                closer.hurry(held.at_least, env.time);
                return true;
            }
            if is_staged && waited_ns < hold_staged_ns {
                return true;
            }
            // One goes in any case, or a stream of new requests could starve these.
            if sent_bytes >= ROUND_VALUE_BYTES && releases > 0 {
                self.review_ns = env.now_ns;
                return true;
            }
            let get = Get {
                token: held.token,
                key: Bytes(&held.key),
                at_least: held.at_least,
            };
            sent_bytes += self.answer(shard, env, held.reader, get, is_ready);
            releases += 1;
            self.spare_keys.push(std::mem::take(&mut held.key));
            false
        });
        self.held = all;
    }

    /// Answers a request for a page.
    pub fn scan(
        &mut self,
        shard: &Shard,
        env: &mut Env,
        closer: &mut Closer,
        client: ClientId,
        scan: &Scan,
    ) {
        let table = &shard.txn_table;
        let page = if self.sent_bytes >= ROUND_VALUE_BYTES {
            Page::Unavailable
        } else if table.watermark() >= scan.at || !enforced(Rule::SnapshotWaitsForWrites) {
            self.sent_bytes += ROUND_VALUE_BYTES / ROUND_PAGES;
            let budget_bytes = env.config.chunk_bytes / if scan.is_short { SHORT_PAGES } else { 1 };
            shard.scan_past(scan, budget_bytes, &mut env.scratch)
        } else if let Some(staged) = table.staged.front().filter(|_| table.closed >= scan.at) {
            Page::Blocked(staged.home)
        } else {
            closer.hurry(scan.at, env.time);
            Page::Unavailable
        };
        if page == Page::Lost {
            env.coverage.reach(Branch::HistoryLost);
        }
        let reply = Reply::Page(scan.token, page);
        (env.output.outbox).push(Peer::Client(client), false, &reply);
    }

    pub fn idle_ns(&self, env: &Env) -> Option<u64> {
        (!self.held.is_empty()).then(|| self.review_ns.saturating_sub(env.now_ns))
    }
}
