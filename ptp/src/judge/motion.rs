//! How a clock moves against the raw monotonic clock, which nobody steers.
//!
//! Within one interval a small step and a hard slew look alike, and so do a tiny step and a
//! servo at work. So an odd interval only raises suspicion and the next one names the cause,
//! and whatever is too small to be odd widens the bound instead.

use std::collections::VecDeque;

use super::fault::Fault;
use crate::sample::{HostOffset, MILLISECOND, SECOND, Sample};

/// 2024-01-01. A clock before this has not been set.
const EARLIEST_NS: u64 = 1_704_067_200 * SECOND;
/// The rate error allowed in one interval: a servo chasing noisy timestamps gets close to it.
const BRIEF_RATE_LIMIT: f64 = 0.03;
/// The rate error allowed over `SUSTAINED_NS`.
const SUSTAINED_RATE_LIMIT: f64 = 0.005;
const SUSTAINED_NS: u64 = 4 * SECOND;
/// The system clock's steps are seen exactly. This leaves room for sandboxes that emulate it.
const SYSTEM_STEP_NS: u64 = 100_000;
/// How much an oscillator's rate may change before the samples show it.
const WANDER_FLOOR: f64 = 5e-6;
const HISTORY_NS: u64 = 2 * SECOND;
/// How long a sharp sample is preferred to newer, blurred ones.
const SHARP_FOR_NS: u64 = 500 * MILLISECOND;

#[derive(Debug, PartialEq)]
pub(super) enum Pace {
    Steady,
    Suspect,
    Bad(Fault),
}

/// What happened between two samples.
struct Interval {
    elapsed_ns: f64,
    /// How much further the clock went than the raw clock.
    gain_ns: i64,
    noise_ns: f64,
}

impl Interval {
    fn between(from: &Sample, to: &Sample) -> Self {
        let elapsed_ns = to.raw_ns.saturating_sub(from.raw_ns).max(1);
        Self {
            elapsed_ns: elapsed_ns as f64,
            gain_ns: (to.time_ns.wrapping_sub(from.time_ns) as i64)
                .saturating_sub_unsigned(elapsed_ns),
            noise_ns: from.uncertainty_ns as f64 + to.uncertainty_ns as f64,
        }
    }

    fn rate(&self) -> f64 {
        self.gain_ns as f64 / self.elapsed_ns
    }

    /// The rate error that reading noise cannot explain, for a clock expected to gain `skew`.
    fn excess(&self, skew: f64) -> f64 {
        ((self.gain_ns as f64 - skew * self.elapsed_ns).abs() - self.noise_ns) / self.elapsed_ns
    }
}

pub(super) struct Motion {
    /// The sample to extrapolate from.
    pub anchor: Sample,
    /// The clock's gain per unit of raw time.
    pub skew: f64,
    /// Steady intervals lead from each of these to the next, and on to `anchor`.
    history: VecDeque<Sample>,
    /// The last interval's rate, if it was odd.
    odd_rate: Option<f64>,
    /// A gain that is a step unless the next interval repeats it.
    unexplained_ns: Option<i64>,
    checkpoint: Sample,
    sustained_rate: Option<f64>,
}

impl Motion {
    pub fn new(first: Sample) -> Self {
        Self {
            anchor: first,
            skew: 0.0,
            history: VecDeque::new(),
            odd_rate: None,
            unexplained_ns: None,
            checkpoint: first,
            sustained_rate: None,
        }
    }

    /// Whether the clock has been seen to tick since it last misbehaved.
    pub fn is_ticking(&self) -> bool {
        !self.history.is_empty()
    }

    /// How fast the error of an extrapolation may grow.
    pub fn wander(&self) -> f64 {
        let Some(oldest) = self.history.front() else {
            return BRIEF_RATE_LIMIT;
        };
        let whole = Interval::between(oldest, &self.anchor);
        let ends = self.history.iter().skip(1).chain([&self.anchor]);
        let seen = (self.history.iter().zip(ends))
            .map(|(from, to)| Interval::between(from, to).excess(self.skew))
            .fold(0.0, f64::max);
        (WANDER_FLOOR + 2.0 * seen + whole.noise_ns / whole.elapsed_ns).min(2.0 * BRIEF_RATE_LIMIT)
    }

