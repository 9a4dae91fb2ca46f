//! The data path of a verbs link.

mod requests;
#[cfg(test)]
mod tests;

use std::{
    io,
    net::TcpStream,
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::epoll::EpollFlags,
};

use super::{
    card::Window,
    completion_queue::Arrival,
    credits::{Credits, Kind, LOG_RING_BYTES},
    exported::Exported,
    memory_region::Buffer,
    queue_pair::{Completion, QueuePair, explain},
    send_queue::SendQueue,
    sorter::Completions,
    tether::Tether,
};
use crate::{
    Counters, LinkError,
    fork::CloseOnFork,
    memory::Memory,
    stream::Inbox,
    transport::{Queues, Round, Transport},
};

/// An idle queue pair never notices a broken path, so it is given something to send.
const HEARTBEAT_TICKS: u32 = 5;
/// The deadline of every request. Hardware gives up sooner; SoftRoCE retries for ever.
const STALL_TICKS: u32 = 10;
/// How long a closed link waits for its last messages to be acknowledged.
const LINGER: Duration = Duration::from_secs(2);
/// The first and the longest pause between looks for a completion, off the polling thread.
const PAUSE_MIN: Duration = Duration::from_micros(20);
const PAUSE_MAX: Duration = Duration::from_millis(5);

/// The two rings of the log lane.
pub(super) struct Log {
    ours: Buffer,
    theirs: Window,
    read_at: usize,
    write_at: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Connecting,
    Open,
    /// The goodbye has been posted, and is waited for until then.
    Leaving(Instant),
    /// The other end has gone, or the queue pair has failed.
    Over,
}

pub(crate) struct Channel {
    /// First, so that the device has stopped before any memory is freed.
    pair: QueuePair,
    queue: SendQueue,
    credits: Credits,
    log: Option<Log>,
    /// The acceptor's regions, at the dialer.
    windows: Vec<Window>,
    /// The same at the acceptor, kept readable for as long as the link lives.
    exports: Vec<Arc<Exported>>,
    tether: Arc<Tether>,
    phase: Phase,
    ticks_since_signal: u32,
    ticks_since_completion: u32,
}

impl Log {
    pub fn new(ours: Buffer, theirs: Window) -> Self {
        Self {
            ours,
            theirs,
            read_at: 0,
            write_at: 0,
        }
    }
}

impl Channel {
    pub(super) fn new(
        pair: QueuePair,
        queue: SendQueue,
        log: Option<Log>,
        socket: CloseOnFork<TcpStream>,
    ) -> Self {
        Self {
            tether: Arc::new(Tether::new(socket, pair.port)),
            pair,
            queue,
            credits: Credits::default(),
            log,
            windows: Vec::new(),
            exports: Vec::new(),
            phase: Phase::Connecting,
            ticks_since_signal: 0,
            ticks_since_completion: 0,
        }
    }

    pub(super) fn open(mut self, windows: Vec<Window>, exports: Vec<Arc<Exported>>) -> Self {
        (self.windows, self.exports, self.phase) = (windows, exports, Phase::Open);
        self
    }

    pub fn device(&self) -> &str {
        &self.pair.domain.context.name
    }

    /// Has the loss of the device or the port end this link. Set-up must be over.
    pub(super) fn depend_on_device(&self) {
        self.pair.domain.context.dependents.add(&self.tether);
    }

    pub(super) fn completions(&mut self) -> &mut Completions {
        &mut self.pair.completions
    }

    /// Takes a completion, for the next [`Transport::receive`].
    #[inline]
    pub fn deliver(&mut self, arrival: Arrival) {
        self.pair.completions.arrived.push_back(arrival);
    }

    /// Sends `len` meaningless bytes, and returns whether they were acknowledged in time. Blocks.
    pub(super) fn probe(&mut self, len: usize, deadline: Instant) -> bool {
        self.push_empty(len, &mut Counters::default()) && {
            self.signal();
            self.pair.post().is_ok() && self.await_completions(deadline)
        }
    }

