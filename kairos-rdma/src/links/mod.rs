//! The links of one polling thread.

mod roster;
#[cfg(test)]
mod tests;

use std::mem;

use nix::{
    sys::epoll::{EpollEvent, EpollTimeout},
    time::ClockId,
};

use self::roster::Roster;
use crate::{
    Counters, Event, Fabric, Lane, Link, LinkError, LinkId, Mapping, ReadError, Result,
    SharedQueue, Sleeper,
    any_transport::AnyTransport,
    error::During,
    link::Connection,
    reaper,
    transport::{Read, Round},
    verbs::Dispatcher,
};

/// How often a poller with active links asks epoll about the parked ones.
const PARKED_INTERVAL_NS: u64 = 10_000;
/// How often a poller that never sleeps looks for dead peers.
const CHECK_INTERVAL_NS: u64 = 20_000_000;
const SWEEP_INTERVAL_NS: u64 = 1_000_000;
const TICK_INTERVAL_NS: u64 = 1_000_000_000;

/// A set of links that one thread at a time drives. Only [`Self::close_all`] blocks.
///
/// Dropping it closes the links. On verbs that waits briefly for what was flushed to arrive.
pub struct Links {
    roster: Roster,
    dirty: Vec<LinkId>,
    round: Round,
    sleeper: Sleeper,
    shared_queue: SharedQueue,
    dispatcher: Dispatcher,
    /// A thread may be asleep, or about to be, on the strength of the last [`Self::arm`].
    is_armed: bool,
    reports: Box<[EpollEvent]>,
    checked_at_ns: u64,
    sweep_at_ns: u64,
    tick_at_ns: u64,
}

impl Links {
    /// An empty set.
    pub fn new() -> Result<Self> {
        Ok(Self {
            roster: Roster::default(),
            dirty: Vec::new(),
            round: Round::new(),
            sleeper: Sleeper::new()?,
            shared_queue: SharedQueue::default(),
            dispatcher: Dispatcher::default(),
            is_armed: false,
            reports: vec![EpollEvent::empty(); 256].into(),
            checked_at_ns: 0,
            sweep_at_ns: 0,
            tick_at_ns: 0,
        })
    }

    /// A handle for [`dial_for`](crate::dial_for) and
    /// [`Request::accept_for`](crate::Request::accept_for). A verbs link that is set up without it
    /// has a completion queue of its own, which every round must poll.
    pub fn shared_queue(&self) -> SharedQueue {
        self.shared_queue.clone()
    }

    /// Adds a link.
    pub fn insert(&mut self, link: Link) -> LinkId {
        let id = self.roster.insert(link);
        let link = self.roster.slots.get_mut(id).expect("it was just inserted");
        let (epoll, (fd, flags)) = (self.sleeper.epoll(), link.watched());
        let added = epoll.add(fd, EpollEvent::new(flags, id.index() as u64));
        let mut watched = added.during("watch a connection").map_err(LinkError::from);
        if let AnyTransport::Verbs(channel) = &mut link.transport {
            watched = watched.and(self.dispatcher.attach(channel, id, epoll));
        }
        if let Err(error) = watched {
            link.fail(error);
        }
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
        let ids = self.roster.slots.ids().into_iter();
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
        let mut link = self.roster.remove(id)?;
        // This fails only if adding it did.
        let _ = self.sleeper.epoll().delete(link.0.watched().0);
        if let AnyTransport::Verbs(channel) = &mut link.0.transport {
            self.dispatcher.detach(channel, self.sleeper.epoll());
        }
        link.0.transmit(&mut self.round);
        link.0.hang_up();
        for mapping in link.0.mappings() {
            self.round.counters += mapping.counters();
        }
        Some(link)
    }

    /// The fabric of a link, or `None` if it is gone.
    pub fn fabric(&self, id: LinkId) -> Option<Fabric> {
        self.roster.slots.get(id).map(Connection::fabric)
    }

    /// How much a link has brought, counting the part of a message that is still arriving.
    pub fn received_bytes(&self, id: LinkId) -> Option<u64> {
        self.roster.slots.get(id).map(Connection::received_bytes)
    }

    /// Queues a message for the next [`Self::flush`] or [`Self::poll`]. A dead id is ignored.
    ///
    /// A message over [`MESSAGE_MAX_BYTES`](crate::MESSAGE_MAX_BYTES), or a backlog over
    /// [`BACKLOG_MAX_BYTES`](crate::BACKLOG_MAX_BYTES), closes the link.
    #[inline]
    pub fn send(&mut self, id: LinkId, lane: Lane, message: &[u8]) {
        let Some(link) = self.roster.slots.get_mut(id) else {
            return;
        };
        link.send(lane, message, &mut self.round.counters);
        if !mem::replace(&mut link.standing.is_dirty, true) {
            self.dirty.push(id);
        }
    }

    /// Hands queued messages and reads to the fabric, with one doorbell for each link that has any.
    #[inline]
    pub fn flush(&mut self) {
        if !self.dirty.is_empty() {
            self.flush_dirty();
        }
    }

    fn flush_dirty(&mut self) {
        for id in self.dirty.drain(..) {
            if let Some(link) = self.roster.activate(id) {
                link.standing.is_dirty = false;
                link.transmit(&mut self.round);
            }
        }
        self.disarm();
    }

