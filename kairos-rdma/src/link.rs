//! One connection: its buffers, budgets and back-pressure, whatever the fabric.

use std::{fmt, net::SocketAddr, os::fd::BorrowedFd};

use nix::sys::epoll::EpollFlags;

use crate::{
    BACKLOG_MAX_BYTES, CLIENT_MESSAGE_MAX_BYTES, Counters, Event, Fabric, Lane, LinkError, LinkId,
    MESSAGE_MAX_BYTES, Mapping, READ_MAX_BYTES, ReadError, Role,
    any_transport::{AnyTransport, dispatch},
    limits::STALL_TICKS,
    mapping::fits,
    reaper,
    stream::{Inbox, Outbox},
    transport::{Queues, Read, Round, Transport},
};

/// Messages delivered from one stream in a round, so that a busy link starves no other.
const MESSAGES_PER_ROUND: usize = 64;
/// A client with more than this waiting for it is not listened to until it reads.
const THROTTLE_BYTES: usize = 1 << 20;
const READS_QUEUED_MAX: usize = 1 << 20;

/// An established connection. Put it in a [`Links`](crate::Links) to use it; drop it to close it.
pub struct Link(pub(crate) Box<Connection>);

impl Link {
    /// The fabric that was chosen.
    pub fn fabric(&self) -> Fabric {
        self.0.fabric()
    }

    /// The local RDMA device, on verbs.
    pub fn device(&self) -> Option<&str> {
        match &self.0.transport {
            AnyTransport::Verbs(channel) => Some(channel.device()),
            _ => None,
        }
    }

    /// At the dialer, whether another fabric was tried first, which shows that neither end named
    /// this one. Such a link may be replaced by one on any fabric.
    pub fn is_second_choice(&self) -> bool {
        self.0.is_second_choice
    }

    pub(crate) fn dialed(transport: AnyTransport, peer_addr: SocketAddr, role: Role) -> Self {
        // Here, because a thread started by a poller would inherit its pinning.
        reaper::start();
        let has_log_stream = role == Role::Peer && matches!(transport, AnyTransport::Verbs(_));
        Self(Box::new(Connection {
            transport,
            queues: Queues::default(),
            failure: None,
            peer_addr,
            has_log_stream,
            is_second_choice: false,
            serves_client: false,
            stalled_ticks: 0,
            is_settled: false,
            standing: Standing::default(),
        }))
    }

    pub(crate) fn accepted(transport: AnyTransport, peer_addr: SocketAddr, role: Role) -> Self {
        let mut link = Self::dialed(transport, peer_addr, role);
        if role == Role::Client {
            link.0.serves_client = true;
            link.0.queues.inboxes[0].message_max_bytes = CLIENT_MESSAGE_MAX_BYTES;
        }
        link
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Link({} over {})", self.0.peer_addr, self.fabric())
    }
}

pub(crate) struct Connection {
    pub transport: AnyTransport,
    queues: Queues,
    /// Reported once the messages that came before it have been delivered.
    failure: Option<LinkError>,
    peer_addr: SocketAddr,
    has_log_stream: bool,
    pub is_second_choice: bool,
    /// Only this end of a link throttles, or each could wait for the other.
    serves_client: bool,
    stalled_ticks: u32,
    /// It is sound, and its queues hold no work: only input from the peer can give it some.
    is_settled: bool,
    pub standing: Standing,
}

/// Which of its poller's lists a link is on.
#[derive(Default)]
pub(crate) struct Standing {
    /// The next flush visits it.
    pub is_dirty: bool,
    /// Every round visits it.
    pub is_active: bool,
    /// Every tick visits it.
    pub is_ticking: bool,
    /// The sweeps since it last had work.
    pub quiet_sweeps: usize,
}

impl Connection {
    #[inline]
    pub fn fabric(&self) -> Fabric {
        match self.transport {
            AnyTransport::Shm(_) => Fabric::Shm,
            AnyTransport::Verbs(_) => Fabric::Verbs,
            AnyTransport::Tcp(_) => Fabric::Tcp,
        }
    }

