//! Slow commits: staging the writes in pieces, at the home too, for as long as that takes.
//!
//! An ordinary decide must reach the home before that closes its timestamp. Here only the *intents*
//! must, which name the keys and are small. The pieces follow, and the client tells the home that it
//! is still at work. No message is long, so other commits and the heartbeats go on between them.

use super::attempt::Piece;
use super::txn::{Phase, Txn};
use super::{Awaited, Coordinator, Failure};
use crate::coverage::Branch;
use crate::limits::{INTENT_LEASE_NS, PIECES_MAX, TXN_MAX_BYTES};
use crate::types::ShardId;
use crate::wire::{Answer, List, Request};

/// A piece takes writes until it is this long.
const PIECE_BYTES: usize = 256 << 10;
/// The most that is sent ahead of the answers.
const WINDOW_BYTES: usize = 4 << 20;
/// What a byte may take to reach a majority before it is taken for lost: 1 MB/s.
const BYTE_MAX_NS: u64 = 1_000;
const RENEW_EVERY_NS: u64 = INTENT_LEASE_NS / 10;
const _: () = assert!(TXN_MAX_BYTES / PIECE_BYTES < PIECES_MAX as usize);

impl Txn {
    /// Whether its next attempt should be a slow one.
    #[inline]
    pub(super) fn needs_pieces(&self, whole_max_bytes: usize) -> bool {
        self.dating.late_decides > 1 || self.keys.size_bytes() > whole_max_bytes
    }
}

impl Coordinator {
    #[cold]
    pub(super) fn send_intents(&mut self, index: usize, home: ShardId) {
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        txn.attempt.staging = txn.attempt.participants;
        txn.attempt.staging.insert(home.0);
        txn.attempt.renew_ns = now_ns + RENEW_EVERY_NS;
        for shard in txn.attempt.staging.iter().map(ShardId) {
            let its = txn
                .keys
                .written()
                .filter(|&hash| self.sites.layout.shard_of(hash) == shard);
            let request = Request::Intend {
                shard,
                txn: txn.attempt.id,
                home,
                keys: self.lists[0].fill(its),
            };
            self.sites.send(now_ns, self.sites.primary(shard), &request);
        }
    }

    #[cold]
    pub(super) fn start_upload(&mut self, index: usize) {
        let (txn, layout) = (&mut self.txns[index], &self.sites.layout);
        // A small size, as tests choose, must not make too many.
        let piece_bytes = (self.config.whole_max_bytes.min(PIECE_BYTES))
            .max(txn.keys.size_bytes() / usize::from(PIECES_MAX - 1) + 1);
        let mut last_of = vec![None; layout.shards().len()];
        txn.pieces.clear();
        for (at, (hash, key, value)) in txn.keys.writes().enumerate() {
            let shard = layout.shard_of(hash);
            let last = &mut last_of[usize::from(shard.0)];
            let before = last.map(|last: usize| &txn.pieces[last]);
            if before.is_none_or(|piece| piece.bytes >= piece_bytes) {
                let number = before.map_or(0, |piece| piece.number + 1);
                *last = Some(txn.pieces.len());
                txn.pieces.push(Piece {
                    shard,
                    number,
                    writes: at..at,
                    bytes: 0,
                    is_out: false,
                });
            }
            let piece = &mut txn.pieces[last.expect("set above")];
            piece.writes.end = at + 1;
            piece.bytes += key.len() + value.map_or(0, |value| value.len());
        }
        (txn.attempt.is_uploading, txn.timer.tries) = (true, 0);
        self.send_pieces(index);
    }

    /// Takes the pieces that are out for lost.
    pub(super) fn resend_pieces(&mut self, index: usize) {
        self.coverage.reach(Branch::PiecesResent);
        (self.txns[index].pieces.iter_mut()).for_each(|piece| piece.is_out = false);
        self.send_pieces(index);
    }

    fn send_pieces(&mut self, index: usize) {
        self.enter(index, Phase::Preparing);
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        let out = txn.pieces.iter().filter(|piece| piece.is_out);
        let mut out_bytes: usize = out.map(|piece| piece.bytes).sum();
        for piece in txn.pieces.iter_mut().filter(|piece| !piece.is_out) {
            if out_bytes >= WINDOW_BYTES {
                break;
            }
            let request = Request::Piece {
                shard: piece.shard,
                txn: txn.attempt.id,
                home: txn.attempt.home.unwrap_or(piece.shard),
                number: piece.number,
                writes: List::EMPTY,
            };
            let writes = txn.keys.writes_in(piece.writes.clone());
            piece.is_out = self
                .sites
                .send_writes(now_ns, piece.shard, &request, writes);
            out_bytes += piece.bytes * usize::from(piece.is_out);
        }
        // Pieces that are only slow must not be sent twice.
        txn.timer.wake_ns += out_bytes as u64 * BYTE_MAX_NS;
        if out_bytes == 0 {
            self.retry_soon(index);
        }
    }

    pub(super) fn handle_piece(
        &mut self,
        shard: ShardId,
        attempt: u64,
        number: u8,
        answer: Answer,
    ) {
        let Some((index, Phase::Preparing)) = self.attempting(attempt) else {
            return;
        };
        let txn = &mut self.txns[index];
        let at =
            (txn.pieces.iter()).position(|piece| (piece.shard, piece.number) == (shard, number));
        let Some(at) = at.filter(|_| txn.attempt.is_uploading) else {
            return;
        };
        match answer {
            Answer::Done => {
                txn.pieces.remove(at);
                txn.timer.tries = 0;
                match txn.pieces.is_empty() {
                    true => self.decide(index),
                    false => self.send_pieces(index),
                }
            }
            // Sending it again at once would only add to a link that may be slow.
            Answer::Unavailable => {
                txn.pieces[at].is_out = false;
                if txn.pieces.iter().all(|piece| !piece.is_out) {
                    self.retry_soon(index);
                }
            }
            refusal => {
                txn.attempt.failure = (refusal == Answer::Full).then_some(Failure::Full(shard));
                txn.attempt.retry = Some(Awaited::Shard(shard));
                self.abandon_attempt(index);
            }
        }
    }

    /// Tells the home that a slow attempt goes on, if that is due.
    pub(super) fn renew_intent(&mut self, index: usize) {
        let (attempt, now_ns) = (&mut self.txns[index].attempt, self.now.monotonic_ns);
        if let Some(shard) = attempt
            .home
            .filter(|_| attempt.is_slow && now_ns >= attempt.renew_ns)
        {
            attempt.renew_ns = now_ns + RENEW_EVERY_NS;
            let request = Request::Renew {
                shard,
                txn: attempt.id,
            };
            self.sites.send(now_ns, self.sites.primary(shard), &request);
        }
    }
}
