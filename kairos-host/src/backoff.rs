//! The pauses between attempts to dial a node.

use std::time::Duration;

const PAUSE_MIN: Duration = Duration::from_millis(5);
const PAUSE_MAX: Duration = Duration::from_millis(200);

/// Pauses that double, up to a bound.
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(PAUSE_MIN)
    }
}

impl Backoff {
    /// How long to wait after one more failure.
    pub fn next_pause(&mut self) -> Duration {
        let pause = self.0;
        self.0 = PAUSE_MAX.min(2 * pause);
        pause
    }

    /// Whether the failures have lasted long enough to reach the bound.
    pub fn is_longest(&self) -> bool {
        self.0 == PAUSE_MAX
    }
}
