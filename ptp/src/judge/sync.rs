//! What ptp4l's answers prove about the source.
//!
//! After losing its master ptp4l goes on reporting the last offset, and for a while the state
//! SLAVE. Only a fresh ingress time shows that an offset is a new measurement.
//!
//! That offset is from the parent, which may be a boundary clock. PTP tells how many of those lie
//! on the way to the grandmaster, but not how far off they are, so each gets an allowance.

use std::collections::VecDeque;
use std::path::Path;

use super::fault::Span;
use crate::sample::{HostOffset, MILLISECOND, SECOND, Sample};
use crate::{PortState, Ptp4lStatus, Reference, Timescale, Timestamping};

/// The least silence from the master that counts as losing it.
const SILENCE_NS: u64 = 3 * SECOND;
/// The bound covers the measurements of this long, and at least the last `WINDOW_MIN`.
const WINDOW_NS: u64 = 2 * SECOND;
const WINDOW_MIN: usize = 4;
/// A lasting offset beyond this is no synchronisation: every commit would wait it out.
const LASTING_LIMIT_NS: u64 = 100 * MILLISECOND;
/// Up to here a single offset may be a delayed packet, and only widens the bound.
const OUTLIER_LIMIT_NS: u64 = SECOND;
/// The least that is allowed for a boundary clock, unless the operator says.
const HOP_ERROR_MIN_NS: u64 = 1000;
const TAI_MINUS_UTC_NS: i64 = 37 * SECOND as i64;
const GET_ACCESS: &str = "get access to its read-write socket, as with \
    `sudo setfacl -m u:USER:rw /var/run/ptp4l`";

pub(super) enum Bound {
    /// ptp4l has not answered yet, or has not measured since the clock was disturbed.
    Pending,
    /// ptp4l does not steer this clock.
    None(String),
    /// It should, and the clock is not in step.
    Lost(String),
    Within {
        error_ns: u64,
        /// When that held, on the raw clock. `None` on the grandmaster: it cannot drift from itself.
        at_ns: Option<u64>,
        reference: Reference,
        reason: String,
    },
}

struct Measurement {
    at_ns: u64,
    offset_ns: u64,
}

#[derive(Default)]
pub(super) struct Sync {
    hop_error_ns: Option<u64>,
    answer: Option<Result<Ptp4lStatus, String>>,
    /// These three are on the raw clock.
    asked_ns: u64,
    heard_ns: u64,
    disturbed_ns: u64,
    window: VecDeque<Measurement>,
    /// Whether ptp4l was ever seen to steer the source, so that its absence is a fault.
    expected: bool,
}

impl Sync {
    pub fn new(hop_error_ns: Option<u64>) -> Self {
        Self {
            hop_error_ns,
            ..Self::default()
        }
    }

    pub fn status(&self) -> Option<&Ptp4lStatus> {
        self.answer.as_ref()?.as_ref().ok()
    }

    pub fn has_answer(&self) -> bool {
        self.answer.is_some()
    }

    /// Measurements from before the clock misbehaved say nothing about it now.
    pub fn disturb(&mut self, raw_ns: u64) {
        self.disturbed_ns = raw_ns;
        self.window.clear();
    }

    pub fn record(&mut self, raw_ns: u64, answer: Result<Ptp4lStatus, String>, sample: &Sample) {
        let old_ingress_ns = self.status().map(|old| old.ingress_ns);
        if let (Some(old), Ok(new)) = (self.status(), &answer)
            && (&old.phc, old.grandmaster) != (&new.phc, new.grandmaster)
        {
            // The offset in this answer may still be that of the old pair of clocks.
            self.disturb(raw_ns);
        }
        match &answer {
            Ok(new) if new.port_state != PortState::Slave => self.window.clear(),
            Ok(new) if new.ingress_ns != 0 && old_ingress_ns != Some(new.ingress_ns) => {
                let steered_ns = match timestamping(new, sample) {
                    Some(Timestamping::Hardware) => sample.time_ns as i64,
                    _ => sample.system_ns(),
                };
                let asked_at_ns =
                    steered_ns.saturating_add(raw_ns.wrapping_sub(sample.raw_ns) as i64);
                self.heard_ns = raw_ns.saturating_sub(asked_at_ns.abs_diff(new.ingress_ns));
                if old_ingress_ns.is_some() {
                    // It came since the last answer, whatever a stepped clock makes of it.
                    self.heard_ns = self.heard_ns.max(self.asked_ns);
                }
                self.measure(new.offset_ns.unsigned_abs());
            }
            Ok(_) => {}
            Err(_) => self.window.clear(),
        }
        self.asked_ns = raw_ns;
        self.answer = Some(answer);
    }

