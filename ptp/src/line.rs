//! The line that readers extrapolate along, and the cell that hands it to them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use crate::Reference;

/// One look at a [`Clock`](crate::Clock).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    /// Nanoseconds since 1970. It follows the source even when that is untrusted, so it can
    /// step either way; on a PHC it can also go back within the error at each new sample.
    pub time_ns: u64,
    /// Never steps or goes back. `CLOCK_MONOTONIC` for the system clock and
    /// `CLOCK_MONOTONIC_RAW` for a PHC, so compare it only with readings of the same source.
    pub monotonic_ns: u64,
    /// How far `time_ns` may be from the cluster's time. `None`: there is no bound now.
    pub error_ns: Option<u64>,
    /// False while the clock is known or suspected to be bad. A system clock that nobody
    /// bounds is trusted, with no `error_ns`.
    pub trusted: bool,
    /// Changes at each fault, and with the [reference](crate::Clock::reference). Leases taken
    /// under another generation must be dropped.
    pub generation: u32,
}

/// Rates are fixed-point numbers with this many fraction bits.
const FRACTION_BITS: u32 = 32;

/// Converts a ratio to the fixed-point form of [`Line`].
pub(crate) fn fixed(ratio: f64) -> i64 {
    (ratio * (1u64 << FRACTION_BITS) as f64) as i64
}

/// The source's time and error as linear functions of a monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Line {
    pub monotonic_ns: u64,
    pub time_ns: u64,
    /// The source's rate over the monotonic clock's, less one.
    pub skew: i64,
    pub error_ns: Option<u64>,
    /// Error gained per unit of time. Never negative.
    pub growth: i64,
    pub trusted: bool,
    pub generation: u32,
}

impl Line {
    #[inline]
    pub fn at(&self, monotonic_ns: u64) -> Reading {
        // Negative when a sample lands between the reader's clock read and its load.
        let age_ns = monotonic_ns.wrapping_sub(self.monotonic_ns) as i64;
        let scaled = |rate: i64| ((i128::from(age_ns) * i128::from(rate)) >> FRACTION_BITS) as i64;
        let time_ns = (self.time_ns as i64)
            .wrapping_add(age_ns)
            .wrapping_add(scaled(self.skew));
        Reading {
            time_ns: time_ns.max(0) as u64,
            monotonic_ns,
            error_ns: self
                .error_ns
                .map(|error_ns| error_ns.saturating_add(scaled(self.growth).unsigned_abs())),
            trusted: self.trusted,
            generation: self.generation,
        }
    }
}

const TRUSTED: u64 = 1 << 32;
const BOUNDED: u64 = 1 << 33;
const HAS_GRANDMASTER: u64 = 1 << 34;
const TRACEABLE: u64 = 1 << 35;

type Slot = [AtomicU64; 7];

/// A sequence lock with two slots. The one writer fills the slot that is not in use, so a
/// writer that is descheduled half way holds up no reader.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct LineCell {
    sequence: AtomicU64,
    slots: [Slot; 2],
}

impl LineCell {
    /// Only one thread at a time may store.
    pub fn store(&self, line: &Line, reference: Reference) {
        let flag = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
        let flags = u64::from(line.generation)
            | flag(line.trusted, TRUSTED)
            | flag(line.error_ns.is_some(), BOUNDED)
            | flag(reference.grandmaster.is_some(), HAS_GRANDMASTER)
            | flag(reference.traceable, TRACEABLE);
        let words = [
            line.monotonic_ns,
            line.time_ns,
            line.skew as u64,
            line.error_ns.unwrap_or(0),
            line.growth as u64,
            flags,
            reference.grandmaster.unwrap_or(0),
        ];
        let next = self.sequence.load(Relaxed) + 1;
        // A slow reader that sees any of these words must also see that its slot was retired.
        fence(Release);
        for (cell, word) in self.slots[next as usize % 2].iter().zip(words) {
            cell.store(word, Relaxed);
        }
        self.sequence.store(next, Release);
    }

    #[inline]
    pub fn load(&self) -> Line {
        self.read(|slot| {
            let flags = slot[5].load(Relaxed);
            Line {
                monotonic_ns: slot[0].load(Relaxed),
                time_ns: slot[1].load(Relaxed),
                skew: slot[2].load(Relaxed) as i64,
                error_ns: (flags & BOUNDED != 0).then_some(slot[3].load(Relaxed)),
                growth: slot[4].load(Relaxed) as i64,
                trusted: flags & TRUSTED != 0,
                generation: flags as u32,
            }
        })
    }

    pub fn reference(&self) -> Reference {
        self.read(|slot| {
            let flags = slot[5].load(Relaxed);
            Reference {
                grandmaster: (flags & HAS_GRANDMASTER != 0).then_some(slot[6].load(Relaxed)),
                traceable: flags & TRACEABLE != 0,
            }
        })
    }

    #[inline]
    fn read<T>(&self, parse: impl Fn(&Slot) -> T) -> T {
        loop {
            let sequence = self.sequence.load(Acquire);
            let value = parse(&self.slots[sequence as usize % 2]);
            fence(Acquire);
            if self.sequence.load(Relaxed) == sequence {
                return value;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_follows_the_skew_and_error_grows_either_side_of_the_sample() {
        let line = Line {
            monotonic_ns: 4096,
            time_ns: 1_000_000,
            skew: fixed(-0.25),
            error_ns: Some(7),
            growth: fixed(0.125),
            ..Line::default()
        };
        let at = |ns| (line.at(ns).time_ns, line.at(ns).error_ns);
        assert_eq!(at(4096 + 800), (1_000_600, Some(107)));
        assert_eq!(at(4096 - 800), (999_400, Some(107)));
    }

    #[test]
    fn a_reader_never_sees_half_a_line_or_an_older_reference() {
        const LAST: u32 = 500_000;
        let numbered = |n: u32| Line {
            monotonic_ns: n.into(),
            time_ns: n.into(),
            skew: n.into(),
            error_ns: (n % 3 == 1).then_some(n.into()),
            growth: n.into(),
            trusted: n % 5 == 1,
            generation: n,
        };
        let reference = |n: u32| Reference {
            grandmaster: (n > 0).then_some(n.into()),
            traceable: n % 7 == 1,
        };
        let cell = LineCell::default();
        std::thread::scope(|scope| {
            scope.spawn(|| (1..=LAST).for_each(|n| cell.store(&numbered(n), reference(n))));
            loop {
                let line = cell.load();
                assert_eq!(line, numbered(line.generation));
                let seen = cell.reference();
                let number = seen.grandmaster.unwrap_or(0) as u32;
                assert!(seen == reference(number) && number >= line.generation);
                if line.generation == LAST {
                    break;
                }
            }
        });
    }
}
