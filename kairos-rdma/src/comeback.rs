//! When links that have settled for TCP try verbs again.
//!
//! No event says that the other host's device is back, or that a switch passes RDMA packets again.
//! So the dialer tries from time to time, with a second link, and leaves the first alone meanwhile.

use std::time::{Duration, Instant};

const PAUSE_MIN: Duration = Duration::from_millis(500);
const PAUSE_MAX: Duration = Duration::from_secs(30);
/// Verbs links that fail again within this time count as unsteady.
const STEADY_AFTER: Duration = Duration::from_secs(60);

/// The schedule for the links to one node.
///
/// The pause doubles with each attempt that fails. The first pause doubles with each relapse, so
/// that a path which passes the probes and then fails cannot keep interrupting the links.
#[derive(Debug, Default)]
pub struct Comeback {
    due: Option<Instant>,
    pause: Duration,
    /// When the last comeback ended, and its first pause.
    ended: Option<Instant>,
    first_pause: Duration,
}

impl Comeback {
    /// When to try, if some link waits for verbs.
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// A link has settled for TCP.
    pub fn begin(&mut self, now: Instant) {
        if self.due.is_none() {
            self.first_pause = match self.ended.is_some_and(|ended| now < ended + STEADY_AFTER) {
                true => PAUSE_MAX.min(2 * self.first_pause),
                false => PAUSE_MIN,
            };
            (self.due, self.pause) = (Some(now + self.first_pause), self.first_pause);
        }
    }

    /// An attempt has failed.
    pub fn postpone(&mut self, now: Instant) {
        self.pause = PAUSE_MAX.min(2 * self.pause);
        self.due = Some(now + self.pause);
    }

    /// No link waits any more.
    pub fn end(&mut self, now: Instant) {
        (self.due, self.ended) = (None, Some(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pause_ms(comeback: &Comeback, now: Instant) -> u128 {
        (comeback.due().unwrap() - now).as_millis()
    }

    #[test]
    fn attempts_that_fail_come_ever_more_rarely_whatever_other_links_join_them() {
        let (mut comeback, now) = (Comeback::default(), Instant::now());
        assert_eq!(comeback.due(), None);
        let pauses = [(); 8].map(|()| {
            comeback.begin(now);
            let pause = pause_ms(&comeback, now);
            comeback.postpone(now);
            pause
        });
        assert_eq!(pauses, [500, 1000, 2000, 4000, 8000, 16000, 30000, 30000]);
    }

    #[test]
    fn a_relapse_waits_longer_until_verbs_has_been_steady() {
        let (mut comeback, mut now) = (Comeback::default(), Instant::now());
        let pauses = [0, 5, 5, 61].map(|steady_s| {
            now += Duration::from_secs(steady_s);
            comeback.begin(now);
            let pause = pause_ms(&comeback, now);
            comeback.postpone(now);
            comeback.end(now);
            assert_eq!(comeback.due(), None);
            pause
        });
        assert_eq!(pauses, [500, 1000, 2000, 500]);
    }
}