    pub fn observe(&mut self, sample: Sample) -> Pace {
        let was_unset = self.anchor.time_ns < EARLIEST_NS;
        let pace = self.compare(sample);
        match pace {
            _ if sample.time_ns < EARLIEST_NS => Pace::Bad(Fault::Unset(sample.time_ns)),
            // Being set is the cure for being unset, not a second fault.
            Pace::Bad(Fault::Step(_)) if was_unset => Pace::Suspect,
            Pace::Steady => self
                .sustained_rate
                .map_or(pace, |rate| Pace::Bad(Fault::Racing(rate))),
            _ => pace,
        }
    }

    fn compare(&mut self, sample: Sample) -> Pace {
        let last = self.anchor;
        if sample == last {
            return Pace::Steady;
        }
        if let (HostOffset::AheadOfMonotonic(old_ns), HostOffset::AheadOfMonotonic(new_ns)) =
            (last.host_offset, sample.host_offset)
            && old_ns.abs_diff(new_ns) > SYSTEM_STEP_NS
        {
            *self = Self::new(sample);
            return Pace::Bad(Fault::Step(new_ns.saturating_sub(old_ns)));
        }
        let interval = Interval::between(&last, &sample);
        if sample.time_ns == last.time_ns {
            // An odd rate of zero is like no other, so the thaw is not taken for a slew.
            *self = Self {
                skew: -1.0,
                odd_rate: Some(0.0),
                ..Self::new(sample)
            };
            return Pace::Bad(Fault::Frozen);
        }
        if interval.excess(0.0) > BRIEF_RATE_LIMIT {
            return self.odd(sample, &interval);
        }
        let blurred = sample.uncertainty_ns > last.uncertainty_ns.saturating_mul(4) + 1000;
        if blurred && sample.raw_ns < last.raw_ns + SHARP_FOR_NS {
            return if self.odd_rate.is_some() {
                Pace::Suspect
            } else {
                Pace::Steady
            };
        }
        self.steady(sample)
    }

    fn odd(&mut self, sample: Sample, interval: &Interval) -> Pace {
        let (rate, previous) = (interval.rate(), self.odd_rate);
        *self = Self {
            odd_rate: Some(rate),
            ..Self::new(sample)
        };
        if previous.is_some_and(|previous| (0.5..2.0).contains(&(previous / rate))) {
            self.skew = rate.clamp(-1.0, 10.0);
            Pace::Bad(Fault::Racing(rate))
        } else if interval.excess(0.0) > 1.0 {
            Pace::Bad(Fault::Step(interval.gain_ns))
        } else {
            self.unexplained_ns = previous.is_none().then_some(interval.gain_ns);
            Pace::Suspect
        }
    }

    fn steady(&mut self, sample: Sample) -> Pace {
        self.history
            .retain(|old| old.raw_ns + HISTORY_NS >= sample.raw_ns);
        self.history.push_back(self.anchor);
        self.anchor = sample;
        self.odd_rate = None;
        let rate = Interval::between(&self.history[0], &sample).rate();
        self.skew = rate.clamp(-BRIEF_RATE_LIMIT, BRIEF_RATE_LIMIT);
        if sample.raw_ns >= self.checkpoint.raw_ns + SUSTAINED_NS {
            let long = Interval::between(&self.checkpoint, &sample);
            self.sustained_rate = (long.excess(0.0) > SUSTAINED_RATE_LIMIT).then(|| long.rate());
            self.checkpoint = sample;
        }
        self.unexplained_ns
            .take()
            .map_or(Pace::Steady, |ns| Pace::Bad(Fault::Step(ns)))
    }
}
