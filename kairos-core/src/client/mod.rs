//! The client's side: the cache, and the coordinator of its transactions.
//!
//! The application works on a transaction in steps. It starts one with [`Coordinator::read`],
//! [`Coordinator::commit`], [`Coordinator::verify`], [`Coordinator::rerun`],
//! [`Coordinator::pin`], [`Coordinator::scan`] or [`Coordinator::inquire`], and must leave the
//! transaction alone until [`Coordinator::poll`] has a result. The host calls
//! [`Coordinator::set_time`] before anything else, passes on what arrives, calls
//! [`Coordinator::advance`] and [`Coordinator::start_fetches`], and carries out what the `drain*`
//! methods give it.

mod attempt;
mod blame;
mod cache;
mod claims;
mod clock;
mod commit;
mod config;
mod continuity;
mod costs;
mod decide;
mod early;
mod error;
mod fairness;
mod fetch;
mod keys;
mod listings;
mod local;
mod outcome;
mod own_writes;
mod prepare;
mod read;
mod restart;
mod scan;
mod sites;
mod snapshot;
mod staleness;
mod stats;
mod timers;
mod timestamp;
mod txn;
mod upload;
mod value;

use std::ops::Range;
use std::sync::Arc;

use cache::Cache;
pub use cache::{ENTRY_OVERHEAD_BYTES, Past};
pub use claims::Bookmark;
use clock::CommitClock;
pub use config::Config;
use early::{Batches, Guesses};
pub use error::{Awaited, Failure};
use fetch::Fetcher;
pub use fetch::MemoryRead;
use listings::Listings;
pub use local::{LocalMemory, NoLocalMemory, Region};
pub use outcome::Receipt;
use outcome::Unacknowledged;
pub use own_writes::OwnWrites;
use read::ReadQueue;
pub use sites::Reach;
use sites::{Links, Sites};
use snapshot::PinLead;
pub use stats::Stats;
pub use txn::{Commit, Handle, Mode};
use txn::{INDEX_BITS, Phase, Txns};
pub use value::Value;
use value::{Observed, Spares};

use crate::coverage::{Branch, Coverage};
use crate::layout::Layout;
use crate::limits::{self, allowance_ns};
use crate::outbox::Outgoing;
use crate::reference::{Agreement, Reference};
use crate::rules::{Rule, enforced};
use crate::types::{Now, SiteId};
use crate::wire::{ListBuffer, Malformed, Reply, decode};

/// The protocol state of one client, or of one of its threads.
pub struct Coordinator {
    config: Config,
    now: Now,
    clock: CommitClock,
    reference: Reference,
    /// Whether the nodes' clocks admit that reference.
    shares_reference: bool,
    sites: Sites,
    cache: Cache,
    txns: Txns,
    read_queue: ReadQueue,
    fetcher: Fetcher,
    batches: Batches,
    guesses: Guesses,
    listings: Listings,
    own_writes: Arc<OwnWrites>,
    /// How many of the client's fresh starts this coordinator has taken into account.
    fresh_starts: u64,
    spares: Spares,
    /// No timer is due before this.
    review_ns: u64,
    /// The silence after which a request is taken for lost.
    patience_ns: u64,
    pin_lead: PinLead,
    /// Whether some attempt may be waiting for a pong from its home.
    awaits_homes: bool,
    unacknowledged: Unacknowledged,
    attempts: u64,
    lists: [ListBuffer; 2],
    stats: Stats,
    coverage: Coverage,
}

impl Coordinator {
    /// A client with no links.
    pub fn new(config: Config, layout: Layout, now: Now) -> Self {
        Self {
            now,
            clock: CommitClock::default(),
            reference: Reference::default(),
            shares_reference: true,
            sites: Sites::new(layout),
            cache: Cache::new(
                config.policy.clone(),
                config.cache_bytes,
                config.padding_bytes,
            ),
            txns: Txns::default(),
            read_queue: ReadQueue::default(),
            fetcher: Fetcher::new(config.addresses),
            batches: Batches::default(),
            guesses: Guesses::default(),
            listings: Listings::new(config.listed_keys, config.retry_ns),
            own_writes: Arc::default(),
            fresh_starts: 0,
            spares: Spares::default(),
            review_ns: u64::MAX,
            patience_ns: config.retry_ns,
            pin_lead: PinLead::default(),
            awaits_homes: false,
            unacknowledged: Unacknowledged::default(),
            attempts: 0,
            lists: Default::default(),
            stats: Stats::default(),
            coverage: Coverage::default(),
            config,
        }
    }

    /// The record of this client's writes.
    pub fn own_writes(&self) -> &Arc<OwnWrites> {
        &self.own_writes
    }

