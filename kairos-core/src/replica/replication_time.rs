//! Measuring how long a primary's entries take to commit.
//!
//! The time limits of a commit follow from this, so that slow disks and links make commits slow
//! and not impossible. One entry is timed at a time. A single slow one, as after a stall, counts
//! for nothing.

use crate::limits::REPLICATION_MAX_NS;

#[derive(Default)]
pub(super) struct ReplicationTime {
    /// The entry that is being timed, and since when.
    probe: Option<(u64, u64)>,
    last_sample_ns: u64,
    estimate_ns: u64,
}

impl ReplicationTime {
    /// Takes the log's `commit` and `last` index. Returns the estimate, if there is a new one.
    #[inline]
    pub fn observe(&mut self, commit: u64, last: u64, now_ns: u64) -> Option<u64> {
        let ended = self.probe.take_if(|&mut (index, _)| index <= commit);
        if last > commit {
            self.probe.get_or_insert((last, now_ns));
        }
        let sample_ns = (now_ns - ended?.1).min(REPLICATION_MAX_NS);
        let sustained_ns = sample_ns.min(std::mem::replace(&mut self.last_sample_ns, sample_ns));
        self.estimate_ns = sustained_ns.max(self.estimate_ns - self.estimate_ns / 4);
        Some(self.estimate_ns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_two_slow_entries_at_once_and_ignores_one() {
        let (mut time, mut now_ns, mut index) = (ReplicationTime::default(), 0, 0);
        let estimates = [8, 8, 900, 8, 400, 400, 8].map(|sample_ns| {
            assert_eq!(time.observe(index, index + 1, now_ns), None);
            (index, now_ns) = (index + 1, now_ns + sample_ns);
            time.observe(index, index, now_ns).unwrap()
        });
        assert_eq!(estimates, [0, 8, 8, 8, 8, 400, 300]);
    }
}
