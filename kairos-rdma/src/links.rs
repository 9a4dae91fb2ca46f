//! The links of one polling thread.

use std::mem;

use nix::{
    sys::epoll::{EpollEvent, EpollTimeout},
    time::ClockId,
};

use crate::{
    Counters, Event, Fabric, Lane, Link, LinkId, Mapping, ReadError, Result, Sleeper,
    error::During,
    link::Connection,
    reaper,
    slots::Slots,
    transport::{Read, Round, Source},
};

/// Up to this many TCP links, trying each socket is quicker than asking epoll first.
const TRIED_SOCKETS_MAX: usize = 2;
/// How often a poller that never sleeps looks for dead peers.
const CHECK_INTERVAL_MS: u64 = 20;
const TICK_INTERVAL_MS: u64 = 1000;
const SOURCES: [Source; 2] = [Source::Socket, Source::Completions];

/// A set of links that one thread at a time drives. Only [`Self::close_all`] blocks.
///
/// Dropping it closes the links. On verbs that waits briefly for what was flushed to arrive.
pub struct Links {
    slots: Slots,
    live: Vec<LinkId>,
    dirty: Vec<LinkId>,
    tcp_links: usize,
    round: Round,
    sleeper: Sleeper,
    /// A thread may be asleep, or about to be, on the strength of the last [`Self::arm`].
    is_armed: bool,
    reports: Box<[EpollEvent]>,
    check_at_ms: u64,
    tick_at_ms: u64,
}

impl Links {
    /// An empty set.
    pub fn new() -> Result<Self> {
        Ok(Self {
            slots: Slots::default(),
            live: Vec::new(),
            dirty: Vec::new(),
            tcp_links: 0,
            round: Round::new(),
            sleeper: Sleeper::new()?,
            is_armed: false,
            reports: vec![EpollEvent::empty(); 256].into(),
            check_at_ms: 0,
            tick_at_ms: 0,
        })
    }

    /// Adds a link.
    pub fn insert(&mut self, link: Link) -> LinkId {
        let id = self.slots.insert(link);
        let link = self.slots.get_mut(id).expect("it was just inserted");
        for source in SOURCES {
            let Some((fd, flags)) = link.watched(source) else {
                continue;
            };
            let key = (id.index() as u64) << 1 | source as u64;
            let added = self.sleeper.epoll().add(fd, EpollEvent::new(flags, key));
            if let Err(error) = added.during("watch a connection") {
                link.fail(error.into());
            }
        }
        self.tcp_links += usize::from(link.fabric() == Fabric::Tcp);
        self.round.try_sockets = self.tcp_links <= TRIED_SOCKETS_MAX;
        self.live.push(id);
        self.disarm();
        id
    }

    /// Closes a link, without an [`Event::Closed`]. What the fabric can take at once is still sent;
    /// any further backlog is dropped.
    pub fn remove(&mut self, id: LinkId) {
        if let Some(link) = self.take(id) {
            reaper::dispose(link.0);
        }
    }

    /// Removes every link, and waits briefly for what was sent on verbs to arrive. A process that
    /// ends sooner destroys its queue pairs, with whatever they have yet to send.
    pub fn close_all(&mut self) {
        let ids = self.live.clone().into_iter();
        let links: Vec<_> = ids.filter_map(|id| self.take(id)).collect();
        for link in links {
            match link.fabric() {
                Fabric::Verbs => drop(link),
                Fabric::Shm | Fabric::Tcp => reaper::dispose(link.0),
            }
        }
    }

    /// Takes a link out of the set, and starts to close it.
    fn take(&mut self, id: LinkId) -> Option<Link> {
        let position = self.live.iter().position(|&live| live == id)?;
        self.live.swap_remove(position);
        self.dirty.retain(|&dirty| dirty != id);
        let mut link = self.slots.remove(id);
        for (fd, _) in SOURCES
            .into_iter()
            .filter_map(|source| link.0.watched(source))
        {
            // This fails only if adding it did.
            let _ = self.sleeper.epoll().delete(fd);
        }
        link.0.transmit(&mut self.round);
        link.0.hang_up();
        for mapping in link.0.mappings() {
            self.round.counters += mapping.counters();
        }
        self.tcp_links -= usize::from(link.fabric() == Fabric::Tcp);
        self.round.try_sockets = self.tcp_links <= TRIED_SOCKETS_MAX;
        Some(link)
    }

    /// The fabric of a link, or `None` if it is gone.
    pub fn fabric(&self, id: LinkId) -> Option<Fabric> {
        self.slots.get(id).map(Connection::fabric)
    }

    /// Queues a message for the next [`Self::flush`] or [`Self::poll`]. A dead id is ignored.
    ///
    /// A message over [`MESSAGE_MAX_BYTES`](crate::MESSAGE_MAX_BYTES), or a backlog over
    /// [`BACKLOG_MAX_BYTES`](crate::BACKLOG_MAX_BYTES), closes the link.
    #[inline]
    pub fn send(&mut self, id: LinkId, lane: Lane, message: &[u8]) {
        let Some(link) = self.slots.get_mut(id) else {
            return;
        };
        link.send(lane, message, &mut self.round.counters);
        if !mem::replace(&mut link.is_dirty, true) {
            self.dirty.push(id);
        }
    }

