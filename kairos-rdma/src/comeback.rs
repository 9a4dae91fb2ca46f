//! When links that have settled for TCP try verbs again.
//!
//! No event says that the other host's device is back, or that a switch passes RDMA packets again.
//! So the dialer tries from time to time, with a second link, and leaves the first alone meanwhile.

use std::time::{Duration, Instant};

use crate::random::random;

const PAUSE_MIN: Duration = Duration::from_millis(500);
const PAUSE_MAX: Duration = Duration::from_secs(30);
/// Verbs links that fail again within this time count as unsteady.
const STEADY_AFTER: Duration = Duration::from_secs(60);

/// The schedule for the links to one node.
///
/// The pause doubles with each attempt that fails. The first pause doubles with each relapse, so
/// that a path which passes the probes and then fails cannot keep interrupting the links.
#[derive(Debug)]
pub struct Comeback {
    /// Each pause is longer by this share, so that clients which lost verbs together part ways.
    stagger: f64,
    due: Option<Instant>,
    pause: Duration,
    /// When the last comeback ended, and its first pause.
    ended: Option<Instant>,
    first_pause: Duration,
}

impl Default for Comeback {
    fn default() -> Self {
        Self::staggered(f64::from(random::<1>()[0]) / 1024.0)
    }
}

impl Comeback {
    fn staggered(stagger: f64) -> Self {
        Self {
            stagger,
            due: None,
            pause: Duration::ZERO,
            ended: None,
            first_pause: Duration::ZERO,
        }
    }

    /// When to try, if some link waits for verbs.
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// A link has settled for TCP.
    pub fn begin(&mut self, now: Instant) {
        match self.due {
            None => {
                let is_relapse = self.ended.is_some_and(|ended| now < ended + STEADY_AFTER);
                self.first_pause = match is_relapse {
                    true => PAUSE_MAX.min(2 * self.first_pause),
                    false => PAUSE_MIN,
                };
                self.wait(now, self.first_pause);
            }
            // It may be one that the attempt under way has only just replaced.
            Some(due) if due <= now => self.postpone(now),
            Some(_) => {}
        }
    }

    /// An attempt has failed.
    pub fn postpone(&mut self, now: Instant) {
        self.wait(now, PAUSE_MAX.min(2 * self.pause));
    }

    fn wait(&mut self, now: Instant, pause: Duration) {
        (self.due, self.pause) = (Some(now + pause + pause.mul_f64(self.stagger)), pause);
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
        let (mut comeback, now) = (Comeback::staggered(0.0), Instant::now());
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
    fn a_link_that_fails_again_while_the_next_is_dialed_ends_the_attempt() {
        let (mut comeback, mut now) = (Comeback::staggered(0.0), Instant::now());
        let pauses = [(); 3].map(|()| {
            comeback.begin(now);
            let pause = pause_ms(&comeback, now);
            now = comeback.due().unwrap();
            pause
        });
        assert_eq!(pauses, [500, 1000, 2000]);
    }

    #[test]
    fn a_relapse_waits_longer_until_verbs_has_been_steady() {
        let (mut comeback, mut now) = (Comeback::staggered(0.0), Instant::now());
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
