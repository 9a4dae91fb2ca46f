//! Checks each client request, and hands it to the role that it is for.

use super::Server;
use super::validator_role::ValidatorRole;
use crate::env::TimedReply;
use crate::limits::{PIECES_MAX, TXN_MAX_BYTES, TXN_MAX_KEYS};
use crate::replica::{Asker, Wanted};
use crate::types::{ClientId, ShardId, TxnId, ValidatorId};
use crate::wire::{
    Answer, Entry, List, Malformed, Page, Pinned, Reply, Request, Resolve, Verdict, Write,
};

impl Server {
    pub(super) fn handle_request(
        &mut self,
        client: ClientId,
        request: Request<'_>,
    ) -> Result<(), Malformed> {
        let env = &mut self.env;
        match request {
            Request::Ping(ping, agreement) => {
                if agreement != self.references.agreement {
                    env.reply(client, &Reply::Agreement(self.references.agreement));
                }
                (env.output.timed_replies).push((client, TimedReply::Pong(ping)));
            }
            Request::Echo => env.reply(client, &Reply::Echo),
            Request::Get(get) => self.queue_get(client, get, Wanted::Latest)?,
            Request::Share(get) => self.queue_get(client, get, Wanted::Shared)?,
            Request::Validate(request) => {
                check_key_count(request.reads.len().max(request.writes.len()))?;
                match find(&mut self.validators, request.validator) {
                    Some(role) => role.validate(env, client, &request),
                    None => env.reply_verdict(client, &request, Verdict::Unavailable),
                }
            }
            Request::ValidateEarly(request) => {
                check_key_count(request.keys.len())?;
                match find(&mut self.validators, request.validator) {
                    Some(role) => role.validate_early(env, client, &request),
                    None => env.refuse_early(client, &request),
                }
            }
            Request::ListWrites(request) => {
                if let Some(role) = find(&mut self.validators, request.validator) {
                    role.list_writes(env, client, request);
                }
            }
            Request::Release {
                validator,
                txn,
                committed,
                writes,
            } => {
                if let Some(role) = find(&mut self.validators, validator) {
                    role.release(env, txn, committed, writes);
                }
            }
            Request::Reserve(request) => {
                check_key_count(request.reads.len().max(request.writes.len()))?;
                if let Some(role) = find(&mut self.validators, request.validator) {
                    role.reserve(env, client, &request);
                }
            }
            Request::Unreserve(validator, priority) => {
                if let Some(role) = find(&mut self.validators, validator) {
                    role.unreserve(env, priority);
                }
            }
            Request::Stage {
                shard,
                txn,
                home,
                writes,
            } => {
                self.check_others(shard, [home.0])?;
                self.check_writes(shard, writes)?;
                if let Err(refusal) = self.stage(client, shard, Entry::Stage { txn, home, writes })
                {
                    self.env.reply_staged(client, shard, txn.attempt, refusal);
                }
            }
            Request::Decide {
                shard,
                txn,
                participants,
                writes,
            } => {
                self.check_others(shard, participants.iter())?;
                self.check_writes(shard, writes)?;
                let env = &mut self.env;
                match self.replicas.serving(env, shard) {
                    Some((service, state)) => {
                        service.decide(state, env, client, (txn, participants), writes);
                    }
                    None => env.reply_written(client, shard, txn.attempt, Answer::Unavailable),
                }
            }
            Request::Resolve(resolve) => self.resolve(resolve),
            Request::Inquire { shard, txn, token } => match self.replicas.serving(env, shard) {
                Some((service, state)) => {
                    service.inquire(state, env, Asker::Inquirer(client, token), txn)
                }
                None => env.reply_written(client, shard, token, Answer::Unavailable),
            },
            Request::Acknowledge(shard, acknowledgement) => {
                if let Some((service, _)) = self.replicas.serving(env, shard) {
                    service.upkeep.acknowledge(env, acknowledgement);
                }
            }
            Request::Intend {
                shard,
                txn,
                home,
                keys,
            } => {
                check_key_count(keys.len())?;
                if keys.is_empty() || !env.layout.shards().any(|known| known == home) {
                    return Err(Malformed("an intent has no keys, or names a wrong shard"));
                }
                if let Err(refusal) = self.stage(client, shard, Entry::Intend { txn, home, keys }) {
                    self.env.reply_staged(client, shard, txn.attempt, refusal);
                }
            }
            Request::Piece {
                shard,
                txn,
                home,
                number,
                writes,
            } => {
                if number >= PIECES_MAX {
                    return Err(Malformed("a transaction has too many pieces"));
                }
                self.check_writes(shard, writes)?;
                self.renew(home, txn);
                if let Err(refusal) = self.stage(
                    client,
                    shard,
                    Entry::Piece {
                        txn,
                        number,
                        writes,
                    },
                ) {
                    self.env
                        .reply_piece(client, shard, txn.attempt, number, refusal);
                }
            }
            Request::Renew { shard, txn } => self.renew(shard, txn),
            Request::Pin(shard, pin) => {
                let serving = self.replicas.serving(env, shard);
                if !serving.is_some_and(|(service, state)| service.pin(state, env, client, pin)) {
                    env.reply(
                        client,
                        &Reply::Pinned(shard, pin.attempt, Pinned::Unavailable),
                    );
                }
            }
            Request::Unpin(shard, pin) => {
                if let Some((service, state)) = self.replicas.serving(env, shard) {
                    service.submit_control(state, Entry::Unpin(pin), None);
                }
            }
            Request::GetPast(get) => self.queue_get(client, get, Wanted::Past)?,
            Request::Scan(request) => match self.replicas.serving(env, request.shard) {
                Some((service, state)) => {
                    (service.reads).scan(&state.shard, env, &mut service.closer, client, &request);
                }
                None => env.reply(client, &Reply::Page(request.token, Page::Unavailable)),
            },
        }
        Ok(())
    }