    /// Hands queued messages and reads to the fabric, with one doorbell for each link that has any.
    #[inline]
    pub fn flush(&mut self) {
        if self.dirty.is_empty() {
            return;
        }
        for id in self.dirty.drain(..) {
            if let Some(link) = self.slots.get_mut(id) {
                link.is_dirty = false;
                link.transmit(&mut self.round);
            }
        }
        self.disarm();
    }

    /// Whether every message has been handed to the fabric, and so will arrive without more polls.
    pub fn is_flushed(&self) -> bool {
        self.dirty.is_empty() && self.slots.iter().all(|link| link.backlog() == 0)
    }

    /// Whether the link is alive and its fabric has one-sided reads.
    #[inline]
    pub fn can_read(&self, id: LinkId) -> bool {
        self.slots
            .get(id)
            .is_some_and(|link| link.fabric() != Fabric::Tcp)
    }

    /// Queues a read of the acceptor's memory, which ends in an [`Event::Read`] with `token`.
    ///
    /// A link's reads finish in order. Only one that is started after another has finished is
    /// sure to see memory no older than that one saw.
    pub fn read(
        &mut self,
        id: LinkId,
        region: usize,
        offset: u64,
        len: usize,
        token: u64,
    ) -> Result<(), ReadError> {
        let link = self.slots.get_mut(id).ok_or(ReadError::Closed)?;
        link.read(Read {
            region,
            offset,
            len,
            token,
        })?;
        if !mem::replace(&mut link.is_dirty, true) {
            self.dirty.push(id);
        }
        Ok(())
    }

    /// One of the acceptor's regions, on shared memory.
    #[inline]
    pub fn mapping(&self, id: LinkId, region: usize) -> Option<&Mapping> {
        self.slots.get(id)?.mappings().get(region)
    }

    /// Gives each link a bounded turn to deliver and to send, and returns the number of events.
    pub fn poll(&mut self, mut on: impl FnMut(Event<'_>)) -> usize {
        self.flush();
        let now_ms = coarse_now_ms();
        if !self.round.try_sockets || now_ms >= self.check_at_ms {
            self.check_descriptors();
            self.check_at_ms = now_ms + CHECK_INTERVAL_MS;
        }
        if now_ms >= self.tick_at_ms {
            self.slots.iter_mut().for_each(Connection::tick);
            self.tick_at_ms = now_ms + TICK_INTERVAL_MS;
        }

        let mut events = 0;
        let mut counted = |event: Event<'_>| {
            events += 1;
            on(event);
        };
        let mut position = 0;
        while let Some(&id) = self.live.get(position) {
            let link = self.slots.get_mut(id).expect("a live id has a link");
            match link.poll(id, &mut self.round, &mut counted) {
                Ok(()) => position += 1,
                Err(error) => {
                    link.fail(error.clone());
                    self.remove(id);
                    counted(Event::Closed { link: id, error });
                }
            }
        }
        // A wake-up that brought no events may be a death, which only the descriptors can tell.
        if events == 0 && self.sleeper.saw_readiness() {
            self.check_at_ms = 0;
        }
        if mem::take(&mut self.round.active) || events > 0 {
            self.disarm();
        }
        events
    }

    /// Flushes, asks every link for a wake-up, and looks once more. True means that the caller may
    /// [`Sleeper::sleep`]; false, that it should poll.
    #[must_use]
    pub fn arm(&mut self) -> bool {
        self.flush();
        self.check_descriptors();
        self.round.active = false;
        self.is_armed = true;
        if self.slots.iter_mut().all(Connection::arm) {
            self.sleeper.allow_sleep();
        } else {
            self.disarm();
        }
        self.is_armed
    }

    /// A handle for sleeping and waking that does not borrow this set.
    pub fn sleeper(&self) -> Sleeper {
        self.sleeper.clone()
    }

    /// Operation counts so far.
    pub fn counters(&self) -> Counters {
        let mappings = self.slots.iter().flat_map(Connection::mappings);
        mappings.fold(self.round.counters, |sum, mapping| sum + mapping.counters())
    }

    /// Wake-ups fire once, so any progress after [`Self::arm`] may have used up one that a sleeping
    /// thread relies on. That thread is sent round its loop to arm again.
    #[inline]
    fn disarm(&mut self) {
        if mem::take(&mut self.is_armed) {
            self.slots.iter_mut().for_each(Connection::disarm);
            self.sleeper.forbid_sleep();
        }
    }

    fn check_descriptors(&mut self) {
        self.sleeper.clear_readiness();
        // With no timeout and a valid buffer this cannot fail.
        let count = self
            .sleeper
            .epoll()
            .wait(&mut self.reports, EpollTimeout::ZERO)
            .unwrap_or(0);
        for report in &self.reports[..count] {
            if let Some(link) = self.slots.at((report.data() >> 1) as usize) {
                link.notice(SOURCES[(report.data() & 1) as usize], report.events());
                self.round.active = true;
            }
        }
    }
}

impl Drop for Links {
    /// Every link starts to close before any is waited for.
    fn drop(&mut self) {
        self.flush();
        self.slots.iter_mut().for_each(Connection::hang_up);
    }
}

/// The scheduler tick's clock: a few nanoseconds to read, and never a system call.
#[inline]
fn coarse_now_ms() -> u64 {
    let now = ClockId::CLOCK_MONOTONIC_COARSE
        .now()
        .expect("Linux has a coarse monotonic clock");
    now.tv_sec() as u64 * 1000 + now.tv_nsec() as u64 / 1_000_000
}