    /// Makes this a coordinator of the client whose writes those are. It must not have written to
    /// this incarnation of the cluster yet.
    pub fn join(&mut self, own_writes: Arc<OwnWrites>) {
        // A cache does not hear of another coordinator's writes in any other way.
        if Arc::strong_count(&own_writes) > 1 {
            own_writes.track_keys();
        }
        self.fresh_starts = own_writes.fresh_starts();
        self.own_writes = own_writes;
    }

    /// Changes the bound on the cache.
    pub fn set_cache_bytes(&mut self, bytes: usize) {
        self.cache.set_capacity(bytes);
    }

    /// Sets the time for the calls that follow. Commits and early validations are dated by it, so
    /// it must have been read after the application asked for the steps that then start.
    ///
    /// `reference` is asked what the clock's bound is relative to, if that may have changed.
    #[inline]
    pub fn set_time(&mut self, now: Now, reference: impl FnOnce() -> Reference) {
        if std::mem::replace(&mut self.now, now).generation != now.generation {
            self.doubt_timestamps();
            self.set_reference(reference());
        }
        self.cache.check_clock(now);
        if self.clock.needs_reading() && self.clock.judge(now) {
            self.coverage.reach(Branch::TimeBorrowed);
            self.doubt_timestamps();
        }
    }

    /// Says what the clock's bound is relative to, before the first transaction.
    #[cold]
    pub fn set_reference(&mut self, reference: Reference) {
        self.reference = reference;
        self.shares_reference =
            self.sites.agreement.admits(reference) || !enforced(Rule::ClocksShareReference);
    }

    /// Opens a transaction.
    #[inline]
    pub fn begin(&mut self, mode: Mode) -> Handle {
        if let Mode::LooselyStale(_) = mode {
            self.own_writes.track_keys();
        }
        self.txns.open(mode)
    }

    /// How many transactions are open.
    #[inline]
    pub fn open_transactions(&self) -> usize {
        self.txns.open_count()
    }

    /// Buffers a put, or with no value a delete.
    pub fn write(&mut self, txn: Handle, key: &[u8], value: Option<&[u8]>) -> Result<(), Failure> {
        limits::check(key, value)?;
        let value = value.map(|value| self.spares.copy(value));
        Ok((self.txns[txn.0].keys).write(self.sites.layout.hash(key), key, value)?)
    }

    /// The result of the last step, once it has one. The [`Commit`] means something after a commit.
    #[inline]
    pub fn poll(&self, Handle(index): Handle) -> Option<Result<Commit, Failure>> {
        let txn = &self.txns[index];
        (txn.phase == Phase::Idle).then(|| txn.failure.map_or(Ok(txn.commit), Err))
    }

    /// Closes a transaction, at any point. A decide that is out is still seen through.
    #[inline]
    pub fn end(&mut self, Handle(index): Handle) {
        self.txns[index].detached = true;
        match self.txns[index].phase {
            Phase::Idle => self.close(index),
            Phase::Deciding | Phase::Free => {}
            Phase::Preparing => self.abandon_attempt(index),
            _ => self.finish(index, None),
        }
    }

    /// Whether others may be waiting for the messages that ending a transaction would send.
    #[inline]
    pub fn must_announce_end(&self, Handle(index): Handle) -> bool {
        let txn = &self.txns[index];
        txn.phase != Phase::Idle || txn.has_claims()
    }

    #[inline]
    fn close(&mut self, index: usize) {
        if self.txns[index].has_claims() {
            self.unpin(index);
            self.unreserve(index);
        }
        self.txns.close(index, &mut self.spares);
    }

    /// A number for a request of one transaction, higher than any before.
    #[inline]
    fn next_number(&mut self, index: usize) -> u64 {
        self.attempts += 1;
        self.attempts << INDEX_BITS | index as u64
    }

