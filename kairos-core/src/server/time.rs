//! The cluster's time, by which shards close timestamps and validators bound them.
//!
//! It never goes back, and one bad clock cannot move it. It runs on the monotonic clock, leaps
//! forward only to where a majority of the nodes' clocks have come, and runs at half speed while
//! a majority of them are behind it. No guarantee rests on it: it only decides what is refused.
//!
//! What other sites say counts from the next reading of the monotonic clock. The last one may be
//! from before a stall, which their times include already, and which would then be added twice.
//!
//! A late heartbeat must not pass for a slow clock either. So each clock is known as an interval
//! (see `echoes`): the time leaps by the lower ends, and slows only by the upper ones.

use crate::types::{MILLISECOND, Now, Timestamp};

/// A clock this near the majority's is followed exactly, since it is read with no delay.
const AGREEMENT_NS: i64 = 20 * MILLISECOND as i64;
/// How far ahead of the clocks it may be without slowing down.
const SLACK_NS: u64 = MILLISECOND;
/// At the very end of the scale time would stand still, and every deadline be due forever.
const WITNESS_MAX: Timestamp = Timestamp(u64::MAX / 2);

/// Another node's clock, as a heartbeat gave it.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub clock: Timestamp,
    /// What our monotonic clock had reached when that one was read.
    pub echo_ns: Option<u64>,
}

/// The least and the most that a clock can be ahead of our monotonic one.
type Offsets = (i64, i64);

pub(super) struct ClusterTime {
    time: Timestamp,
    monotonic_ns: u64,
    slow: bool,
    /// Whether it has been known, at some moment, not to lag a majority of the clocks.
    settled: bool,
    node: usize,
    /// The latest time that another site has told of.
    witnessed: Timestamp,
    /// The clocks that have been heard since the last reading.
    readings: Vec<Option<Reading>>,
    has_news: bool,
    /// Each node's clock, if that node trusts it.
    clocks: Vec<Option<Offsets>>,
    /// A majority of the clocks are at least the first of these, and a majority at most the second.
    agreed: Option<Offsets>,
    sorted: Vec<i64>,
}

impl ClusterTime {
    pub fn new(time: Timestamp, now: Now, node: usize, nodes: usize) -> Self {
        Self {
            time,
            monotonic_ns: now.monotonic_ns,
            slow: false,
            settled: false,
            node,
            witnessed: time,
            readings: vec![None; nodes],
            has_news: false,
            clocks: vec![None; nodes],
            agreed: None,
            sorted: Vec::with_capacity(nodes),
        }
    }

    pub fn advance(&mut self, now: Now) -> Timestamp {
        let elapsed_ns = now.monotonic_ns.saturating_sub(self.monotonic_ns);
        self.monotonic_ns += elapsed_ns;
        self.time = self.time + (elapsed_ns >> u32::from(self.slow));
        self.slow = false;
        if self.has_news {
            self.take_news(now);
        }
        if let Some((mut low, mut high)) = self.agreed {
            let own = now.time.offset_from(self.monotonic_ns);
            let near = low.saturating_sub(AGREEMENT_NS)..=low.saturating_add(AGREEMENT_NS);
            if now.trusted && near.contains(&own) {
                (low, high) = (own, high.max(own));
            }
            let at = |offset| Timestamp(self.monotonic_ns.saturating_add_signed(offset));
            self.time = self.time.max(at(low));
            self.slow = self.time > at(high) + SLACK_NS;
            self.settled |= self.time + AGREEMENT_NS as u64 >= at(high);
        }
        self.time
    }

