//! Disk durability: a thread for each replica writes and syncs what its worker hands it.
//!
//! A node whose disk fails it stops. It has acknowledged nothing that is not on the disk, and the
//! others take over as after any crash.

mod durable;
mod files;
mod folder;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use kairos_core::journal::Batch;
use kairos_core::server::Server;
use kairos_core::types::ShardId;

pub(crate) use files::Files;
pub(crate) use folder::Folder;

use crate::mailbox::{Mail, Mailbox};
use crate::supervisor::Supervisor;
use crate::{Error, Result};

/// A primary whose disk hangs would hold its shard up for good.
const SYNC_TIMEOUT: Duration = Duration::from_secs(60);

/// A worker's way to the threads of its replicas. It is empty with memory durability.
#[derive(Default)]
pub(crate) struct Disks(Vec<Disk>);

struct Disk {
    shard: ShardId,
    batches: Sender<Batch>,
    /// When the batch that is out was handed over.
    since: Option<Instant>,
}

impl Disks {
    /// The threads end once this is dropped.
    pub fn start(
        supervisor: &Arc<Supervisor>,
        mailbox: &Mailbox,
        journals: Vec<Files>,
    ) -> Result<Self> {
        let start = |mut files: Files| {
            let (shard, mailbox) = (files.shard, mailbox.clone());
            let (batches, queue) = crossbeam_channel::bounded::<Batch>(1);
            supervisor.join_on_stop(supervisor.spawn(&format!("disk{shard}"), move |_| {
                for batch in queue {
                    files.write(&batch)?;
                    mailbox.send(Mail::Synced(batch));
                }
                Ok(())
            })?);
            Ok(Disk {
                shard,
                batches,
                since: None,
            })
        };
        journals
            .into_iter()
            .map(start)
            .collect::<Result<_>>()
            .map(Self)
    }

    fn of(&mut self, shard: ShardId) -> &mut Disk {
        let disk = self.0.iter_mut().find(|disk| disk.shard == shard);
        disk.expect("each durable replica has a thread")
    }

    pub fn send(&mut self, server: &mut Server) {
        while let Some(batch) = server.poll_batch() {
            let disk = self.of(batch.shard);
            disk.since = Some(Instant::now());
            // If the thread has failed, the node is stopping.
            let _ = disk.batches.send(batch);
        }
    }

    pub fn receive(&mut self, server: &mut Server, batch: Batch) {
        self.of(batch.shard).since = None;
        server.handle_synced(batch);
    }

    /// Fails if a sync hangs. `paused` says that this process has not been running.
    pub fn check_syncs(&mut self, paused: bool) -> Result<()> {
        for Disk { shard, since, .. } in &mut self.0 {
            match since {
                Some(since) if paused => *since = Instant::now(),
                Some(since) if since.elapsed() > SYNC_TIMEOUT => {
                    return Err(Error::Disk(format!(
                        "a sync for shard {shard} has taken over a minute; check the disk"
                    )));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
