//! All of a shard's replicated state apart from its keys and values.
//!
//! That is the `closed` timestamp, the attempts that are staged here, the decisions of those that
//! have their home here, and the validators' grants. Below `closed`, an attempt that has no decision
//! and is not staged has aborted, since no decide is taken for it.
//!
//! Decisions cannot be kept forever, so a commit is dropped once nobody will ask about it. Each
//! participant's watermark must have passed it, which shows that none still has it staged. Its
//! client must have acknowledged it, or else it stays on as *unclaimed*. Those have a budget, and
//! the *horizon* is the latest that has been dropped. Up to there the home cannot tell.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use nohash_hasher::IntMap;
use serde::{Deserialize, Serialize};

use super::decisions::{Decision, Decisions};
use crate::limits::SHARDS_MAX;
use crate::rules::{Rule, enforced};
use crate::types::{IdSet, KeyHash, ShardId, Timestamp, TxnId, ValidatorId};
use crate::wire::{Grant, GrantRequest, Holder, List, Malformed, Sweep, Write, decode};

/// How an attempt ended, as its home knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Committed,
    Aborted,
    /// No participant has it staged, and its client had its chance to ask.
    Forgotten,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Staged {
    pub txn: TxnId,
    pub home: ShardId,
    pub(super) writes: Vec<u8>,
    /// Set if the writes come in pieces.
    #[serde(skip)]
    pub intent: Option<Box<Intent>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Intent {
    /// Sorted.
    pub(super) keys: Vec<KeyHash>,
    /// The numbers of the pieces that have come.
    pub(super) pieces: IdSet,
}

impl Staged {
    pub fn writes(&self) -> List<'_, Write<'_>> {
        List::from_checked(&self.writes)
    }

    pub(super) fn intended_keys(&self) -> &[KeyHash] {
        self.intent.as_ref().map_or(&[], |intent| &intent.keys)
    }
}

/// Its own encoding is that of format 1. The fields that this skips are among the additions.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct TxnTable {
    /// Nothing is staged at or below this, or decided unless it is staged.
    pub closed: Timestamp,
    /// Sorted. Attempts arrive nearly in order, so an insertion moves little.
    pub staged: VecDeque<Staged>,
    decisions: Decisions,
    /// At or below this, the lack of a decision does not mean an abort.
    horizon: Timestamp,
    grants: BTreeMap<ValidatorId, Grant>,
    /// No later decision has been dropped.
    #[serde(skip)]
    swept: Timestamp,
    /// Commits that only their clients may still ask about.
    #[serde(skip)]
    unclaimed: BTreeSet<TxnId>,
    /// A sweep's acknowledgements, by client. It is kept only so that sweeps allocate nothing.
    #[serde(skip)]
    heard: IntMap<u64, u64>,
}

fn by_shard(watermarks: List<'_, Timestamp>) -> impl Fn(u16) -> Timestamp + use<> {
    let mut marks = [Timestamp(0); SHARDS_MAX as usize];
    (marks.iter_mut().zip(watermarks.iter())).for_each(|(mark, given)| *mark = given);
    move |shard| marks[usize::from(shard)]
}

impl TxnTable {
    /// What is encoded after the table itself.
    pub(super) fn additions(&self) -> impl Serialize {
        let intents = (self.staged.iter()).filter_map(|s| Some((s.txn, s.intent.as_deref()?)));
        (self.swept, &self.unclaimed, Vec::from_iter(intents))
    }

    /// Takes the encoded additions to one that has been decoded. Format 1 has none.
    pub(super) fn complete(&mut self, additions: &[u8]) -> Result<(), Malformed> {
        let intents: Vec<(TxnId, Intent)>;
        (self.swept, self.unclaimed, intents) = match additions {
            [] => (self.horizon, BTreeSet::new(), Vec::new()),
            _ => decode(additions)?,
        };
        for (txn, intent) in intents {
            let at = self.find_staged(txn);
            let at = at.map_err(|_| Malformed("an intent is not staged"))?;
            self.staged[at].intent = Some(Box::new(intent));
        }
        self.check()
    }

    /// Checks one that has been decoded, so that nothing later need doubt it.
    fn check(&self) -> Result<(), Malformed> {
        for staged in &self.staged {
            List::<Write>::check(&staged.writes)?;
        }
        let is_sound = self.staged.iter().is_sorted_by(|a, b| a.txn < b.txn)
            && (self.staged.iter()).all(|staged| staged.intended_keys().is_sorted())
            && (self.grants.values()).all(|grant| grant.floor <= grant.ceiling);
        is_sound
            .then_some(())
            .ok_or(Malformed("a transaction table is out of order"))
    }

    /// Every write dated up to this has been applied, or never will be.
    pub fn watermark(&self) -> Timestamp {
        let oldest = self.staged.front();
        oldest.map_or(self.closed, |staged| self.closed.min(staged.txn.ts - 1))
    }

    /// The timestamp of the newest attempt staged or decided here.
    pub fn newest(&self) -> Option<Timestamp> {
        let staged = self.staged.back().map(|staged| staged.txn.ts);
        staged.max(self.decisions.newest().map(|txn| txn.ts))
    }

