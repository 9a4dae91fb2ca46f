//! The GETs of one round, which are answered together so that their cache misses overlap.

use std::ops::Range;

use super::Server;
use crate::limits;
use crate::replica::{Reader, Wanted};
use crate::store::Store;
use crate::types::{ClientId, KeyHash, Timestamp};
use crate::wire::{Bytes, Get, Malformed, Reply};

/// So many are answered without waiting for the round's end.
const GETS_MAX: usize = 128;
/// How many records are loaded ahead of the one being sent.
const RECORDS_AHEAD: usize = 4;

struct Waiting {
    reader: Reader,
    token: u64,
    key: Range<usize>,
    at_least: Timestamp,
}

#[derive(Default)]
pub(super) struct Gets {
    waiting: Vec<Waiting>,
    keys: Vec<u8>,
}

impl Gets {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }
}

impl Server {
    fn store_of(&mut self, hash: KeyHash) -> Option<&Store> {
        let replica = self.replicas.find(self.env.layout.shard_of(hash))?;
        Some(&replica.state.shard.store)
    }

    pub(super) fn queue_get(
        &mut self,
        client: ClientId,
        get: Get<'_>,
        wanted: Wanted,
    ) -> Result<(), Malformed> {
        limits::check(get.key.0, None).map_err(|_| Malformed("a key is empty or too long"))?;
        let hash = self.env.layout.hash(get.key.0);
        if let Some(store) = self.store_of(hash) {
            store.prefetch_bucket(hash);
        }
        let start = self.gets.keys.len();
        self.gets.keys.extend_from_slice(get.key.0);
        self.gets.waiting.push(Waiting {
            reader: Reader {
                client,
                hash,
                wanted,
            },
            token: get.token,
            key: start..self.gets.keys.len(),
            at_least: get.at_least,
        });
        if self.gets.waiting.len() == GETS_MAX {
            self.answer_gets();
        }
        Ok(())
    }

    pub(super) fn answer_gets(&mut self) {
        let mut gets = std::mem::take(&mut self.gets);
        self.env.stats.gets += gets.waiting.len() as u64;
        let mut loaded = 0;
        for (at, waiting) in gets.waiting.iter().enumerate() {
            let end = gets.waiting.len().min(at + RECORDS_AHEAD);
            for next in &gets.waiting[loaded..end] {
                if let Some(store) = self.store_of(next.reader.hash) {
                    store.prefetch_record(next.reader.hash);
                }
            }
            loaded = end;
            self.answer_get(waiting, &gets.keys[waiting.key.clone()]);
        }
        gets.waiting.clear();
        gets.keys.clear();
        self.gets = gets;
    }

    fn answer_get(&mut self, waiting: &Waiting, key: &[u8]) {
        let (env, client, token) = (&mut self.env, waiting.reader.client, waiting.token);
        let shard = env.layout.shard_of(waiting.reader.hash);
        let Some((service, state)) = self.replicas.serving(env, shard) else {
            return env.reply(client, &Reply::Got { token, found: None });
        };
        let get = Get {
            token,
            key: Bytes(key),
            at_least: waiting.at_least,
        };
        (service.reads).get(&state.shard, env, &mut service.closer, waiting.reader, get);
    }
}