    /// Whether every message has been handed to the fabric, and so will arrive without more polls.
    pub fn is_flushed(&self) -> bool {
        self.dirty.is_empty() && !self.roster.has_backlog()
    }

    /// Whether the link is alive and its fabric has one-sided reads.
    #[inline]
    pub fn can_read(&self, id: LinkId) -> bool {
        self.roster
            .slots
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
        let link = self.roster.slots.get_mut(id).ok_or(ReadError::Closed)?;
        link.read(Read {
            region,
            offset,
            len,
            token,
        })?;
        if !mem::replace(&mut link.standing.is_dirty, true) {
            self.dirty.push(id);
        }
        Ok(())
    }

    /// One of the acceptor's regions, on shared memory.
    #[inline]
    pub fn mapping(&self, id: LinkId, region: usize) -> Option<&Mapping> {
        self.roster.slots.get(id)?.mappings().get(region)
    }

    /// Gives each link that has work a bounded turn to deliver and to send, and returns the number
    /// of events.
    #[inline]
    pub fn poll(&mut self, on: impl FnMut(Event<'_>)) -> usize {
        // The scheduler tick's clock is the quicker to read, and only parked links need a finer one.
        let clock = match self.roster.has_parked_sockets() {
            true => ClockId::CLOCK_MONOTONIC,
            false => ClockId::CLOCK_MONOTONIC_COARSE,
        };
        let now = clock.now().expect("Linux has both monotonic clocks");
        self.poll_at(
            now.tv_sec() as u64 * 1_000_000_000 + now.tv_nsec() as u64,
            on,
        )
    }

    /// Like [`Self::poll`], for a caller that has just read a monotonic clock. Keep to one of the
    /// two calls, and to one clock.
    #[inline]
    pub fn poll_at(&mut self, now_ns: u64, mut on: impl FnMut(Event<'_>)) -> usize {
        self.flush();
        if now_ns >= self.sweep_at_ns {
            self.sweep(now_ns);
        }
        if now_ns.wrapping_sub(self.checked_at_ns) >= self.check_interval_ns() {
            self.check_descriptors();
            self.checked_at_ns = now_ns;
        }
        // After the descriptors, so that a link that has hung up has all of its completions.
        if !self.dispatcher.is_empty() {
            self.dispatch_completions();
        }
        self.round.try_sockets = self.roster.tries_sockets();

        let mut events = 0;
        let mut counted = |event: Event<'_>| {
            events += 1;
            on(event);
        };
        let mut position = 0;
        while let Some(&id) = self.roster.active.get(position) {
            let Some(link) = self.roster.slots.get_mut(id) else {
                self.roster.active.swap_remove(position);
                continue;
            };
            position += 1;
            if link.needs_poll(&self.round)
                && let Err(error) = link.poll(id, &mut self.round, &mut counted)
            {
                link.fail(error.clone());
                self.remove(id);
                counted(Event::Closed { link: id, error });
            }
        }
        // A wake-up that brought no events may be a death, which only the descriptors can tell.
        if events == 0 && self.sleeper.saw_readiness() {
            self.checked_at_ns = now_ns.wrapping_sub(CHECK_INTERVAL_NS);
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
        let are_queues_armed = self.dispatcher.arm();
        self.dispatch_completions();
        self.round.active = false;
        self.is_armed = true;
        if are_queues_armed && self.roster.arm() {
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
        let mappings = self.roster.slots.iter().flat_map(Connection::mappings);
        mappings.fold(self.round.counters, |sum, mapping| sum + mapping.counters())
    }

    /// Wake-ups fire once, so any progress after [`Self::arm`] may have used up one that a sleeping
    /// thread relies on. That thread is sent round its loop to arm again.
    #[inline]
    fn disarm(&mut self) {
        if self.is_armed {
            self.is_armed = false;
            self.roster.disarm();
            self.sleeper.forbid_sleep();
        }
    }

    #[cold]
    fn sweep(&mut self, now_ns: u64) {
        self.sweep_at_ns = now_ns + SWEEP_INTERVAL_NS;
        if now_ns >= self.tick_at_ns {
            self.tick_at_ns = now_ns + TICK_INTERVAL_NS;
            self.round.active |= self.roster.tick();
        }
        self.round.active |= !self.roster.sweep();
    }

    #[inline]
    fn check_interval_ns(&self) -> u64 {
        if !self.roster.tries_sockets() {
            0
        } else if !self.roster.has_parked_sockets() {
            CHECK_INTERVAL_NS
        } else if self.roster.active.is_empty() {
            0
        } else {
            PARKED_INTERVAL_NS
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
            let index = usize::try_from(report.data()).ok();
            let id = index.and_then(|index| self.roster.slots.id_at(index));
            match id.and_then(|id| self.roster.activate(id)) {
                Some(link) => link.notice(report.events()),
                None => self.dispatcher.notice(report.data()),
            }
            self.round.active = true;
        }
    }

    fn dispatch_completions(&mut self) {
        self.dispatcher.dispatch(|id, arrival| {
            if let Some(link) = self.roster.activate(id)
                && let AnyTransport::Verbs(channel) = &mut link.transport
            {
                channel.deliver(arrival);
            }
        });
    }
}

impl Drop for Links {
    /// Every link starts to close before any is waited for.
    fn drop(&mut self) {
        self.flush();
        let ids = self.roster.slots.ids().into_iter();
        drop(Vec::from_iter(ids.filter_map(|id| self.take(id))));
    }
}