    /// Takes a message from a site. After an error, the host should close that connection.
    pub fn handle(&mut self, from: SiteId, bytes: &[u8]) -> Result<(), Malformed> {
        match decode(bytes)? {
            Reply::Pong {
                ping,
                boot,
                time,
                routes,
                views,
            } => {
                let now_ns = self.now.monotonic_ns;
                let Some(links) = self.sites.handle_pong(now_ns, from, boot, ping) else {
                    return Ok(());
                };
                self.clock.observe(self.now, time, ping.sent_ns);
                let moved = self.sites.learn(from, routes, views);
                if links == Links::Severed {
                    self.start_afresh();
                }
                if moved || links != Links::Same {
                    self.cache.lose_callbacks();
                    self.retry_all();
                }
                self.patience_ns = self.config.retry_ns + allowance_ns(self.sites.replication_ns());
                if std::mem::take(&mut self.awaits_homes) {
                    self.review_homes();
                }
            }
            Reply::Agreement(agreement) => {
                self.sites.agreement = agreement;
                self.set_reference(self.reference);
            }
            // It may come from a past that a restore has undone.
            _ if self.sites.reach(from) == Reach::Down => {}
            Reply::Echo => {}
            Reply::Got { token, found } => self.handle_got(token, found),
            Reply::Validated {
                validator,
                attempt,
                verdict,
            } => self.handle_verdict(validator, attempt, verdict),
            Reply::Written {
                shard,
                attempt,
                answer,
            } => self.handle_written(shard, attempt, answer),
            Reply::Bounds {
                validator,
                batch,
                bounds,
            } => self.handle_bounds(validator, batch, bounds),
            Reply::Listed(listing) => {
                if self.listings.take(&listing) {
                    self.coverage.reach(Branch::ListingInterrupted);
                }
            }
            Reply::Invalidate(hash) => self.cache.invalidate(hash),
            Reply::Staged {
                shard,
                attempt,
                answer,
            } => self.handle_staged(shard, attempt, answer),
            Reply::PieceWritten {
                shard,
                attempt,
                number,
                answer,
            } => {
                self.sites.excuse_silence(self.now.monotonic_ns, from);
                self.handle_piece(shard, attempt, number, answer);
            }
            Reply::Blocked { token, home } => self.handle_blocked(token, home),
            Reply::Reserved(validator, token) => self.handle_reserved(validator, token),
            Reply::Pinned(shard, number, pinned) => self.handle_pinned(shard, number, pinned),
            Reply::Lost(token) => self.handle_lost(token),
            Reply::Page(token, page) => self.handle_page(token, page),
        }
        Ok(())
    }

    /// Takes the news that the link to a site has opened or closed.
    pub fn handle_link(&mut self, site: SiteId, reach: Reach) {
        if self.sites.set_link(self.now.monotonic_ns, site, reach) {
            self.cache.lose_callbacks();
            self.retry_all();
        }
    }

    /// Caches a key with an empty value as if it had long been in use, so that a simulation can
    /// start in its steady state. Nothing checks `past`, so no guarantee survives this.
    pub fn preload(&mut self, key: &[u8], past: &Past) {
        let observed = Observed {
            value: Some(Value::default()),
            version: past.version,
            fresh: past.read,
        };
        let hash = self.sites.layout.hash(key);
        self.cache.preload(self.now, hash, key, &observed, past);
    }

    /// Hands over the messages to send.
    #[inline]
    pub fn drain(&mut self, send: impl FnMut(Outgoing<'_>)) {
        self.sites.outbox.drain(send);
    }

    /// Swaps the one-sided reads to make into `reads`, which is emptied first.
    #[inline]
    pub fn drain_memory_reads(&mut self, reads: &mut Vec<MemoryRead>) {
        reads.clear();
        std::mem::swap(&mut self.fetcher.memory_reads, reads);
    }

    /// Hands over the transactions whose steps have ended since the last call.
    #[inline]
    pub fn drain_finished(&mut self) -> impl Iterator<Item = Handle> {
        self.txns.drain_finished()
    }

    /// The cluster's layout.
    pub fn layout(&self) -> &Layout {
        &self.sites.layout
    }

    /// Whether every shard's primary has been heard from, and every open link can be used.
    pub fn knows_every_shard(&self) -> bool {
        self.sites.is_ready()
    }

    /// Asks every site for news, as far as that is due.
    pub fn refresh(&mut self) {
        self.sites.ping_all(self.now.monotonic_ns);
    }

    /// How long a site has left a ping unanswered.
    pub fn silent_ns(&self, site: SiteId) -> u64 {
        self.sites.silent_ns(self.now.monotonic_ns, site)
    }

    /// Whether commits are now strictly serializable, as opposed to only serializable.
    #[inline]
    pub fn is_strict(&self) -> bool {
        self.is_bounded() && self.shares_reference
    }

    /// Whether timestamps now allow for the clock's error.
    #[inline]
    fn is_bounded(&self) -> bool {
        self.clock.error_ns(self.now).is_some()
    }

    /// What the client has last heard of the nodes' clocks.
    pub fn agreement(&self) -> Agreement {
        self.sites.agreement
    }

    /// The addresses of the large tables that reads go through at random.
    pub fn tables(&self) -> [Range<usize>; 3] {
        let [entries, index] = self.cache.extents();
        [self.fetcher.extent(), entries, index]
    }

    /// The rare branches that this client has taken.
    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        Stats {
            cache_keys: self.cache.len(),
            cache_bytes: self.cache.used_bytes(),
            ..self.stats
        }
    }
}