    fn take_news(&mut self, now: Now) {
        self.has_news = false;
        self.time = self.time.max(self.witnessed);
        for (offsets, reading) in self.clocks.iter_mut().zip(&mut self.readings) {
            if let Some(Reading { clock, echo_ns }) = reading.take() {
                let echo_ns = echo_ns.filter(|&echo_ns| echo_ns <= self.monotonic_ns);
                let most = echo_ns.map_or(i64::MAX, |echo_ns| clock.offset_from(echo_ns));
                *offsets = Some((clock.offset_from(self.monotonic_ns), most));
            }
        }
        // A site starts from a time that may be long past: the bootstrap's, or its disk's.
        if !self.settled || self.agreed.is_none() {
            self.tally(now);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.settled
    }

    /// Whether the next reading should come at once, since a clock that waits for it falls behind.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// Takes the cluster's time from another site, where it can only have grown since.
    pub fn witness(&mut self, time: Timestamp) {
        self.witnessed = self.witnessed.max(time.min(WITNESS_MAX));
        self.has_news = true;
    }

    /// Takes another node's clock. With `None`, that no longer counts.
    pub fn hear(&mut self, node: usize, reading: Option<Reading>) {
        self.readings[node] = reading;
        match reading {
            Some(_) => self.has_news = true,
            None => self.clocks[node] = None,
        }
    }

    /// Finds where a majority of the clocks are, this node's among them.
    pub fn tally(&mut self, now: Now) {
        let own = now.time.offset_from(self.monotonic_ns);
        self.readings[self.node] = None;
        self.clocks[self.node] = now.trusted.then_some((own, own));
        let majority = self.clocks.len() / 2 + 1;
        let spare = (self.clocks.iter().flatten().count()).checked_sub(majority);
        let mut nth = |n: usize, end: fn(&Offsets) -> i64| {
            self.sorted.clear();
            self.sorted.extend(self.clocks.iter().flatten().map(end));
            *self.sorted.select_nth_unstable(n).1
        };
        self.agreed = spare.map(|spare| (nth(spare, |o| o.0), nth(majority - 1, |o| o.1)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::SECOND;

    fn reading(clock: Timestamp, echo_ns: u64) -> Option<Reading> {
        let echo_ns = Some(echo_ns);
        Some(Reading { clock, echo_ns })
    }

    /// The cluster's time less the true time, after `seconds` with the clocks off as given.
    fn run(time: &mut ClusterTime, seconds: u64, offsets_s: [i64; 3]) -> i64 {
        for _ in 0..seconds * 10 {
            let truth = time.monotonic_ns + SECOND / 10;
            let clocks =
                offsets_s.map(|s| Timestamp(truth.saturating_add_signed(s * SECOND as i64)));
            let now = Now {
                time: clocks[0],
                ..Now::exact(truth)
            };
            let before = time.time;
            assert!(time.advance(now) > before);
            (1..3).for_each(|node| time.hear(node, reading(clocks[node], truth)));
            time.advance(now);
            time.tally(now);
        }
        time.time.offset_from(time.monotonic_ns) / SECOND as i64
    }

    fn start() -> ClusterTime {
        let now = Now::exact(1_000 * SECOND);
        ClusterTime::new(now.time, now, 0, 3)
    }

    #[test]
    fn one_clock_that_steps_does_not_move_it() {
        for offsets_s in [[37, 0, 0], [-37, 0, 0], [0, 37, 0], [0, 0, -900]] {
            assert_eq!(run(&mut start(), 10, offsets_s), 0);
        }
    }

    #[test]
    fn a_stall_within_a_round_is_not_counted_twice() {
        let hearings: [fn(&mut ClusterTime, Timestamp); 2] = [
            |time, heard| time.witness(heard),
            |time, heard| (1..3).for_each(|node| time.hear(node, reading(heard, heard.0))),
        ];
        for hear in hearings {
            let (time, before) = (&mut start(), Now::exact(1_000 * SECOND));
            let after = Now::exact(1_005 * SECOND);
            time.advance(before);
            hear(time, after.time);
            time.tally(before);
            assert_eq!(time.advance(after), after.time);
        }
    }

    #[test]
    fn no_peer_can_make_it_stand_still() {
        let time = &mut start();
        time.witness(Timestamp(u64::MAX));
        let before = time.advance(Now::exact(1_000 * SECOND));
        assert!(time.advance(Now::exact(1_001 * SECOND)) > before);
    }

    #[test]
    fn it_follows_a_majority_forward_at_once_and_back_by_slowing() {
        let time = &mut start();
        assert_eq!(run(time, 1, [0, 37, 37]), 37);
        assert_eq!(run(time, 20, [0, 0, 0]), 27);
        assert_eq!(run(time, 60, [0, 0, 0]), 0);
    }
}