    #[inline]
    fn check_others(
        &self,
        shard: ShardId,
        others: impl IntoIterator<Item = u16>,
    ) -> Result<(), Malformed> {
        let shards = self.env.layout.shards().len();
        match (others.into_iter()).all(|other| usize::from(other) < shards && other != shard.0) {
            true => Ok(()),
            false => Err(Malformed("a transaction names a wrong shard")),
        }
    }

    fn check_writes<'a>(
        &mut self,
        shard: ShardId,
        writes: List<'a, Write<'a>>,
    ) -> Result<(), Malformed> {
        let layout = &self.env.layout;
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

    fn stage(&mut self, client: ClientId, shard: ShardId, entry: Entry<'_>) -> Result<(), Answer> {
        let env = &mut self.env;
        let (service, state) = self
            .replicas
            .serving(env, shard)
            .ok_or(Answer::Unavailable)?;
        service.stage(state, env, client, entry)
    }

    fn renew(&mut self, home: ShardId, txn: TxnId) {
        if let Some((service, state)) = self.replicas.serving(&self.env, home) {
            service.upkeep.renew(state, &self.env, txn);
        }
    }

    fn resolve(&mut self, resolve: Resolve) {
        let Resolve { txn, committed, .. } = resolve;
        if let Some((service, state)) = self.replicas.serving(&self.env, resolve.shard) {
            service.submit_control(state, Entry::Resolve { txn, committed }, None);
        }
    }
}

fn find(roles: &mut [ValidatorRole], id: ValidatorId) -> Option<&mut ValidatorRole> {
    roles.iter_mut().find(|role| role.id == id)
}

fn check_key_count(keys: usize) -> Result<(), Malformed> {
    match keys {
        0..=TXN_MAX_KEYS => Ok(()),
        _ => Err(Malformed("a transaction has too many keys")),
    }
}