    #[inline]
    fn is_ending(&self) -> bool {
        self.failure.is_some() || dispatch!(&self.transport, transport => transport.is_hung_up())
    }

    #[inline]
    fn is_throttled(&self) -> bool {
        self.serves_client && self.queues.backlog() > THROTTLE_BYTES && !self.is_ending()
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        self.queues.backlog()
    }

    pub fn received_bytes(&self) -> u64 {
        self.queues
            .inboxes
            .iter()
            .map(|inbox| inbox.received_bytes)
            .sum()
    }

    pub fn fail(&mut self, error: LinkError) {
        self.failure.get_or_insert(error);
        self.queues.outboxes = Default::default();
        self.is_settled = false;
    }

    #[inline]
    pub fn send(&mut self, lane: Lane, message: &[u8], counters: &mut Counters) {
        // A link that is ending never publishes what is written here.
        if let AnyTransport::Shm(channel) = &mut self.transport
            && self.queues.outboxes[0].is_empty()
            && channel.try_write(message)
        {
            return counters.count_message(lane);
        }
        self.enqueue(lane, message, counters);
    }

    fn enqueue(&mut self, lane: Lane, message: &[u8], counters: &mut Counters) {
        if self.is_ending() {
            return;
        }
        if message.len() > MESSAGE_MAX_BYTES {
            let (len, max) = (message.len(), MESSAGE_MAX_BYTES);
            return self.fail(LinkError::TooLarge { len, max });
        }
        if self.queues.backlog() + message.len() > BACKLOG_MAX_BYTES {
            return self.fail(LinkError::Backlog);
        }
        // Verbs counts its work requests instead.
        if self.fabric() != Fabric::Verbs {
            counters.count_message(lane);
        }
        self.queues.outboxes[usize::from(self.has_log_stream && lane == Lane::Log)].push(message);
        self.is_settled = false;
    }

    pub fn read(&mut self, read: Read) -> Result<(), ReadError> {
        if self.fabric() == Fabric::Tcp {
            return Err(ReadError::Unsupported);
        }
        let size = dispatch!(&self.transport, transport => transport.region_size(read.region))
            .ok_or(ReadError::NoSuchRegion)?;
        if !(1..=READ_MAX_BYTES).contains(&read.len) {
            return Err(ReadError::BadLength);
        }
        if !fits(read.offset, read.len, size) {
            return Err(ReadError::OutOfBounds);
        }
        if self.queues.reads.len() >= READS_QUEUED_MAX {
            return Err(ReadError::QueueFull);
        }
        self.queues.reads.push_back(read);
        self.is_settled = false;
        Ok(())
    }

    #[inline]
    pub fn mappings(&self) -> &[Mapping] {
        match &self.transport {
            AnyTransport::Shm(channel) => &channel.mappings,
            _ => &[],
        }
    }

    #[inline]
    pub fn transmit(&mut self, round: &mut Round) {
        match &mut self.transport {
            AnyTransport::Shm(channel) if self.is_settled => channel.publish(round),
            _ => self.transmit_queues(round),
        }
    }

    fn transmit_queues(&mut self, round: &mut Round) {
        if !self.is_ending()
            && let Err(error) = dispatch!(&mut self.transport, transport => transport.transmit(&mut self.queues, round))
        {
            self.fail(error);
        }
    }

    /// False if a poll would find nothing to do.
    #[inline]
    pub fn needs_poll(&self, round: &Round) -> bool {
        !self.is_settled || dispatch!(&self.transport, transport => transport.may_have_input(round))
    }

