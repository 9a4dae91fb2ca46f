//! Servers that take time: each works through its messages one by one, in order of arrival.

use std::collections::VecDeque;

use kairos_core::outbox::Peer;
use kairos_core::types::SiteId;
use kairos_core::wire::{Entry, PeerMessage, ReplicaMessage, Reply, Request};
use serde::{Deserialize, Serialize};

use super::{Event, Packet, World};

/// What a server's work takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Costs {
    /// Sending or receiving any message.
    pub message_ns: u64,
    /// A read, besides its messages.
    pub read_ns: u64,
    /// A request to validate, besides its messages.
    pub validation_ns: u64,
    /// Logging and storing one key, at each replica.
    pub write_ns: u64,
}

/// Where a site's time has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effort {
    /// On reads.
    pub reads_ns: u64,
    /// On validating, and hearing the outcomes.
    pub validation_ns: u64,
    /// On staging, deciding and replicating.
    pub writes_ns: u64,
    /// On sending invalidations.
    pub callbacks_ns: u64,
    /// On pings, heartbeats and timers.
    pub upkeep_ns: u64,
}

impl Effort {
    /// All of it.
    pub fn total_ns(&self) -> u64 {
        self.reads_ns + self.validation_ns + self.writes_ns + self.callbacks_ns + self.upkeep_ns
    }
}

#[derive(Clone, Copy, Default)]
enum Task {
    Read,
    Validation,
    Write,
    Callback,
    #[default]
    Upkeep,
}

#[derive(Default)]
pub(super) struct Queue {
    waiting: VecDeque<Packet>,
    busy_until_ns: u64,
    /// What the messages now being sent are part of.
    task: Task,
    effort: Effort,
}

impl Queue {
    fn spend(&mut self, now_ns: u64, task: Task, cost_ns: u64) {
        self.busy_until_ns = self.busy_until_ns.max(now_ns) + cost_ns;
        *match task {
            Task::Read => &mut self.effort.reads_ns,
            Task::Validation => &mut self.effort.validation_ns,
            Task::Write => &mut self.effort.writes_ns,
            Task::Callback => &mut self.effort.callbacks_ns,
            Task::Upkeep => &mut self.effort.upkeep_ns,
        } += cost_ns;
    }
}

impl Costs {
    /// What a message asks of its receiver, besides receiving it.
    fn of(&self, packet: &Packet) -> (Task, u64) {
        let writing = |keys: usize| (Task::Write, keys as u64 * self.write_ns);
        match packet.request() {
            Some(Request::Get(_) | Request::Share(_) | Request::GetPast(_) | Request::Scan(_)) => {
                return (Task::Read, self.read_ns);
            }
            Some(Request::Validate(_) | Request::ValidateEarly(_) | Request::ListWrites(_)) => {
                return (Task::Validation, self.validation_ns);
            }
            Some(Request::Release { .. } | Request::Reserve(_) | Request::Unreserve(..)) => {
                return (Task::Validation, 0);
            }
            Some(
                Request::Stage { writes, .. }
                | Request::Decide { writes, .. }
                | Request::Piece { writes, .. },
            ) => {
                return writing(writes.iter().count());
            }
            Some(Request::Resolve(_) | Request::Inquire { .. } | Request::Intend { .. }) => {
                return writing(0);
            }
            Some(Request::Ping(..) | Request::Echo | Request::Pin(..) | Request::Unpin(..))
            | None => {}
            Some(Request::Renew { .. } | Request::Acknowledge(..)) => {}
        }
        let keys = |entry| match entry {
            Entry::Stage { writes, .. }
            | Entry::Decide { writes, .. }
            | Entry::Piece { writes, .. } => writes.iter().count(),
            _ => 0,
        };
        match packet.peer_message() {
            Some(PeerMessage::Replica { message, .. }) => writing(match message {
                ReplicaMessage::Append(append) => {
                    append.entries.iter().map(|l| keys(l.entry)).sum()
                }
                _ => 0,
            }),
            _ => (Task::Upkeep, 0),
        }
    }
}

impl World {
    /// Each site's work since the last call. It is nil unless the setup has costs.
    pub fn take_efforts(&mut self) -> Vec<Effort> {
        let efforts = self.sites.iter_mut().map(|site| &mut site.queue.effort);
        efforts.map(std::mem::take).collect()
    }

    pub(super) fn enqueue(&mut self, site: SiteId, packet: Packet) {
        let waiting = &mut self.sites[usize::from(site.0)].queue.waiting;
        waiting.push_back(packet);
        if waiting.len() == 1 {
            self.serve(site);
        }
    }

    /// Takes the next message if the site is free, and comes back for any that are left.
    pub(super) fn serve(&mut self, site: SiteId) {
        let (at, now_ns) = (usize::from(site.0), self.now_ns);
        let queue = &mut self.sites[at].queue;
        if let Some(costs) = self.setup.costs.filter(|_| queue.busy_until_ns <= now_ns)
            && let Some(packet) = queue.waiting.pop_front()
        {
            let (task, cost_ns) = costs.of(&packet);
            queue.spend(now_ns, task, costs.message_ns + cost_ns);
            queue.task = task;
            self.deliver(packet);
            self.sites[at].queue.task = Task::Upkeep;
        }
        let queue = &self.sites[at].queue;
        if !queue.waiting.is_empty() {
            self.schedule(queue.busy_until_ns - now_ns, Event::Serve(site));
        }
    }

    /// Charges a site for sending `packet`, and returns how long it is until that is done.
    pub(super) fn departure_ns(&mut self, packet: &Packet) -> u64 {
        let (Some(costs), Peer::Site(site), super::Body::Message(_)) =
            (self.setup.costs, packet.from, &packet.body)
        else {
            return 0;
        };
        let queue = &mut self.sites[usize::from(site.0)].queue;
        let task = match queue.task {
            Task::Write if matches!(packet.reply(), Some(Reply::Invalidate(_))) => Task::Callback,
            task => task,
        };
        queue.spend(self.now_ns, task, costs.message_ns);
        queue.busy_until_ns - self.now_ns
    }
}
