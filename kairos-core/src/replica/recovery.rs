//! Learning the epoch after a loss of memory, as in Viewstamped Replication.
//!
//! A replica that starts empty may have promised some epoch and forgotten it. If it followed an
//! older primary now, that primary would have a majority again, and its commits would later be
//! overwritten. An epoch can commit only after a majority has promised it, so the replica asks
//! enough of the others to meet every majority, and takes the highest epoch among them.
//!
//! It does not ask the registry, which may have been emptied or restored from an old copy.

use super::Replica;
use super::responses::Next;
use super::role::Standing;
use crate::coverage::Branch;
use crate::env::Env;
use crate::wire::{Recovery, ReplicaMessage};

impl Replica {
    pub(super) fn is_recovering(&self) -> bool {
        matches!(self.standing, Standing::Recovering(_))
    }

    /// Asks the members that have given no informed answer, if this replica is recovering.
    pub(super) fn send_recovery(&self, env: &mut Env) {
        let Standing::Recovering(responses) = &self.standing else {
            return;
        };
        let (boot, nonce) = (env.config.boot, responses.nonce);
        let others = self.state.group.others();
        for member in others.filter(|&member| !responses.informed.contains(member as u16)) {
            (self.state).send(
                env,
                member,
                ReplicaMessage::Recovery(Recovery { boot, nonce }),
            );
        }
    }

    /// The answer is the epoch, which every message between replicas carries.
    pub(super) fn handle_recovery(&self, env: &mut Env, member: usize, question: Recovery) {
        let response = ReplicaMessage::RecoveryResponse {
            question,
            recovering: self.is_recovering().then_some(env.config.boot),
        };
        self.state.send(env, member, response);
    }

    /// Counts a response to this life's question, whose epoch has been observed.
    pub(super) fn handle_recovery_response(
        &mut self,
        env: &mut Env,
        member: usize,
        nonce: u64,
        recovering: Option<u64>,
    ) {
        let (group, Standing::Recovering(responses)) = (&self.state.group, &mut self.standing)
        else {
            return;
        };
        match responses.add(group, member, nonce, recovering) {
            Next::Wait => return,
            Next::AskAgain => return self.send_recovery(env),
            Next::Recovered if responses.informed.len() + 1 < group.len() => {
                env.coverage.reach(Branch::RecoveredFromQuorum);
            }
            Next::Recovered => {}
        }
        self.standing = Standing::Rebuilding {
            last: None,
            inbound: None,
        };
        env.heartbeat_now();
    }
}
