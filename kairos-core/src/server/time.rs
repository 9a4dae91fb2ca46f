//! The cluster's time, by which shards close timestamps and validators bound them.
//!
//! It never goes back, and one bad clock cannot move it. It runs on the monotonic clock, leaps
//! forward only to where a majority of the nodes' clocks have come, and runs at half speed while
//! a majority of them are behind it. No guarantee rests on it: it only decides what is refused.
//!
//! What other sites say counts from the next reading of the monotonic clock. The last one may be
//! from before a stall, which their times include already, and which would then be added twice.

use crate::types::{MILLISECOND, Now, Timestamp};

/// A clock this near the majority's is followed exactly, since it is read with no delay.
const AGREEMENT_NS: i64 = 20 * MILLISECOND as i64;
/// How far ahead of the clocks it may be without slowing down.
const SLACK_NS: u64 = MILLISECOND;
/// At the very end of the scale time would stand still, and every deadline be due forever.
const WITNESS_MAX: Timestamp = Timestamp(u64::MAX / 2);

pub(super) struct ClusterTime {
    time: Timestamp,
    monotonic_ns: u64,
    slow: bool,
    node: usize,
    /// The latest time that another site has told of.
    witnessed: Timestamp,
    /// The votes that have come since the last reading.
    ballots: Vec<Option<Timestamp>>,
    has_news: bool,
    /// Each node's clock less our monotonic one, if that node trusts it.
    votes: Vec<Option<i64>>,
    /// A majority of the votes are at least the first of these, and a majority at most the second.
    agreed: Option<(i64, i64)>,
    sorted: Vec<i64>,
}

impl ClusterTime {
    pub fn new(time: Timestamp, now: Now, node: usize, nodes: usize) -> Self {
        Self {
            time,
            monotonic_ns: now.monotonic_ns,
            slow: false,
            node,
            witnessed: time,
            ballots: vec![None; nodes],
            has_news: false,
            votes: vec![None; nodes],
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
        }
        self.time
    }

    fn take_news(&mut self, now: Now) {
        self.has_news = false;
        self.time = self.time.max(self.witnessed);
        for (vote, ballot) in self.votes.iter_mut().zip(&mut self.ballots) {
            if let Some(clock) = ballot.take() {
                *vote = Some(clock.offset_from(self.monotonic_ns));
            }
        }
        // After a full restart, the cluster's time stands where the disks left it.
        if self.agreed.is_none() {
            self.tally(now);
        }
    }

    /// Whether the next reading should come at once, since a vote that waits for it falls behind.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// Takes the cluster's time from another site, where it can only have grown since.
    pub fn witness(&mut self, time: Timestamp) {
        self.witnessed = self.witnessed.max(time.min(WITNESS_MAX));
        self.has_news = true;
    }

    /// Takes another node's clock, just read. `None` withdraws its vote.
    pub fn vote(&mut self, node: usize, clock: Option<Timestamp>) {
        self.ballots[node] = clock;
        match clock {
            Some(_) => self.has_news = true,
            None => self.votes[node] = None,
        }
    }

    /// Counts the votes, this node's among them.
    pub fn tally(&mut self, now: Now) {
        self.ballots[self.node] = None;
        self.votes[self.node] = now.trusted.then(|| now.time.offset_from(self.monotonic_ns));
        self.sorted.clear();
        self.sorted.extend(self.votes.iter().flatten());
        self.sorted.sort_unstable();
        let majority = self.votes.len() / 2 + 1;
        let spare = self.sorted.len().checked_sub(majority);
        self.agreed = spare.map(|spare| (self.sorted[spare], self.sorted[majority - 1]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::SECOND;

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
            (1..3).for_each(|node| time.vote(node, Some(clocks[node])));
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
            |time, heard| (1..3).for_each(|node| time.vote(node, Some(heard))),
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
