//! Passing a durable replica's batches to its host, and acting on those that come back synced.

use super::Replica;
use super::role::Role;
use crate::env::Env;
use crate::journal::Batch;

impl Replica {
    pub fn poll_batch(&mut self, env: &Env) -> Option<Batch> {
        let state = &mut self.state;
        let batch = state.journal.as_mut()?.take_batch(state.id, env)?;
        state.write_journal(env);
        Some(batch)
    }

    pub fn handle_synced(&mut self, env: &mut Env, batch: Batch) {
        let Some(journal) = &mut self.state.journal else {
            return;
        };
        journal.handle_synced(env, batch);
        self.send_pending_ack(env);
        if matches!(&self.role, Role::Candidate(candidacy) if !candidacy.has_asked) {
            self.send_prepare(env);
        }
    }
}
