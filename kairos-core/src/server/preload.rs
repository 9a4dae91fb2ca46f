//! Giving a site a past, so that a simulation can start in its steady state.

use super::Server;
use crate::types::{ClientId, Timestamp};
use crate::wire::Write;

impl Server {
    /// Has the key's primary and its validator, if they are here, take it as written at `version`
    /// with an empty value. This bypasses the log, so no guarantee survives it.
    pub fn preload(
        &mut self,
        key: &[u8],
        version: Timestamp,
        write_gap_ns: u64,
        sharers: &[ClientId],
    ) {
        let env = &mut self.env;
        let hash = env.layout.hash(key);
        let (shard, validator) = (env.layout.shard_of(hash), env.layout.validator_of(hash));
        if let Some((service, state)) = self.replicas.serving(env, shard) {
            let write = Write::new(key, Some(&[]));
            let stored = state.shard.store.write(write, version, Some(write_gap_ns));
            assert!(stored.is_ok(), "the region holds what is preloaded");
            (sharers.iter()).for_each(|&client| service.reads.sharers.add(env, hash, client));
        }
        let role = self.validators.iter_mut().find(|role| role.id == validator);
        if let Some(validator) = role.and_then(|role| role.validator()) {
            validator.preload(hash, version);
        }
    }
}
