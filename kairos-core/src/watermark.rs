//! When a primary closes timestamps.
//!
//! A shard's watermark is `min(closed, oldest staged write - 1)`, and `closed` trails the
//! cluster's time by a lag that gives commits time to arrive. Closing costs a log entry, so it
//! happens only while someone needs it, and an idle shard logs nothing.

use crate::limits::LEAD_MAX_NS;
use crate::types::{MILLISECOND, Timestamp};

const LAG_MIN_NS: u64 = 5 * MILLISECOND;
/// With the validators' lead, this keeps a failover under a second.
const LAG_MAX_NS: u64 = 200 * MILLISECOND;
/// The least that an entry advances `closed`, unless a request is waiting for it.
const STEP_NS: u64 = 10 * MILLISECOND;

#[derive(Debug)]
pub(crate) struct Closer {
    /// What late writes have earned.
    lag_ns: u64,
    /// What a commit needs to be staged and validated before its decide is sent.
    lag_min_ns: u64,
    /// The highest `closed` in the log, committed or not.
    logged: Timestamp,
    /// `closed` should reach this in due course.
    wanted: Timestamp,
    /// The earliest timestamp that a held request waits for.
    awaited: Option<Timestamp>,
}

impl Closer {
    pub fn new() -> Self {
        Self {
            lag_ns: 2 * LAG_MIN_NS,
            lag_min_ns: 0,
            logged: Timestamp(0),
            wanted: Timestamp(0),
            awaited: None,
        }
    }

    /// Takes the time that entries have lately needed to commit. A stage that just misses a sync
    /// takes twice as long, and its decide must still be in time.
    pub fn allow_for(&mut self, replication_ns: u64) {
        self.lag_min_ns = 5 * replication_ns / 2;
    }

    fn lag_ns(&self) -> u64 {
        self.lag_ns.max(self.lag_min_ns)
    }

    /// Asks for `closed` to reach `ts`.
    pub fn want(&mut self, ts: Timestamp, time: Timestamp) {
        self.wanted = self.wanted.max(ts.min(time + LEAD_MAX_NS));
    }

    /// The highest timestamp that has been asked for.
    pub fn wanted(&self) -> Timestamp {
        self.wanted
    }

    /// Asks for `closed` to reach `ts` as soon as the lag allows.
    pub fn hurry(&mut self, ts: Timestamp, time: Timestamp) {
        if ts > self.logged && ts <= time + 2 * LEAD_MAX_NS {
            self.awaited = Some(self.awaited.map_or(ts, |awaited| awaited.min(ts)));
        }
    }

    /// Notes that a write dated `ts` arrived at `time`, and leaves space for others as slow.
    /// One that is later still comes from a wild clock, or had better be a slow commit.
    pub fn note_arrival(&mut self, ts: Timestamp, time: Timestamp) {
        let delay_ns = time.since(ts);
        if delay_ns < LAG_MAX_NS {
            self.lag_ns = self.lag_ns.max(2 * delay_ns).min(LAG_MAX_NS);
        }
        self.want(ts, time);
    }

    /// The cluster time at which the next entry is due.
    pub fn due(&self) -> Option<Timestamp> {
        let routine = (self.wanted > self.logged).then(|| self.logged + STEP_NS);
        let next = routine.into_iter().chain(self.awaited).min();
        next.map(|ts| ts + self.lag_ns())
    }

    /// The timestamp to close now, if any.
    pub fn poll(&mut self, time: Timestamp) -> Option<Timestamp> {
        self.due().filter(|&due| due <= time)?;
        self.logged = self.logged.max(time - self.lag_ns());
        self.awaited = None;
        self.lag_ns = (self.lag_ns - self.lag_ns / 64).max(LAG_MIN_NS);
        Some(self.logged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(ms: u64) -> Timestamp {
        Timestamp(ms * MILLISECOND)
    }

    #[test]
    fn nothing_is_closed_once_the_last_write_is_covered() {
        let mut closer = Closer::new();
        assert_eq!(closer.poll(ms(1_000)), None);
        closer.note_arrival(ms(1_000), ms(1_000));
        let closed: Vec<_> = (1_000..9_000).filter_map(|t| closer.poll(ms(t))).collect();
        assert_eq!(closed.len(), 2);
        assert!(closed[0] < ms(1_000) && closed[1] >= ms(1_000));
    }

    #[test]
    fn a_late_commit_widens_the_lag_and_a_wild_one_does_not() {
        let mut closer = Closer::new();
        closer.note_arrival(ms(1_000), ms(38_000));
        assert_eq!(closer.poll(ms(38_000)), Some(ms(37_990)));
        closer.note_arrival(ms(39_000), ms(39_030));
        assert_eq!(closer.poll(ms(39_030)), Some(ms(38_970)));
    }
}
