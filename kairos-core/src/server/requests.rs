//! Checks each client request, and hands it to the role that it is for.

use super::Server;
use crate::limits::{self, TXN_MAX_BYTES, TXN_MAX_KEYS};
use crate::outbox::Peer;
use crate::types::{ClientId, ShardId, TxnId};
use crate::wire::{
    Answer, Entry, Get, List, Malformed, Reply, Request, Resolve, Validate, Verdict, View, Write,
};

impl Server {
    pub(super) fn handle_request(
        &mut self,
        client: ClientId,
        request: Request<'_>,
    ) -> Result<(), Malformed> {
        match request {
            Request::Ping { sent_ns } => self.pong(client, sent_ns),
            Request::Get(get) => self.get(client, get, false)?,
            Request::Share(get) => self.get(client, get, true)?,
            Request::Validate(request) => self.validate(client, &request)?,
            Request::Release {
                validator,
                txn,
                committed,
                writes,
            } => {
                let post = self.posts.iter_mut().find(|post| post.id == validator);
                if let Some(validator) = post.and_then(|post| post.validator()) {
                    validator.release(txn, committed, writes);
                }
            }
            Request::Stage {
                shard,
                txn,
                home,
                writes,
            } => {
                self.check_writes(shard, writes, [home.0])?;
                self.write(client, shard, txn, Entry::Stage { txn, home, writes });
            }
            Request::Decide {
                shard,
                txn,
                participants,
                writes,
            } => {
                self.check_writes(shard, writes, participants.iter())?;
                let entry = Entry::Decide {
                    txn,
                    participants,
                    writes,
                };
                self.write(client, shard, txn, entry);
            }
            Request::Resolve(resolve) => self.resolve(resolve),
        }
        Ok(())
    }

    fn pong(&mut self, client: ClientId, sent_ns: u64) {
        let env = &mut self.env;
        let views = self
            .replicas
            .iter_mut()
            .enumerate()
            .filter_map(|(region, replica)| {
                let epoch = replica.leads()?;
                let (service, state) = replica.service()?;
                service.closer.want(env.time, env.time);
                Some(View {
                    shard: state.id,
                    epoch,
                    region: region as u16,
                    geometry: state.shard.store.geometry(),
                    watermark: state.shard.ledger.watermark(),
                })
            });
        let pong = Reply::Pong {
            sent_ns,
            time: env.time,
            routes: env.routes.list(),
            views: env.scratch.fill(views),
        };
        env.outbox.push(Peer::Client(client), false, &pong);
    }

    fn get(&mut self, client: ClientId, get: Get<'_>, shares: bool) -> Result<(), Malformed> {
        limits::check(get.key.0, None).map_err(|_| Malformed("a key is empty or too long"))?;
        let env = &mut self.env;
        env.stats.gets += 1;
        let hash = env.layout.hash(get.key.0);
        match self.replicas.serving(env, env.layout.shard_of(hash)) {
            Some((service, state)) => service.get(state, env, client, hash, get, shares),
            None => {
                let (token, found) = (get.token, None);
                env.reply(client, &Reply::Got { token, found });
            }
        }
        Ok(())
    }

    fn validate(&mut self, client: ClientId, request: &Validate<'_>) -> Result<(), Malformed> {
        // A read takes 16 bytes and a write 8.
        if request
            .reads
            .as_bytes()
            .len()
            .max(2 * request.writes.as_bytes().len())
            > 16 * TXN_MAX_KEYS
        {
            return Err(Malformed("a transaction has too many keys"));
        }
        match self
            .posts
            .iter_mut()
            .find(|post| post.id == request.validator)
        {
            Some(post) => post.validate(&mut self.env, client, request),
            None => self
                .env
                .reply_verdict(client, request, Verdict::Unavailable),
        }
        Ok(())
    }

    fn check_writes<'a>(
        &mut self,
        shard: ShardId,
        writes: List<'a, Write<'a>>,
        others: impl IntoIterator<Item = u16>,
    ) -> Result<(), Malformed> {
        let layout = &self.env.layout;
        let exists = |other: u16| usize::from(other) < layout.shards().len() && other != shard.0;
        if !others.into_iter().all(exists) {
            return Err(Malformed("a transaction names a wrong shard"));
        }
        let (mut keys, mut bytes) = (0, 0);
        for write in writes.iter() {
            let hash = layout.hash(write.key());
            if layout.shard_of(hash) != shard {
                return Err(Malformed("a key was sent to the wrong shard"));
            }
            self.hot_keys.record(hash, write.key());
            keys += 1;
            bytes += write.key().len() + write.value().map_or(0, <[u8]>::len);
        }
        if keys > TXN_MAX_KEYS || bytes > TXN_MAX_BYTES {
            return Err(Malformed("a transaction is too large"));
        }
        Ok(())
    }

    fn write(&mut self, client: ClientId, shard: ShardId, txn: TxnId, entry: Entry<'_>) {
        let env = &mut self.env;
        match self.replicas.serving(env, shard) {
            Some((service, state)) => service.write(state, env, client, entry),
            None => env.reply_written(client, shard, txn, Answer::Unavailable),
        }
    }

    pub(super) fn resolve(&mut self, resolve: Resolve) {
        let Resolve { txn, committed, .. } = resolve;
        if let Some((service, state)) = self.replicas.serving(&self.env, resolve.shard) {
            service.submit_control(state, Entry::Resolve { txn, committed }, None);
        }
    }
}