    pub fn find_staged(&self, txn: TxnId) -> Result<usize, usize> {
        self.staged.binary_search_by_key(&txn, |staged| staged.txn)
    }

    pub(super) fn close(&mut self, ts: Timestamp) {
        self.closed = self.closed.max(ts);
        self.decisions.pack(self.closed);
    }

    /// The homes for which the watermark waits.
    pub fn awaited_homes(&self) -> IdSet {
        let mut homes = IdSet::default();
        let overdue = self.staged.iter().take_while(|s| s.txn.ts <= self.closed);
        overdue.for_each(|staged| homes.insert(staged.home.0));
        homes
    }

    /// The decisions that it keeps, apart from unclaimed commits.
    pub fn decisions(&self) -> usize {
        self.decisions.len()
    }

    /// The commits among those. Only they can be kept for long.
    pub fn commits(&self) -> usize {
        self.decisions.commits()
    }

    pub fn unclaimed(&self) -> &BTreeSet<TxnId> {
        &self.unclaimed
    }

    /// `None` while the attempt can still go either way.
    #[inline]
    pub fn outcome(&self, txn: TxnId) -> Option<Outcome> {
        match self.decisions.find(txn) {
            Some(decision) if decision.committed => Some(Outcome::Committed),
            Some(_) => Some(Outcome::Aborted),
            None if txn.ts > self.closed => None,
            None => self.outcome_below_closed(txn),
        }
    }

    fn outcome_below_closed(&self, txn: TxnId) -> Option<Outcome> {
        if self.unclaimed.contains(&txn) {
            Some(Outcome::Committed)
        } else if self.find_staged(txn).is_ok() && enforced(Rule::StagedAtHomeIsUndecided) {
            None
        } else if txn.ts <= self.horizon {
            Some(Outcome::Forgotten)
        } else {
            Some(Outcome::Aborted)
        }
    }

    /// Notes the outcome of an attempt that has none.
    pub(super) fn decide(&mut self, txn: TxnId, committed: bool, participants: IdSet) {
        self.decisions.insert(Decision {
            txn,
            committed,
            participants,
        });
    }

    /// Whether a sweep `up_to` there would find a decision that none has yet considered.
    pub fn has_decisions_to_sweep(&self, up_to: Timestamp) -> bool {
        (self.decisions.first_after(self.swept)).is_some_and(|next| next <= up_to)
    }

    /// Whether a sweep has left a decision for the sake of a participant.
    pub fn has_decisions_left(&self) -> bool {
        self.oldest_decision()
            .is_some_and(|oldest| oldest <= self.swept)
    }

    pub fn oldest_decision(&self) -> Option<Timestamp> {
        self.decisions.first_after(Timestamp(0))
    }

    /// The date of the newest decision that no sweep has considered.
    pub fn newest_unswept(&self) -> Option<Timestamp> {
        (self.decisions.newest().map(|txn| txn.ts)).filter(|&ts| ts > self.swept)
    }

    pub(super) fn forget(&mut self, horizon: Timestamp, watermarks: List<'_, Timestamp>) {
        self.horizon = self.horizon.max(horizon.min(self.closed));
        self.swept = self.swept.max(self.horizon);
        (self.decisions).forget(self.horizon, by_shard(watermarks), |_| {});
    }

    pub(super) fn sweep(&mut self, sweep: Sweep<'_>) {
        self.swept = self.swept.max(sweep.up_to.min(self.closed));
        let heard = (sweep.acknowledgements.iter()).map(|ack| (ack.client, ack.below));
        self.heard.clear();
        self.heard.extend(heard);
        (self.decisions).forget(self.swept, by_shard(sweep.watermarks), |txn| {
            let is_heard = (self.heard.get(&txn.client)).is_some_and(|&below| txn.attempt < below);
            if !is_heard && enforced(Rule::UnclaimedCommitsStay) {
                self.unclaimed.insert(txn);
            }
        });
        while self.unclaimed.len() > sweep.unclaimed_max as usize
            && let Some(oldest) = self.unclaimed.pop_first()
        {
            self.horizon = self.horizon.max(oldest.ts);
        }
    }

    pub fn highest_ceiling(&self) -> Timestamp {
        let ceilings = self.grants.values().map(|grant| grant.ceiling);
        ceilings.max().unwrap_or_default()
    }

    /// Who has a validator's grant, if anyone has asked for it.
    pub fn holder(&self, validator: ValidatorId) -> Option<Holder> {
        self.grants.get(&validator).map(|grant| grant.holder)
    }

    /// Raises the holder's ceiling, or hands the grant to one who knows the current term.
    pub(super) fn request_grant(&mut self, request: GrantRequest) -> Grant {
        let grant = self.grants.entry(request.validator).or_default();
        let holds = |grant: &Grant| grant.holder.term > 0 && grant.nonce == request.nonce;
        if !holds(grant) && grant.holder.term == request.succeeds {
            grant.holder = Holder {
                term: request.succeeds.saturating_add(1),
                site: request.site,
            };
            grant.nonce = request.nonce;
            grant.floor = grant.ceiling;
        }
        if holds(grant) {
            grant.ceiling = grant.ceiling.max(request.ceiling);
        }
        assert!(grant.floor <= grant.ceiling, "a ceiling fell");
        *grant
    }
}
