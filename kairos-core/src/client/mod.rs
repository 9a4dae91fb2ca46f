//! The client's side: the cache, and the coordinator of its transactions.
//!
//! The application works on a transaction in steps. It starts one with [`Coordinator::fetch`],
//! [`Coordinator::commit`], [`Coordinator::verify`] or [`Coordinator::rerun`], and must leave the
//! transaction alone until [`Coordinator::poll`] has a result. The host calls
//! [`Coordinator::set_time`] before anything else, passes on what arrives, calls
//! [`Coordinator::advance`], and carries out what the `drain*` methods give it.

mod cache;
mod clock;
mod commit;
mod continuity;
mod costs;
mod error;
mod own_writes;
mod places;
mod read;
mod restart;
mod sites;
mod sketch;
mod spares;
mod timers;
mod timestamp;
mod txn;

use std::sync::Arc;

use cache::Cache;
pub use cache::{ENTRY_OVERHEAD_BYTES, Past};
use clock::CommitClock;
pub use error::{Awaited, Failure};
use own_writes::OwnWrites;
pub use sites::Reach;
use sites::{Links, Sites};
use spares::Spares;
pub use txn::{Commit, Value};
use txn::{Observed, Phase, Txn};

use crate::coverage::{Branch, Coverage};
use crate::layout::Layout;
use crate::lease::{CostAware, LeasePolicy};
use crate::limits;
use crate::outbox::Outgoing;
use crate::store::Pointer;
use crate::types::{MILLISECOND, Now, SECOND, SiteId};
use crate::wire::{ListBuffer, Malformed, Reply, decode};

/// A client's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// A random number that no other client has.
    pub identity: u64,
    /// `None` turns the cache off.
    pub policy: Option<Arc<dyn LeasePolicy>>,
    /// The bound on the cache.
    pub cache_bytes: usize,
    /// Counted against that bound for each key, by a simulation whose values are left out.
    pub padding_bytes: usize,
    /// How many records' addresses are remembered, at eight bytes each.
    pub addresses: usize,
    /// How long one step may take.
    pub timeout_ns: u64,
    /// The silence after which a request is taken for lost.
    pub retry_ns: u64,
}

impl Config {
    /// The default settings.
    pub fn new(identity: u64) -> Self {
        Self {
            identity,
            policy: Some(Arc::new(CostAware)),
            cache_bytes: 32 << 20,
            padding_bytes: 0,
            addresses: 1 << 20,
            timeout_ns: 5 * SECOND,
            retry_ns: 500 * MILLISECOND,
        }
    }
}

/// Names an open transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(usize);

impl Handle {
    /// A small number that no other open transaction has.
    pub fn index(self) -> usize {
        self.0
    }
}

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

/// Counts since the client started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Keys read, counting each once a run of a transaction.
    pub reads: u64,
    /// Reads served by the cache.
    pub hits: u64,
    /// Hits that turned out to be out of date.
    pub stale_hits: u64,
    /// Two-sided reads.
    pub server_reads: u64,
    /// Commits.
    pub commits: u64,
    /// Commits that needed no message.
    pub local_commits: u64,
    /// Commits refused because a read had changed.
    pub conflicts: u64,
    /// Attempts repeated without the application's knowledge.
    pub retries: u64,
    /// Keys in the cache now.
    pub cache_keys: usize,
    /// The size of the cache now.
    pub cache_bytes: usize,
}

/// The protocol state of one client.
pub struct Coordinator {
    config: Config,
    now: Now,
    clock: CommitClock,
    sites: Sites,
    cache: Cache,
    addresses: Vec<Pointer>,
    txns: Vec<Txn>,
    free: Vec<usize>,
    /// How many transactions are in a step.
    running: usize,
    finished: Vec<Handle>,
    /// Those whose reading is yet to start.
    queued: Vec<usize>,
    spares: Spares,
    memory_reads: Vec<MemoryRead>,
    /// No timer is due before this.
    review_ns: u64,
    attempts: u64,
    serial: u32,
    own_writes: OwnWrites,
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
            sites: Sites::new(layout),
            cache: Cache::new(
                config.policy.clone(),
                config.cache_bytes,
                config.padding_bytes,
            ),
            addresses: vec![Pointer::default(); config.addresses.next_power_of_two()],
            txns: Vec::new(),
            free: Vec::new(),
            running: 0,
            finished: Vec::new(),
            queued: Vec::new(),
            spares: Spares::default(),
            memory_reads: Vec::new(),
            review_ns: u64::MAX,
            attempts: 0,
            serial: 0,
            own_writes: OwnWrites::default(),
            lists: Default::default(),
            stats: Stats::default(),
            coverage: Coverage::default(),
            config,
        }
    }

    /// Sets the time for the calls that follow. A commit is dated by it, so it must have been
    /// read after the application asked for that commit.
    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.cache.check_clock(now);
        if self.clock.needs_reading() && self.clock.judge(now) {
            self.coverage.reach(Branch::TimeBorrowed);
        }
    }

    /// Opens a transaction. With `staleness_ns`, a read-only one may commit without a message if
    /// its reads all held at one instant within that long.
    pub fn begin(&mut self, staleness_ns: Option<u64>) -> Handle {
        let index = self.free.pop().unwrap_or_else(|| {
            self.txns.push(Txn::default());
            self.txns.len() - 1
        });
        let txn = &mut self.txns[index];
        (txn.phase, txn.staleness_ns) = (Phase::Idle, staleness_ns);
        Handle(index)
    }

    /// Buffers a put, or with no value a delete.
    pub fn write(&mut self, txn: Handle, key: &[u8], value: Option<&[u8]>) -> Result<(), Failure> {
        limits::check(key, value)?;
        let value = value.map(|value| self.spares.copy(value));
        Ok(self.txns[txn.0].write(self.sites.layout.hash(key), key, value)?)
    }

    /// The result of the last step, once it has one. The [`Commit`] means something after a commit.
    pub fn poll(&self, Handle(index): Handle) -> Option<Result<Commit, Failure>> {
        let txn = &self.txns[index];
        (txn.phase == Phase::Idle).then(|| txn.failure.map_or(Ok(txn.commit), Err))
    }

    /// Closes a transaction, at any point. A decide that is out is still seen through.
    pub fn end(&mut self, Handle(index): Handle) {
        self.txns[index].detached = true;
        match self.txns[index].phase {
            Phase::Deciding | Phase::Free => {}
            Phase::Preparing => self.abandon_attempt(index),
            _ => self.finish(index, None),
        }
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
            Reply::Invalidate(hash) => self.cache.invalidate(hash),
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
    pub fn drain(&mut self, send: impl FnMut(Outgoing<'_>)) {
        self.sites.outbox.drain(send);
    }

    /// Swaps the one-sided reads to make into `reads`, which is emptied first.
    pub fn drain_memory_reads(&mut self, reads: &mut Vec<MemoryRead>) {
        reads.clear();
        std::mem::swap(&mut self.memory_reads, reads);
    }

    /// Hands over the transactions whose steps have ended since the last call.
    pub fn drain_finished(&mut self) -> impl Iterator<Item = Handle> {
        self.finished.drain(..)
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
    pub fn is_strict(&self) -> bool {
        self.clock.error_ns(self.now).is_some()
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
