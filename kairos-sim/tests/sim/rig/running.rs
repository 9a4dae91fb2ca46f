//! Letting time pass while the workers go on, and what is done to a cluster meanwhile.

use kairos_core::types::{SECOND, ShardId};

use super::*;

/// Longer than any step's deadline.
const WAIT_MAX_NS: u64 = 30 * SECOND;

/// Asserts that a span of virtual time is under a bound. `--nocapture` shows each span.
#[track_caller]
pub fn assert_under(span_ns: u64, bound_ns: u64) {
    let [span_ms, bound_ms] = [span_ns, bound_ns].map(|ns| ns as f64 / 1e6);
    println!("{}: {span_ms} ms", std::panic::Location::caller());
    assert!(span_ns < bound_ns, "{span_ms} ms, not under {bound_ms} ms");
}

impl Rig {
    /// Runs until a step ends or a worker has something to do, and at most up to `until_ns`.
    fn run_briefly(&mut self, until_ns: u64) {
        let now_ns = self.world.now_ns();
        (self.crowd.iter_mut()).for_each(|worker| worker.advance(&mut self.world));
        let alarms = self.crowd.iter().filter_map(|w| w.alarm_ns(now_ns));
        self.world.next(alarms.fold(until_ns, u64::min));
        (self.crowd.iter_mut()).for_each(|worker| worker.advance(&mut self.world));
    }

    pub fn run_for(&mut self, span_ns: u64) {
        let until_ns = self.world.now_ns() + span_ns;
        while self.world.now_ns() < until_ns {
            self.run_briefly(until_ns);
        }
    }

    /// `is_done` is asked whenever a step ends, and every millisecond.
    #[track_caller]
    pub fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let until_ns = self.world.now_ns() + WAIT_MAX_NS;
        while !is_done(self) {
            assert!(self.world.now_ns() < until_ns, "it never happens");
            self.run_briefly(self.world.now_ns() + MS);
        }
    }

    /// Ends a node's process in a way that its peers notice at once.
    pub fn kill(&mut self, node: usize) {
        self.world.crash(node);
        self.world.close_links(node);
    }

    pub fn restart_all(&mut self) {
        let nodes = self.world.crash_all();
        self.world.take_held();
        nodes.into_iter().for_each(|node| self.world.restart(node));
    }

    /// Writes to a shard until each replica has begun and completed a checkpoint.
    pub fn force_checkpoints(&mut self, shard: u16) {
        let counts = |rig: &Self| {
            let replicas = rig.world.replicas(ShardId(shard)).into_iter().flatten();
            Vec::from_iter(replicas.map(|status| status.checkpoints))
        };
        let (client, key, before) = (self.client(), self.key(shard), counts(self));
        for _ in 0..1_000 {
            self.fill(client, &[key], 0, 16 << 10);
            if (counts(self).iter().zip(&before)).all(|(now, before)| *now >= before + 2) {
                return self.delete(client, &[key]);
            }
        }
        panic!("no checkpoint is written");
    }

    /// How often a rare branch has been taken.
    pub fn branch(&self, name: &str) -> u64 {
        self.world.branches()[name]
    }

    /// For a run whose values the checker cannot judge.
    #[track_caller]
    pub fn assert_invariants(&self) {
        assert_eq!(self.world.broken_invariant(), None);
        assert_eq!(self.world.malformed, []);
    }
}
