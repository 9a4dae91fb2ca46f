//! Decides whether a clock can be trusted, and what its error bound is.
//!
//! Samples and ptp4l's answers go in, and a verdict comes out. There is no I/O and no clock read
//! here, so tests can make up any fault.
//!
//! Neither source of evidence is enough alone. [`motion`] compares the clock with the raw monotonic
//! clock, which shows a step or a freeze at the next sample but says nothing of other hosts.
//! [`sync`] has the offset from the grandmaster, but only as often as ptp4l measures it. A clock
//! that misbehaves is put on probation: it is not trusted until it has been steady for a second,
//! so that one which keeps jumping is not trusted between its jumps.

mod fault;
mod motion;
mod sync;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;

use crate::line::{Line, fixed};
use crate::sample::{HostOffset, SECOND, Sample};
use crate::{ClockIdentity, Config, Ptp4lStatus, Reference, Timescale};
pub(crate) use fault::Fault;
use motion::{Motion, Pace};
use sync::{Bound, Sync};

/// How long a clock must behave before it is trusted again.
const PROBATION_NS: u64 = SECOND;
/// How long reads may fail before the device counts as gone. Some drivers ration them.
const UNREADABLE_NS: u64 = SECOND;

/// Something to log.
#[derive(Debug, PartialEq)]
pub(crate) enum Event {
    Fault(Fault),
    Recovered,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Verdict {
    pub line: Line,
    pub reference: Reference,
    pub reason: String,
    pub timescale: Timescale,
    /// Whether there has been enough evidence for a first opinion.
    pub settled: bool,
}

pub(crate) struct Judge {
    /// The PHC being sampled, if it is one.
    pub device: Option<PathBuf>,
    stated_error_ns: Option<u64>,
    latest: Sample,
    motion: Motion,
    sync: Sync,
    grandmaster: Option<ClockIdentity>,
    /// Why the clock is on probation, and until when on the raw clock.
    probation: Option<(String, u64)>,
    /// The kinds of fault logged during this probation.
    logged: Vec<&'static str>,
    /// Being unsynchronised is logged once until the recovery, however its details change.
    logged_unsynchronized: bool,
    recovery_due: bool,
    events: Vec<Event>,
    verdict: Verdict,
}

impl Judge {
    pub fn new(first: Sample, device: Option<PathBuf>, config: &Config) -> Self {
        let nanoseconds = |error: Duration| error.as_nanos().try_into().unwrap_or(u64::MAX);
        let mut judge = Self {
            device,
            stated_error_ns: config.stated_error.map(nanoseconds),
            latest: first,
            motion: Motion::new(first),
            sync: Sync::new(config.hop_error.map(nanoseconds)),
            grandmaster: None,
            probation: None,
            logged: Vec::new(),
            logged_unsynchronized: false,
            recovery_due: false,
            events: Vec::new(),
            verdict: Verdict::default(),
        };
        judge.handle_sample(first);
        judge
    }

    pub fn verdict(&self) -> &Verdict {
        &self.verdict
    }

    pub fn ptp4l(&self) -> Option<&Ptp4lStatus> {
        self.sync.status()
    }

    #[must_use]
    pub fn poll_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Takes an answer from ptp4l, or why none came. It counts from the next sample on.
    pub fn handle_ptp4l(&mut self, raw_ns: u64, answer: Result<Ptp4lStatus, String>) {
        self.sync.record(raw_ns, answer, &self.latest);
    }

    /// Takes a failed read. `for_good` if the driver said that the device no longer exists.
    pub fn handle_failure(&mut self, raw_ns: u64, why: String, for_good: bool) {
        if for_good || raw_ns.saturating_sub(self.latest.raw_ns) > UNREADABLE_NS {
            self.sync.disturb(raw_ns);
            self.record_fault(raw_ns, Fault::Gone(why));
            self.decide(raw_ns);
        }
    }

    /// Takes the first sample of a PHC that replaces the last one. Nothing known of that counts.
    pub fn handle_device(&mut self, device: PathBuf, first: Sample) {
        self.motion = Motion::new(first);
        // Before the first verdict, this is only how an interface's virtual clock is found.
        if self.verdict.settled {
            self.sync.disturb(first.raw_ns);
            if self.device.as_ref() != Some(&device) {
                self.record_fault(first.raw_ns, Fault::NewDevice(device.clone()));
            }
        } else {
            self.probation = None;
            self.logged.clear();
        }
        self.device = Some(device);
        self.handle_sample(first);
    }

    pub fn handle_sample(&mut self, sample: Sample) {
        self.latest = sample;
        let raw_ns = sample.raw_ns;
        let pace = self.motion.observe(sample);
        if pace != Pace::Steady {
            self.sync.disturb(raw_ns);
        }
        match pace {
            Pace::Steady => {}
            Pace::Suspect => {
                let cause = self.probation.take().map(|(cause, _)| cause);
                let cause = cause.unwrap_or_else(|| "the clock moved oddly".into());
                self.probation = Some((cause, raw_ns + PROBATION_NS));
            }
            Pace::Bad(fault) => self.record_fault(raw_ns, fault),
        }
        self.decide(raw_ns);
    }

