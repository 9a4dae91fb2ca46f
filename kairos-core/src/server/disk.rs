//! What the host of a durable site does besides: replay the journals, and sync their batches.

use super::Server;
use crate::journal::{Batch, Framer, Source, Trouble};
use crate::types::ShardId;

impl Server {
    /// Rebuilds a replica, before the first round, from its base file and the files after it.
    /// The host must sync the last of them, and go on in a new one.
    ///
    /// After an error the replica catches up from the others, as one that has lost its memory.
    /// The host must first make sure that it never offers these files again.
    pub fn replay_journal(
        &mut self,
        shard: ShardId,
        files: &[impl Source],
    ) -> Result<Framer, Trouble> {
        let replica = self.replicas.find(shard).expect("the site holds the shard");
        let (framer, time) = replica.replay_journal(&mut self.env, files)?;
        self.time.witness(time);
        Ok(framer)
    }

    /// The next batch to write.
    pub fn poll_batch(&mut self) -> Option<Batch> {
        (self.replicas.iter_mut()).find_map(|replica| replica.poll_batch(&self.env))
    }

    /// Takes back a batch that is on disk. If one cannot be written, the site must stop.
    pub fn handle_synced(&mut self, batch: Batch) {
        if let Some(replica) = self.replicas.find(batch.shard) {
            replica.handle_synced(&mut self.env, batch);
        }
    }
}
