//! A node as a member of one incarnation of a cluster, and the handles of its workers.

use std::sync::atomic::Ordering;

use kairos_core::types::{SiteId, Timestamp};
use kairos_host::Genesis;
use kairos_rdma::{Export, SharedQueue};

use crate::mailbox::{Mail, Mailbox};

pub(crate) struct Member {
    pub genesis: Genesis,
    pub workers: Vec<WorkerHandle>,
}

/// A worker, as other threads see it.
pub(crate) struct WorkerHandle {
    pub site: SiteId,
    pub mailbox: Mailbox,
    pub regions: Vec<Export>,
    pub shared_queue: SharedQueue,
}

impl Member {
    pub fn worker(&self, site: SiteId) -> Option<&WorkerHandle> {
        self.workers.iter().find(|worker| worker.site == site)
    }

    /// The cluster's time, as it was a moment ago.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.workers[0].mailbox.time.load(Ordering::Relaxed))
    }

    pub fn stop(&self) {
        self.workers
            .iter()
            .for_each(|worker| worker.mailbox.send(Mail::Stop));
    }
}