    /// Blocks until all signalled work has finished, and discards what arrives meanwhile. Gives up
    /// if the other end closes the socket or speaks on it.
    pub(super) fn await_completions(&mut self, deadline: Instant) -> bool {
        let (mut round, mut pause) = (Round::new(), PAUSE_MIN);
        self.pair.completions.route_to(None);
        loop {
            self.pair.completions.fetch();
            if self
                .complete(&mut Queues::default(), &mut round, |_, _| {})
                .is_err()
            {
                return false;
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if self.queue.awaited().is_none() || left.is_zero() || self.phase == Phase::Over {
                return self.queue.awaited().is_none();
            }
            // The queue's events are the poller's, so this thread can only look again.
            let mut socket = [PollFd::new(self.tether.as_fd(), PollFlags::POLLIN)];
            if ppoll(&mut socket, Some(left.min(pause).into()), None) == Ok(1) {
                return false;
            }
            pause = PAUSE_MAX.min(2 * pause);
        }
    }

    /// Handles the completions that have arrived. False if there were none.
    #[inline]
    fn complete(
        &mut self,
        queues: &mut Queues,
        round: &mut Round,
        mut on_read: impl FnMut(u64, &[u8]),
    ) -> Result<bool, LinkError> {
        if self.pair.completions.arrived.is_empty() {
            return Ok(false);
        }
        round.active = true;
        while let Some(completion) = self.pair.pop() {
            round.counters.completions += 1;
            match completion {
                Completion::Finished(id) => self.retire(id, round, &mut on_read),
                Completion::Sent {
                    immediate,
                    offset,
                    len,
                } => match self.credits.receive(immediate, len)? {
                    Kind::Message => {
                        copy(
                            &self.pair.buffer.memory,
                            offset,
                            len,
                            &mut queues.inboxes[0],
                        );
                    }
                    Kind::Empty => {}
                    Kind::Goodbye => self.phase = Phase::Over,
                    Kind::Log => return Err(LinkError::Corrupt("sent its log by SEND")),
                },
                Completion::Written { immediate, len } => {
                    let is_log = self.credits.receive(immediate, len)? == Kind::Log;
                    let log = self.log.as_mut();
                    let log = log
                        .filter(|log| is_log && len <= LOG_RING_BYTES - log.read_at)
                        .ok_or(LinkError::Corrupt("wrote outside its log ring"))?;
                    copy(&log.ours.memory, log.read_at, len, &mut queues.inboxes[1]);
                    log.read_at = (log.read_at + len) % LOG_RING_BYTES;
                }
                Completion::Foreign => return Err(LinkError::Corrupt("sent a malformed SEND")),
                Completion::Failed(status) => {
                    return Err(self.fail(io::Error::other(explain(status))));
                }
            }
        }
        self.pair
            .post_receives()
            .map_err(|cause| self.fail(cause))?;
        Ok(true)
    }

    #[inline]
    fn retire(&mut self, id: u64, round: &mut Round, on_read: &mut impl FnMut(u64, &[u8])) {
        self.ticks_since_completion = 0;
        while let Some(work) = self.queue.retire(id) {
            if let Some(token) = work.token {
                let bytes = &mut round.scratch[..work.len];
                self.pair.buffer.memory.read(work.offset, bytes);
                round.counters.bytes_read += work.len as u64;
                on_read(token, bytes);
            }
        }
    }

    /// Requests fail when their peer leaves or a device is lost, and then that is the cause to report.
    #[cold]
    fn fail(&mut self, cause: io::Error) -> LinkError {
        let phase = std::mem::replace(&mut self.phase, Phase::Over);
        self.tether.ending().unwrap_or_else(|| {
            let cause = format!("RDMA on {} failed: {cause}", self.device());
            match phase {
                Phase::Over => return LinkError::PeerClosed,
                Phase::Open => self.tether.cut(&cause),
                Phase::Connecting | Phase::Leaving(_) => {}
            }
            LinkError::Interrupted(cause)
        })
    }
}

#[inline]
fn copy(memory: &Memory, offset: usize, len: usize, inbox: &mut Inbox) {
    memory.read(offset, inbox.space(len));
    inbox.advance(len);
}

impl Transport for Channel {
    fn watched(&self) -> (BorrowedFd<'_>, EpollFlags) {
        (self.tether.as_fd(), EpollFlags::EPOLLIN)
    }