    fn record_fault(&mut self, raw_ns: u64, fault: Fault) {
        self.probation = Some((fault.to_string(), raw_ns + PROBATION_NS));
        if !self.logged.contains(&fault.kind()) {
            self.logged.push(fault.kind());
            self.announce(fault);
        }
    }

    fn announce(&mut self, fault: Fault) {
        self.verdict.line.generation = self.verdict.line.generation.wrapping_add(1);
        self.recovery_due = true;
        self.events.push(Event::Fault(fault));
    }

    fn bound(&mut self, raw_ns: u64) -> Bound {
        if let Some(error_ns) = self.stated_error_ns {
            return Bound::Within {
                error_ns,
                at_ns: None,
                reference: Reference::default(),
                reason: "the error is stated".into(),
            };
        }
        let bound = self.sync.bound(&self.motion.anchor, self.device.as_deref());
        if let (Bound::Within { .. }, Some(status)) = (&bound, self.sync.status()) {
            let name = status.grandmaster;
            if self
                .grandmaster
                .replace(name)
                .is_some_and(|old| old != name)
            {
                self.record_fault(raw_ns, Fault::NewGrandmaster(name));
            }
        }
        bound
    }

    fn decide(&mut self, raw_ns: u64) {
        if self
            .probation
            .take_if(|(_, until_ns)| raw_ns >= *until_ns)
            .is_some()
        {
            self.logged.clear();
        }
        let bound = self.bound(raw_ns);
        let is_system = self.device.is_none();
        let mut line = self.line();
        // ptp4l may yet show that an interface stands for another PHC.
        let mut settled = is_system || self.stated_error_ns.is_some() || self.sync.has_answer();
        let mut reference = Reference::default();
        let reason = match bound {
            _ if self.probation.is_some() => self.probation.clone().unwrap_or_default().0,
            _ if !is_system && !self.motion.is_ticking() => {
                settled = false;
                "waiting to see the clock tick".into()
            }
            Bound::Pending => {
                settled = false;
                line.trusted = is_system && !self.verdict.settled;
                "waiting for a measurement from ptp4l".into()
            }
            Bound::None(why) => {
                line.trusted = true;
                format!("nothing bounds the system clock: {why}")
            }
            Bound::Lost(why) => {
                let fault = Fault::Unsynchronized(why);
                let reason = fault.to_string();
                if !std::mem::replace(&mut self.logged_unsynchronized, true) {
                    self.announce(fault);
                }
                reason
            }
            Bound::Within {
                error_ns,
                at_ns,
                reference: relative_to,
                reason,
            } => {
                reference = relative_to;
                line.trusted = true;
                self.bound_line(&mut line, error_ns, at_ns);
                reason
            }
        };
        // Suspicion alone drops leases too, before any cause is announced.
        let doubted = self.verdict.line.trusted && !line.trusted;
        let changed = doubted || reference != self.verdict.reference;
        line.generation = self.verdict.line.generation.wrapping_add(changed.into());
        if line.trusted && std::mem::take(&mut self.recovery_due) {
            self.logged_unsynchronized = false;
            self.events.push(Event::Recovered);
        }
        // A PHC that a fault has put 37 s ahead is not in TAI, and must not have links refused.
        let timescale = match line.trusted || is_system {
            true => self.sync.timescale(&self.latest),
            false => Timescale::Unknown,
        };
        self.verdict = Verdict {
            line,
            reference,
            reason,
            timescale,
            settled: settled || self.verdict.settled,
        };
    }

    /// Where the source is heading, untrusted and with no bound.
    fn line(&self) -> Line {
        match self.latest.host_offset {
            HostOffset::AheadOfMonotonic(ahead_ns) => Line {
                monotonic_ns: self.latest.time_ns.wrapping_sub(ahead_ns as u64),
                time_ns: self.latest.time_ns,
                ..Line::default()
            },
            HostOffset::AheadOfSystem(_) => Line {
                monotonic_ns: self.motion.anchor.raw_ns,
                time_ns: self.motion.anchor.time_ns,
                skew: fixed(self.motion.skew),
                ..Line::default()
            },
        }
    }

    /// Adds the errors of reading and of age to a bound that held at `at_ns`, or always holds.
    fn bound_line(&self, line: &mut Line, error_ns: u64, at_ns: Option<u64>) {
        let anchor = &self.motion.anchor;
        let (sampled_ns, read_error_ns, wander) = match (&self.device, at_ns) {
            // The line is the system clock itself, to the nanosecond.
            (None, None) => (0, 0, 0.0),
            (None, Some(_)) => (self.latest.raw_ns, 0, self.motion.wander()),
            (Some(_), _) => (anchor.raw_ns, anchor.uncertainty_ns, self.motion.wander()),
        };
        let age_ns = at_ns.map_or(0, |at_ns| sampled_ns.saturating_sub(at_ns));
        let drift_ns = (age_ns as f64 * wander) as u64;
        line.error_ns = Some(
            error_ns
                .saturating_add(read_error_ns)
                .saturating_add(drift_ns),
        );
        line.growth = fixed(wander);
    }
}