    fn measure(&mut self, offset_ns: u64) {
        let at_ns = self.heard_ns;
        if offset_ns > OUTLIER_LIMIT_NS {
            self.window.clear();
        } else if at_ns >= self.disturbed_ns {
            self.window.push_back(Measurement { at_ns, offset_ns });
        }
        while self.window.len() > WINDOW_MIN && self.window[0].at_ns + WINDOW_NS < at_ns {
            self.window.pop_front();
        }
    }

    /// `device` is the PHC that `sample` came from, if it came from one.
    pub fn bound(&mut self, sample: &Sample, device: Option<&Path>) -> Bound {
        let status = match &self.answer {
            None => return Bound::Pending,
            Some(Err(why)) if self.expected || device.is_some() => return Bound::Lost(why.clone()),
            Some(Err(why)) => return Bound::None(why.clone()),
            Some(Ok(status)) => status,
        };
        let mode = timestamping(status, sample);
        let copy_error_ns = match (sample.host_offset, mode) {
            (HostOffset::AheadOfMonotonic(_), Some(Timestamping::Software)) => 0,
            (HostOffset::AheadOfMonotonic(_), Some(Timestamping::Hardware)) => {
                let name = steered_source(status);
                return Bound::None(format!(
                    "ptp4l steers the NIC's clock; use `--clock {name}`"
                ));
            }
            (HostOffset::AheadOfMonotonic(_), None) => {
                let why = format!(
                    "ptp4l's read-only socket does not say which clock it steers; {GET_ACCESS}"
                );
                return if self.expected {
                    Bound::Lost(why)
                } else {
                    Bound::None(why)
                };
            }
            (HostOffset::AheadOfSystem(_), None | Some(Timestamping::Hardware))
                if status.phc.as_deref() != device =>
            {
                return Bound::Lost(match status.phc {
                    Some(_) => format!(
                        "ptp4l steers another clock; use `--clock {}`",
                        steered_source(status)
                    ),
                    None => format!(
                        "ptp4l does not say which PHC it steers, and its identity singles out none; \
                         {GET_ACCESS}"
                    ),
                });
            }
            (HostOffset::AheadOfSystem(_), Some(Timestamping::Hardware)) => 0,
            // If the mode is unknown, this covers either.
            (HostOffset::AheadOfSystem(ahead_ns), _) => {
                if ahead_ns
                    .unsigned_abs()
                    .saturating_sub(sample.uncertainty_ns)
                    > LASTING_LIMIT_NS
                {
                    return Bound::Lost(format!(
                        "the PHC is {:+} from the system clock, which ptp4l steers; use `--clock system`, \
                         or keep `phc2sys -s CLOCK_REALTIME -c {} -O 0 -S 0.01` running",
                        Span(ahead_ns),
                        device.unwrap_or(Path::new("PHC")).display(),
                    ));
                }
                ahead_ns
                    .unsigned_abs()
                    .saturating_add(sample.uncertainty_ns)
            }
        };
        self.expected = true;
        // A traceable bound holds against the true time, from which the grandmaster is this far.
        let added_ns = copy_error_ns.saturating_add(status.traceable_within_ns.unwrap_or(0));
        if status.is_grandmaster {
            let reason = "this host is the grandmaster".into();
            return Bound::Within {
                error_ns: added_ns,
                at_ns: None,
                reference: reference(status),
                reason,
            };
        }
        self.follower_bound(status, added_ns)
    }

