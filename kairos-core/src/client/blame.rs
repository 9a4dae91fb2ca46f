//! Finding what a step was waiting for when its time ran out.

use super::keys::Fetch;
use super::txn::Phase;
use super::{Awaited, Coordinator};
use crate::types::{IdSet, SECOND, ShardId, ValidatorId};

/// A shard that has said within this time why a read must wait is not itself at fault.
const BLOCKED_NS: u64 = SECOND;

impl Coordinator {
    pub(super) fn awaited(&self, index: usize) -> Awaited {
        let (txn, now_ns) = (&self.txns[index], self.now.monotonic_ns);
        let attempt = &txn.attempt;
        let shard = |among: IdSet| among.iter().next().map(ShardId).map(Awaited::Shard);
        let validator = |among: IdSet| among.iter().next().map(ValidatorId).map(Awaited::Validator);
        let awaited = match (txn.phase, &txn.pin, &txn.reservation) {
            (Phase::Reading { .. }, ..) => self.awaited_by_read(index),
            (Phase::Pinning, Some(pin), _) => shard(pin.unanswered),
            (Phase::Scanning, Some(pin), _) => Some(Awaited::Shard(pin.page.from.shard)),
            (Phase::Reserving { .. }, _, Some(reservation)) => {
                let mut waiting = reservation.waiting.iter().map(ValidatorId);
                let silent =
                    waiting.find(|&id| !self.sites.answers(now_ns, self.sites.validator(id)));
                Some(silent.map_or(Awaited::Turn, Awaited::Validator))
            }
            _ => {
                let piece = txn.pieces.first().filter(|_| attempt.is_uploading);
                (shard(attempt.staging).or(validator(attempt.validating)))
                    .or(attempt.retry)
                    .or(piece
                        .map(|piece| piece.shard)
                        .or(attempt.home)
                        .map(Awaited::Shard))
            }
        };
        match (awaited, attempt.blocked) {
            (Some(Awaited::Validator(id)), _) => self.sites.blame(now_ns, id),
            (Some(Awaited::Shard(id)), Some((shard, home, since_ns)))
                if id == shard && now_ns < since_ns + BLOCKED_NS =>
            {
                Awaited::Decision { shard, home }
            }
            _ => awaited.unwrap_or(Awaited::Timestamp),
        }
    }

    fn awaited_by_read(&self, index: usize) -> Option<Awaited> {
        let mut keys = self.txns[index].keys.all.iter();
        match keys.find(|key| !matches!(key.fetch, Fetch::Idle)) {
            Some(key) => Some(Awaited::Shard(self.sites.layout.shard_of(key.hash))),
            None => self.awaited_validator(index).map(Awaited::Validator),
        }
    }
}