    /// One round. An error means that the link is over and has nothing more to deliver.
    #[inline]
    pub fn poll(
        &mut self,
        link: LinkId,
        round: &mut Round,
        on: &mut impl FnMut(Event<'_>),
    ) -> Result<(), LinkError> {
        // The usual case on shared memory, where a round trip is short enough for the rest to show.
        if self.is_settled
            && let AnyTransport::Shm(channel) = &mut self.transport
        {
            let inbox = &mut self.queues.inboxes[0];
            channel.fill(inbox, round)?;
            deliver(inbox, link, on)?;
            (self.is_settled, self.standing.quiet_sweeps) = (!inbox.is_ready(), 0);
            return Ok(());
        }
        self.poll_queues(link, round, on)
    }

    #[inline(never)]
    fn poll_queues(
        &mut self,
        link: LinkId,
        round: &mut Round,
        on: &mut impl FnMut(Event<'_>),
    ) -> Result<(), LinkError> {
        if self.failure.is_none() {
            let on_read = |token, bytes: &[u8]| on(Event::Read { link, token, bytes });
            let queues = &mut self.queues;
            let received = dispatch!(&mut self.transport, transport => transport.receive(queues, round, on_read));
            if let Err(error) = received {
                self.fail(error);
            }
        }
        if self.queues.has_message() && !self.is_throttled() {
            self.standing.quiet_sweeps = 0;
            for inbox in &mut self.queues.inboxes {
                deliver(inbox, link, on)?;
            }
        }
        self.transmit(round);
        self.is_settled = !self.is_ending() && self.queues.is_settled();
        match &self.failure {
            Some(error) if !self.queues.has_message() => Err(error.clone()),
            _ => Ok(()),
        }
    }

    /// False if a poll would make progress now.
    pub fn arm(&mut self) -> bool {
        !self.is_ending()
            && (!self.queues.has_message() || self.is_throttled())
            && dispatch!(&mut self.transport, transport => transport.arm(&self.queues))
    }

    pub fn disarm(&mut self) {
        dispatch!(&mut self.transport, transport => transport.disarm());
    }

    pub fn watched(&self) -> (BorrowedFd<'_>, EpollFlags) {
        dispatch!(&self.transport, transport => transport.watched())
    }

    pub fn notice(&mut self, flags: EpollFlags) {
        self.is_settled = false;
        dispatch!(&mut self.transport, transport => transport.notice(flags));
    }

    pub fn hang_up(&mut self) {
        dispatch!(&mut self.transport, transport => transport.hang_up());
    }

    /// Whether ticks matter to it even while it is quiet. On verbs they time its heartbeats.
    pub fn needs_upkeep(&self) -> bool {
        self.fabric() == Fabric::Verbs
            || !self.queues.inboxes.iter().all(Inbox::is_at_rest)
            || !self.queues.outboxes.iter().all(Outbox::is_at_rest)
    }

    /// Returns whether a poll is due.
    pub fn tick(&mut self) -> bool {
        let is_due = dispatch!(&mut self.transport, transport => transport.tick());
        self.is_settled &= !is_due;
        self.queues.inboxes.iter_mut().for_each(Inbox::trim);
        self.queues.outboxes.iter_mut().for_each(Outbox::trim);
        // A client's link has one stream. Both calls must run, since each starts a new interval.
        let is_stalled = self.queues.inboxes[0].is_stalled() | self.queues.outboxes[0].is_stalled();
        self.stalled_ticks = match self.serves_client && is_stalled {
            true => self.stalled_ticks + 1,
            false => 0,
        };
        if self.stalled_ticks >= STALL_TICKS {
            self.fail(LinkError::Stalled);
        }
        is_due || self.failure.is_some()
    }
}

#[inline]
fn deliver(
    inbox: &mut Inbox,
    link: LinkId,
    on: &mut impl FnMut(Event<'_>),
) -> Result<(), LinkError> {
    for _ in 0..MESSAGES_PER_ROUND {
        let Some(bytes) = inbox.pop()? else { break };
        on(Event::Message { link, bytes });
    }
    Ok(())
}

#[cfg(test)]
mod tests;
