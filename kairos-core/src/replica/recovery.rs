//! Learning the epoch after a loss of memory, as in Viewstamped Replication.
//!
//! A replica that starts empty may have promised some epoch and forgotten it. If it followed an
//! older primary now, that primary would have a majority again, and its commits would later be
//! overwritten. An epoch can commit only after a majority has promised it, so the replica asks
//! enough of the others to meet every majority, and takes the highest epoch among them.
//!
//! It does not ask the registry, which may have been emptied or restored from an old copy.

use super::Replica;
use super::role::Standing;
use crate::coverage::Branch;
use crate::env::Env;
use crate::wire::ReplicaMessage;

impl Replica {
    pub(super) fn is_recovering(&self) -> bool {
        matches!(self.standing, Standing::Recovering(_))
    }

    pub(super) fn tick_recovery(&mut self, env: &mut Env) {
        let Standing::Recovering(responses) = self.standing else {
            return;
        };
        let others = self.state.group.others();
        for member in others.filter(|&member| !responses.informed.contains(member as u16)) {
            let boot = env.config.boot;
            (self.state).send(env, member, ReplicaMessage::Recovery { boot });
        }
    }

    /// The answer is the epoch, which every message between replicas carries.
    pub(super) fn handle_recovery(&self, env: &mut Env, member: usize, boot: u64) {
        let is_recovering = self.is_recovering();
        let response = ReplicaMessage::RecoveryResponse {
            boot,
            is_recovering,
        };
        self.state.send(env, member, response);
    }

    /// Counts a response to this life's question, whose epoch has been observed.
    pub(super) fn handle_recovery_response(
        &mut self,
        env: &mut Env,
        member: usize,
        is_recovering: bool,
    ) {
        let Standing::Recovering(responses) = &mut self.standing else {
            return;
        };
        responses.all.insert(member as u16);
        if !is_recovering {
            responses.informed.insert(member as u16);
        }
        // Once all have answered, there is no more to be learned, however many have forgotten.
        if responses.all.len() + 1 < self.state.group.len() {
            if responses.informed.len() < self.state.group.intersecting() {
                return;
            }
            env.coverage.reach(Branch::RecoveredFromQuorum);
        }
        self.standing = Standing::Rebuilding {
            last: None,
            inbound: None,
        };
        env.heartbeat_now();
    }
}
