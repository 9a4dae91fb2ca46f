//! The time by which a client dates its commits, and what it may promise by it.
//!
//! A client whose clock is far from the cluster's time would have every commit refused. It then
//! borrows the cluster's time instead, and until its own clock is back, promises only
//! serializability.
//!
//! A stall must not pass for a wrong clock. The cluster's time was read at some moment between two
//! readings of the client's clock: one before the request left, and the first after the reply has
//! been handled. Only a time outside that span, however long, counts against the clock.

use crate::limits::{CLOCK_ERROR_MAX_NS, SKEW_MAX_NS};
use crate::types::{Now, Timestamp};
use crate::wire::TimeSample;

/// Below what the servers refuse, so that a client corrects itself first.
const TOLERANCE_NS: i64 = (SKEW_MAX_NS * 2 / 3) as i64;

/// The cluster's time, read at some moment since `sent_ns`.
#[derive(Clone, Copy, Debug)]
struct Observation {
    sample: TimeSample,
    sent_ns: u64,
}

impl Observation {
    /// Whether it agrees with a clock that reads `time` at `now`. A time that is not settled shows
    /// only how far the cluster has come at least.
    fn fits(self, now: Now, time: Timestamp, tolerance_ns: i64) -> bool {
        let cluster = self.sample.time;
        let latest = cluster + now.monotonic_ns.saturating_sub(self.sent_ns);
        cluster.offset_from(time.0) <= tolerance_ns
            && (!self.sample.is_settled || time.offset_from(latest.0) <= tolerance_ns)
    }
}

#[derive(Debug, Default)]
pub(super) struct CommitClock {
    /// The cluster's time less the monotonic clock, while the client's own is off.
    borrowed: Option<i64>,
    /// It waits for the next reading of the clock.
    unjudged: Option<Observation>,
    ahead_ns: u64,
}

impl CommitClock {
    #[inline]
    pub fn time(&self, now: Now) -> Timestamp {
        let borrowed = |offset| Timestamp(now.monotonic_ns.saturating_add_signed(offset));
        self.borrowed.map_or(now.time, borrowed)
    }

    /// The error of [`CommitClock::time`], if it is bounded.
    #[inline]
    pub fn error_ns(&self, now: Now) -> Option<u64> {
        now.error_ns
            .filter(|&error_ns| self.is_own(now) && error_ns <= CLOCK_ERROR_MAX_NS)
    }

    /// How far at least [`CommitClock::time`] is ahead of the cluster's. A client without an error
    /// bound dates its commits that much earlier, since others would have to wait for them.
    pub fn ahead_ns(&self) -> u64 {
        self.ahead_ns
    }

    /// Whether the client's own clock is in use, and nothing is known against it.
    #[inline]
    pub fn is_own(&self, now: Now) -> bool {
        now.trusted && self.borrowed.is_none()
    }

    /// Takes the cluster's time, read at some moment since `sent_ns`.
    pub fn observe(&mut self, now: Now, sample: TimeSample, sent_ns: u64) {
        let observation = Observation { sample, sent_ns };
        let confirms = self.is_own(now) && observation.fits(now, now.time, TOLERANCE_NS);
        if sample.is_settled {
            let latest = sample.time + now.monotonic_ns.saturating_sub(sent_ns);
            self.ahead_ns = if confirms { now.time.since(latest) } else { 0 };
        }
        let has_better = (self.unjudged).is_some_and(|o| o.sample.is_settled && !sample.is_settled);
        if !confirms && !has_better {
            self.unjudged = Some(observation);
        }
    }

    /// Whether [`CommitClock::judge`] has work.
    #[inline]
    pub fn needs_reading(&self) -> bool {
        self.unjudged.is_some()
    }

    /// Takes a reading that is later than all that has been observed. Returns whether it has
    /// only now begun to borrow the cluster's time.
    #[cold]
    pub fn judge(&mut self, now: Now) -> bool {
        let Some(observation) = self.unjudged.take() else {
            return false;
        };
        let was_own = self.borrowed.is_none();
        if now.trusted && observation.fits(now, now.time, TOLERANCE_NS) {
            self.borrowed = self.borrowed.filter(|_| !observation.sample.is_settled);
        } else if was_own || !observation.fits(now, self.time(now), 0) {
            self.borrowed = Some(observation.sample.time.offset_from(now.monotonic_ns));
        }
        was_own && self.borrowed.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::SECOND;

    fn observe(clock: &mut CommitClock, now: Now, time: Timestamp, sent_ns: u64) {
        let is_settled = true;
        clock.observe(now, TimeSample { time, is_settled }, sent_ns);
        clock.judge(now);
    }

    #[test]
    fn a_wild_clock_borrows_the_clusters_time_until_it_recovers() {
        let (mut clock, good) = (CommitClock::default(), Now::exact(100 * SECOND));
        for time in [good.time + 37 * SECOND, Timestamp(0)] {
            let wild = Now { time, ..good };
            observe(&mut clock, wild, good.time, good.monotonic_ns);
            assert_eq!((clock.time(wild), clock.error_ns(wild)), (good.time, None));
            observe(&mut clock, good, good.time, good.monotonic_ns);
            assert_eq!(clock.error_ns(good), Some(0));
        }
    }

    #[test]
    fn a_slow_reply_is_not_taken_for_a_bad_clock() {
        let (mut clock, now) = (CommitClock::default(), Now::exact(100 * SECOND));
        observe(
            &mut clock,
            now,
            now.time - SECOND,
            now.monotonic_ns - 2 * SECOND,
        );
        assert_eq!(clock.error_ns(now), Some(0));
    }
}
