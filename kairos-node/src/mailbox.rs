//! How other threads reach a worker.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_channel::{Receiver, Sender};
use kairos_core::journal::Batch;
use kairos_core::server::{ClaimAnswer, EpochClaim};
use kairos_core::types::Timestamp;
use kairos_host::WorkerStatus;
use kairos_rdma::{Link, Sleeper};

use crate::peers::Remote;

pub(crate) enum Mail {
    Link(Link, Remote),
    Registry(EpochClaim, ClaimAnswer),
    Status(Sender<WorkerStatus>),
    /// A batch that is on disk.
    Synced(Batch),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Mailbox {
    sender: Sender<Mail>,
    sleeper: Sleeper,
    /// The cluster's time, which the worker publishes now and then.
    pub time: Arc<AtomicU64>,
}

/// The worker's end.
pub(crate) struct Inbox {
    pub receiver: Receiver<Mail>,
    time: Arc<AtomicU64>,
}

impl Mailbox {
    pub fn new(sleeper: Sleeper, time: Timestamp) -> (Self, Inbox) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let time = Arc::new(AtomicU64::new(time.0));
        let inbox = Inbox {
            receiver,
            time: Arc::clone(&time),
        };
        (
            Self {
                sender,
                sleeper,
                time,
            },
            inbox,
        )
    }

    /// Mail for a worker that has stopped is dropped.
    pub fn send(&self, mail: Mail) {
        let _ = self.sender.send(mail);
        self.sleeper.wake();
    }
}

impl Inbox {
    pub fn publish(&self, time: Timestamp) {
        self.time.store(time.0, Ordering::Relaxed);
    }
}
