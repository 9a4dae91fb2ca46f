//! Whether a node has joined a cluster, and the one step that takes it there.
//!
//! A bootstrap, news from another member and the data folder can each make the node join, from
//! different threads, and the node may be told to stop meanwhile. All of them take the one
//! [`Reservation`] under a lock. So the workers start at most once, and never after a stop.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use kairos_core::types::Timestamp;
use kairos_host::Genesis;

use crate::Result;
use crate::context::Context;
use crate::disk::Folder;
use crate::member::Member;
use crate::startup::Reservation;
use crate::supervisor::Supervisor;

pub(crate) struct Membership {
    context: Arc<Context>,
    supervisor: Arc<Supervisor>,
    folder: Option<Folder>,
    reservation: Mutex<Option<Reservation>>,
    member: OnceLock<Arc<Member>>,
}

impl Membership {
    pub fn new(
        context: &Arc<Context>,
        supervisor: &Arc<Supervisor>,
        folder: Option<Folder>,
        reservation: Reservation,
    ) -> Self {
        Self {
            context: Arc::clone(context),
            supervisor: Arc::clone(supervisor),
            folder,
            reservation: Mutex::new(Some(reservation)),
            member: OnceLock::new(),
        }
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    /// `None` unless the node stores replicas on disk.
    pub fn folder(&self) -> Option<&Folder> {
        self.folder.as_ref()
    }

    /// `None` until the node has joined.
    pub fn member(&self) -> Option<&Member> {
        self.member.get().map(Arc::as_ref)
    }

    /// Joins the cluster, unless this node has one already. `time` is the cluster's.
    /// A failure stops the node.
    pub fn join(&self, genesis: Genesis, time: Timestamp) {
        let mut reservation = self.reservation();
        if let Some(reservation) = reservation.take()
            && let Err(error) = self.start_workers(reservation, genesis, time)
        {
            self.supervisor.stop(Some(error));
        }
    }

    /// Tells the workers to stop. It waits for a join that is under way, and rules out a later one.
    pub fn leave(&self) {
        drop(self.reservation().take());
        if let Some(member) = self.member() {
            member.stop();
        }
    }

    fn start_workers(
        &self,
        reservation: Reservation,
        genesis: Genesis,
        time: Timestamp,
    ) -> Result<()> {
        let (context, supervisor) = (&self.context, &self.supervisor);
        let (member, threads) =
            reservation.prepare(context, supervisor, self.folder(), genesis, time)?;
        // Before any worker runs: they dial each other through this node's own listener, and
        // `leave` must reach those that have started even if a later one cannot.
        let member = self.member.get_or_init(|| Arc::new(member));
        threads.start(context, supervisor, member)
    }

    fn reservation(&self) -> MutexGuard<'_, Option<Reservation>> {
        (self.reservation.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}
