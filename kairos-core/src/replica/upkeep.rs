//! How a primary cleans up: it settles what dead clients have left staged, and drops old decisions.

use std::collections::BTreeMap;

use super::state::State;
use crate::env::Env;
use crate::limits::{INTENT_LEASE_NS, LEAD_MAX_NS, PATIENCE_NS, allowance_ns};
use crate::rules::{Rule, enforced};
use crate::types::{MILLISECOND, SECOND, Timestamp, TxnId};
use crate::wire::{Acknowledgement, Entry, ListBuffer, PeerMessage, Sweep};

/// How long every decision is kept. A client acknowledges most long before.
pub(super) const DECISION_KEEP_NS: u64 = 3 * SECOND;
const SWEEP_EVERY_NS: u64 = 200 * MILLISECOND;
/// How often the decisions that a sweep has had to leave are looked at again.
const RESWEEP_EVERY_NS: u64 = SECOND;
/// The most clients whose acknowledgements wait for a sweep.
const CLIENTS_MAX: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Upkeep {
    sweep_ns: u64,
    /// When each slow commit that is staged here was last heard of. The log has none of this, so a
    /// new primary waits anew.
    renewals: BTreeMap<TxnId, u64>,
    /// By client: its [`Acknowledgement::below`], and a time that none of those attempts is
    /// dated after.
    acknowledgements: BTreeMap<u64, (u64, Timestamp)>,
    /// How many there were at the last tick.
    pub decisions: usize,
    commits: usize,
    lists: [ListBuffer; 2],
}

impl Upkeep {
    pub fn renew(&mut self, state: &State, env: &Env, txn: TxnId) {
        if state.shard.txn_table.find_staged(txn).is_ok() {
            self.renewals.insert(txn, env.now_ns);
        }
    }

    /// Whether an attempt is staged at this, its home, and its client is still at work.
    pub fn is_renewed(&mut self, state: &State, env: &Env, txn: TxnId) -> bool {
        let lease_ns = INTENT_LEASE_NS + allowance_ns(env.replication_ns(state.id));
        state.shard.txn_table.find_staged(txn).is_ok()
            && env.now_ns < *self.renewals.entry(txn).or_insert(env.now_ns) + lease_ns
    }

    pub fn acknowledge(&mut self, env: &Env, Acknowledgement { client, below }: Acknowledgement) {
        if self.acknowledgements.len() < CLIENTS_MAX || self.acknowledgements.contains_key(&client)
        {
            let known = self.acknowledgements.entry(client).or_default();
            *known = (known.0.max(below), env.time + LEAD_MAX_NS);
        }
    }

    /// Counts the decisions, and asks the homes about attempts that have been staged for too long.
    pub fn tick(&mut self, state: &State, env: &mut Env) {
        let (table, time) = (&state.shard.txn_table, env.time);
        (self.decisions, self.commits) = (table.decisions(), table.commits());
        let patience_ns = PATIENCE_NS + allowance_ns(env.replication_ns(state.id));
        for staged in (table.staged.iter()).take_while(|s| s.txn.ts + patience_ns <= time) {
            let (home, shard, txn) = (staged.home, state.id, staged.txn);
            env.send_to_primary(home, &PeerMessage::Inquire { home, shard, txn });
        }
        (self.renewals).retain(|&txn, _| table.find_staged(txn).is_ok());
    }

    #[inline]
    pub fn is_crowded(&self, env: &Env) -> bool {
        // Each refusal adds an abort, so counting those could keep the table crowded for ever.
        self.commits >= env.config.decisions_max
    }

    /// The entry that drops old decisions, if one is due.
    pub fn sweep(&mut self, state: &State, env: &Env) -> Option<Entry<'_>> {
        let table = &state.shard.txn_table;
        let up_to = table.closed - DECISION_KEEP_NS;
        let is_due = self.is_crowded(env)
            || table.has_decisions_to_sweep(up_to)
            || (env.now_ns >= self.sweep_ns + RESWEEP_EVERY_NS && table.has_decisions_left());
        if env.now_ns < self.sweep_ns || !is_due {
            return None;
        }
        if !enforced(Rule::OldDecisionsGo) {
            return None;
        }
        self.sweep_ns = env.now_ns + SWEEP_EVERY_NS;
        let [watermarks, acknowledgements] = &mut self.lists;
        let heard = self.acknowledgements.iter();
        let heard = heard.map(|(&client, &(below, _))| Acknowledgement { client, below });
        let sweep = Sweep {
            up_to,
            watermarks: watermarks.fill(env.news.iter().map(|news| news.watermark_for(state.id))),
            acknowledgements: acknowledgements.fill(heard),
            unclaimed_max: env.config.unclaimed_max,
        };
        // A decision that waits for a participant needs its acknowledgement in a later sweep.
        let oldest = table.oldest_decision().unwrap_or(up_to);
        (self.acknowledgements).retain(|_, &mut (_, latest)| latest >= oldest);
        Some(Entry::Sweep(sweep))
    }
}
