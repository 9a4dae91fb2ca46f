//! The time by which a client dates its commits, and what it may promise by it.
//!
//! A client whose clock is far from the cluster's time would have every commit refused. It then
//! borrows the cluster's time instead, and until its own clock is back, promises only
//! serializability.

use crate::limits::{CLOCK_ERROR_MAX_NS, SKEW_MAX_NS};
use crate::types::{Now, Timestamp};

/// Below what the servers refuse, so that a client corrects itself first.
const TOLERANCE_NS: i64 = (SKEW_MAX_NS * 2 / 3) as i64;

#[derive(Debug, Default)]
pub(super) struct CommitClock {
    /// The cluster's time less the monotonic clock, while the client's own is off.
    borrowed: Option<i64>,
}

impl CommitClock {
    pub fn time(&self, now: Now) -> Timestamp {
        let borrowed = |offset| Timestamp(now.monotonic_ns.saturating_add_signed(offset));
        self.borrowed.map_or(now.time, borrowed)
    }

    /// The error of [`CommitClock::time`], if it is bounded.
    pub fn error_ns(&self, now: Now) -> Option<u64> {
        now.error_ns
            .filter(|&error_ns| self.is_own(now) && error_ns <= CLOCK_ERROR_MAX_NS)
    }

    /// Whether the client's own clock is in use, and nothing is known against it.
    pub fn is_own(&self, now: Now) -> bool {
        now.trusted && self.borrowed.is_none()
    }

    /// Takes the cluster's time, read at some moment since `sent_ns`.
    pub fn observe(&mut self, now: Now, cluster: Timestamp, sent_ns: u64) {
        let latest = cluster + now.monotonic_ns.saturating_sub(sent_ns);
        let fits = |time: Timestamp, tolerance_ns: i64| {
            cluster.offset_from(time.0) <= tolerance_ns
                && time.offset_from(latest.0) <= tolerance_ns
        };
        if now.trusted && fits(now.time, TOLERANCE_NS) {
            self.borrowed = None;
        } else if self.borrowed.is_none() || !fits(self.time(now), 0) {
            self.borrowed = Some(cluster.offset_from(now.monotonic_ns));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::SECOND;

    #[test]
    fn a_wild_clock_borrows_the_clusters_time_until_it_recovers() {
        let (mut clock, good) = (CommitClock::default(), Now::exact(100 * SECOND));
        for time in [good.time + 37 * SECOND, Timestamp(0)] {
            let wild = Now { time, ..good };
            clock.observe(wild, good.time, good.monotonic_ns);
            assert_eq!((clock.time(wild), clock.error_ns(wild)), (good.time, None));
            clock.observe(good, good.time, good.monotonic_ns);
            assert_eq!(clock.error_ns(good), Some(0));
        }
    }

    #[test]
    fn a_slow_reply_is_not_taken_for_a_bad_clock() {
        let (mut clock, now) = (CommitClock::default(), Now::exact(100 * SECOND));
        clock.observe(now, now.time - SECOND, now.monotonic_ns - 2 * SECOND);
        assert_eq!(clock.error_ns(now), Some(0));
    }
}