    fn notice(&mut self, _: EpollFlags) {
        if self.tether.ending().is_some() {
            self.phase = Phase::Over;
        }
    }

    #[inline]
    fn may_have_input(&self, _: &Round) -> bool {
        !self.pair.completions.arrived.is_empty()
    }

    #[inline]
    fn is_hung_up(&self) -> bool {
        self.phase == Phase::Over
    }

    /// Completions are taken even while messages wait, for the credits and reads among them. It is
    /// the withholding of credits that bounds the inboxes.
    #[inline]
    fn receive(
        &mut self,
        queues: &mut Queues,
        round: &mut Round,
        on_read: impl FnMut(u64, &[u8]),
    ) -> Result<(), LinkError> {
        if self.complete(queues, round, on_read)? {
            Ok(())
        } else if self.phase == Phase::Over {
            Err(self.tether.ending().unwrap_or(LinkError::PeerClosed))
        } else if self.ticks_since_completion > STALL_TICKS {
            let cause = format!("the other end's device has not answered for {STALL_TICKS} s");
            Err(self.fail(io::Error::other(cause)))
        } else {
            Ok(())
        }
    }

    /// Leaves nothing that could be posted before the next completion.
    #[inline]
    fn transmit(&mut self, queues: &mut Queues, round: &mut Round) -> Result<(), LinkError> {
        if !queues.has_message() {
            self.credits.release();
        }
        let counters = &mut round.counters;
        // The lanes take turns, so that a bulk transfer on one does not hold up the other.
        let [messages, log] = &mut queues.outboxes;
        while self.push_message(messages, counters).is_some()
            | self.push_log(log, counters).is_some()
        {}
        if self.credits.must_return() {
            self.push_empty(0, counters);
        }
        self.push_reads(queues, counters);
        if self.ticks_since_signal >= HEARTBEAT_TICKS
            && self.credits.can_send()
            && self.push_empty(0, counters)
        {
            self.signal();
        }
        if self.pair.post().map_err(|cause| self.fail(cause))? {
            round.counters.doorbells += 1;
            round.active = true;
        }
        Ok(())
    }

    /// The completion queue is armed once, for all of its links.
    fn arm(&mut self, _: &Queues) -> bool {
        self.pair.completions.arrived.is_empty()
    }

    /// Counting ticks, not time, means that a pause of this process is not taken for a stall.
    fn tick(&mut self) -> bool {
        self.ticks_since_signal = self.ticks_since_signal.saturating_add(1);
        self.ticks_since_completion += u32::from(self.queue.awaited().is_some());
        self.ticks_since_signal >= HEARTBEAT_TICKS || self.ticks_since_completion > STALL_TICKS
    }

    /// Closing the socket now could overtake the last messages, so the goodbye follows them.
    fn hang_up(&mut self) {
        if self.phase == Phase::Open
            && let Some(work) = self.queue.admit_last()
        {
            self.push_filler(work, Kind::Goodbye);
            self.signal();
            self.phase = match self.pair.post() {
                Ok(_) => Phase::Leaving(Instant::now() + LINGER),
                Err(_) => Phase::Over,
            };
        }
    }

    #[inline]
    fn region_size(&self, region: usize) -> Option<u64> {
        self.windows.get(region).map(|window| window.len)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.hang_up();
        if let Phase::Leaving(deadline) = self.phase {
            self.await_completions(deadline);
        }
    }
}
