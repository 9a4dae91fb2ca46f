//! The timers by which a replica decides when to stand for election. None bears on safety.

use super::state::State;
use crate::env::{Env, Failover, grace_until_ns};

pub(super) struct PrimaryWatch {
    /// Without a sign of the primary by then, it is taken for dead.
    led_until_ns: u64,
    leaderless_since_ns: Option<u64>,
    /// The replica claims no epoch before this, having met a better candidate.
    yields_until_ns: u64,
}

impl PrimaryWatch {
    pub fn new(env: &Env) -> Self {
        Self {
            led_until_ns: grace_until_ns(&env.config),
            leaderless_since_ns: None,
            yields_until_ns: 0,
        }
    }

    pub fn hear_primary(&mut self, env: &Env, state: &State) {
        let primary = state.group.site(state.owner());
        self.led_until_ns = env.now_ns + env.detector.timeout_ns(primary);
    }

    /// Lets the primary's silence last so much longer, unless it is too long already.
    pub fn allow(&mut self, env: &Env, longer_ns: u64) {
        if env.now_ns < self.led_until_ns {
            self.led_until_ns += longer_ns;
        }
    }

    /// The connection to the primary has closed, which need not wait for a timeout.
    pub fn lose_primary(&mut self, env: &Env) {
        self.led_until_ns = env.now_ns;
    }

    pub fn is_primary_silent(&self, env: &Env) -> bool {
        env.config.failover != Failover::Off && env.now_ns >= self.led_until_ns
    }

    /// Returns for how long the shard has been leaderless, if it is. The others hear of it at once.
    pub fn leaderless_ns(&mut self, env: &mut Env, is_leaderless: bool) -> Option<u64> {
        if !is_leaderless {
            self.leaderless_since_ns = None;
            return None;
        }
        let since_ns = *self.leaderless_since_ns.get_or_insert_with(|| {
            env.heartbeat_now();
            env.now_ns
        });
        Some(env.now_ns - since_ns)
    }

    /// Gives a better candidate time to learn of the vacancy. Another claim would only depose it.
    pub fn give_way(&mut self, env: &Env) {
        self.yields_until_ns = env.now_ns + 2 * env.heartbeat_ns();
    }

    pub fn is_giving_way(&self, env: &Env) -> bool {
        env.now_ns < self.yields_until_ns
    }
}