    fn follower_bound(&self, status: &Ptp4lStatus, added_ns: u64) -> Bound {
        let lost = |why: String| {
            Bound::Lost(format!(
                "{why}; check the grandmaster, and `sudo pmc -u -b 0 'GET PORT_DATA_SET'`"
            ))
        };
        if status.port_state != PortState::Slave {
            return lost(format!("ptp4l's port is {}, not SLAVE", status.port_state));
        }
        let interval_s = 2f64.powi(status.log_sync_interval.min(8).into());
        let patience_ns = SILENCE_NS.max((4e9 * interval_s) as u64);
        if self.asked_ns.saturating_sub(self.heard_ns) > patience_ns || self.heard_ns == 0 {
            return lost("ptp4l has no recent Sync message from its master".into());
        }
        let offsets_ns = || self.window.iter().map(|measurement| measurement.offset_ns);
        let lasting =
            self.window.len() >= WINDOW_MIN && offsets_ns().all(|ns| ns > LASTING_LIMIT_NS);
        if lasting || status.offset_ns.unsigned_abs() > OUTLIER_LIMIT_NS {
            return lost(format!(
                "ptp4l is {:+} from its master",
                Span(status.offset_ns)
            ));
        }
        let Some(offset_ns) = offsets_ns().max() else {
            return Bound::Pending;
        };
        // PTP assumes equal delays each way. The truth can differ by up to the mean delay.
        let delay_ns = status.path_delay_ns.unsigned_abs();
        if delay_ns > OUTLIER_LIMIT_NS {
            return lost(format!("the path delay is {}", Span(status.path_delay_ns)));
        }
        if delay_ns == 0 {
            return lost("ptp4l has not measured the path delay".into());
        }
        let last_hop_ns = offset_ns + delay_ns;
        let hop_error_ns = (self.hop_error_ns).unwrap_or(last_hop_ns.max(HOP_ERROR_MIN_NS));
        let boundary_clocks = status.steps_removed.saturating_sub(1);
        let through = match boundary_clocks {
            0 => String::new(),
            1 => ", through a boundary clock".into(),
            count => format!(", through {count} boundary clocks"),
        };
        Bound::Within {
            error_ns: (hop_error_ns.saturating_mul(boundary_clocks.into()))
                .saturating_add(last_hop_ns)
                .saturating_add(added_ns),
            at_ns: Some(self.heard_ns),
            reference: reference(status),
            reason: format!("ptp4l is locked to {}{through}", status.grandmaster),
        }
    }

    pub fn timescale(&self, sample: &Sample) -> Timescale {
        let HostOffset::AheadOfSystem(ahead_ns) = sample.host_offset else {
            return Timescale::Utc;
        };
        let announced_tai = self.status().is_some_and(|status| {
            status.ptp_timescale
                && (status.is_grandmaster || status.port_state == PortState::Slave)
                && timestamping(status, sample) == Some(Timestamping::Hardware)
        });
        if announced_tai || ahead_ns.abs_diff(TAI_MINUS_UTC_NS) < 2 * SECOND {
            Timescale::Tai
        } else if ahead_ns.unsigned_abs() < 2 * SECOND {
            Timescale::Utc
        } else {
            Timescale::Unknown
        }
    }
}

fn steered_source(status: &Ptp4lStatus) -> String {
    (status.source.as_ref()).map_or("IFACE".into(), ToString::to_string)
}

fn reference(status: &Ptp4lStatus) -> Reference {
    Reference {
        grandmaster: Some(status.grandmaster.0),
        traceable: status.traceable_within_ns.is_some(),
    }
}

/// Where ptp4l does not say, an ingress time that fits only the PHC was taken by the PHC.
fn timestamping(status: &Ptp4lStatus, sample: &Sample) -> Option<Timestamping> {
    let fits = |now_ns: i64| now_ns.abs_diff(status.ingress_ns) < 10 * SECOND;
    let only_phc = fits(sample.time_ns as i64) && !fits(sample.system_ns());
    status
        .timestamping
        .or(only_phc.then_some(Timestamping::Hardware))
}
