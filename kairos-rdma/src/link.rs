//! One connection: its buffers, budgets and back-pressure, whatever the fabric.

use std::{fmt, net::SocketAddr, os::fd::BorrowedFd};

use nix::sys::epoll::EpollFlags;

use crate::{
    BACKLOG_MAX_BYTES, Counters, Event, Fabric, Lane, LinkError, LinkId, MESSAGE_MAX_BYTES,
    Mapping, READ_MAX_BYTES, ReadError, Role,
    mapping::fits,
    reaper,
    stream::{Inbox, Outbox},
    transport::{AnyTransport, Queues, Read, Round, Source, Transport, dispatch},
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

    /// The other end of the set-up socket.
    pub fn peer_addr(&self) -> SocketAddr {
        self.0.peer_addr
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
            throttles: false,
            is_dirty: false,
        }))
    }

    pub(crate) fn accepted(transport: AnyTransport, peer_addr: SocketAddr, role: Role) -> Self {
        let mut link = Self::dialed(transport, peer_addr, role);
        link.0.throttles = role == Role::Client;
        link
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Link({} over {})", self.peer_addr(), self.fabric())
    }
}

pub(crate) struct Connection {
    pub transport: AnyTransport,
    queues: Queues,
    /// Reported once the messages that came before it have been delivered.
    failure: Option<LinkError>,
    peer_addr: SocketAddr,
    has_log_stream: bool,
    /// Only one end of a link may throttle, or each could wait for the other.
    throttles: bool,
    /// Whether it is on the list for the next flush.
    pub is_dirty: bool,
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
        self.throttles && self.queues.backlog() > THROTTLE_BYTES && !self.is_ending()
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        self.queues.backlog()
    }

    pub fn fail(&mut self, error: LinkError) {
        self.failure.get_or_insert(error);
        self.queues.outboxes = Default::default();
    }

    #[inline]
    pub fn send(&mut self, lane: Lane, message: &[u8], counters: &mut Counters) {
        if self.is_ending() {
            return;
        }
        if message.len() > MESSAGE_MAX_BYTES {
            return self.fail(LinkError::TooLarge(message.len()));
        }
        if self.queues.backlog() + message.len() > BACKLOG_MAX_BYTES {
            return self.fail(LinkError::Backlog);
        }
        // Verbs counts its work requests instead.
        if self.fabric() != Fabric::Verbs {
            match lane {
                Lane::Message => counters.sends += 1,
                Lane::Log => counters.writes += 1,
            }
        }
        let outbox =
            &mut self.queues.outboxes[usize::from(self.has_log_stream && lane == Lane::Log)];
        if let AnyTransport::Shm(channel) = &mut self.transport
            && outbox.is_empty()
            && channel.try_write(message)
        {
            return;
        }
        outbox.push(message);
    }

    pub fn region_size(&self, region: usize) -> Option<u64> {
        dispatch!(&self.transport, transport => transport.region_size(region))
    }

    pub fn read(&mut self, read: Read) -> Result<(), ReadError> {
        if self.fabric() == Fabric::Tcp {
            return Err(ReadError::Unsupported);
        }
        let size = self
            .region_size(read.region)
            .ok_or(ReadError::NoSuchRegion)?;
        if read.len > READ_MAX_BYTES {
            return Err(ReadError::TooLong);
        }
        if !fits(read.offset, read.len, size) {
            return Err(ReadError::OutOfBounds);
        }
        if self.queues.reads.len() >= READS_QUEUED_MAX {
            return Err(ReadError::QueueFull);
        }
        self.queues.reads.push_back(read);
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
        if !self.is_ending()
            && let Err(error) = dispatch!(&mut self.transport, transport => transport.transmit(&mut self.queues, round))
        {
            self.fail(error);
        }
    }

    /// One round. An error means that the link is over and has nothing more to deliver.
    #[inline]
    pub fn poll(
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
            for inbox in &mut self.queues.inboxes {
                for _ in 0..MESSAGES_PER_ROUND {
                    let Some(bytes) = inbox.pop()? else { break };
                    on(Event::Message { link, bytes });
                }
            }
        }
        self.transmit(round);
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

    pub fn watched(&self, source: Source) -> Option<(BorrowedFd<'_>, EpollFlags)> {
        dispatch!(&self.transport, transport => transport.watched(source))
    }

    pub fn notice(&mut self, source: Source, flags: EpollFlags) {
        dispatch!(&mut self.transport, transport => transport.notice(source, flags));
    }

    pub fn hang_up(&mut self) {
        dispatch!(&mut self.transport, transport => transport.hang_up());
    }

    pub fn tick(&mut self) {
        dispatch!(&mut self.transport, transport => transport.tick());
        self.queues.inboxes.iter_mut().for_each(Inbox::trim);
        self.queues.outboxes.iter_mut().for_each(Outbox::trim);
    }
}
