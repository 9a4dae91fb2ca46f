//! The ways in which a clock goes bad.

use std::fmt;
use std::path::PathBuf;

use crate::ClockIdentity;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    /// It jumped by this many nanoseconds.
    Step(i64),
    /// It reads this many nanoseconds since 1970, which is before this code was written.
    Unset(u64),
    Frozen,
    /// It gains this much per unit of time.
    Racing(f64),
    Gone(String),
    Unsynchronized(String),
    NewGrandmaster(ClockIdentity),
    /// The interface stands for this PHC from now on.
    NewDevice(PathBuf),
}

impl Fault {
    /// The `fault` field in the log.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Step(_) => "step",
            Self::Unset(_) => "unset",
            Self::Frozen => "frozen",
            Self::Racing(_) => "racing",
            Self::Gone(_) => "gone",
            Self::Unsynchronized(_) => "unsynchronized",
            Self::NewGrandmaster(_) => "grandmaster",
            Self::NewDevice(_) => "device",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Step(ns) => write!(f, "the clock stepped by {:+}", Span(*ns)),
            Self::Unset(ns) => {
                const YEAR_NS: u64 = 31_556_952 * 1_000_000_000;
                let year = 1970 + ns / YEAR_NS;
                write!(f, "the clock is in {year}: it was reset, or never set")
            }
            Self::Frozen => f.write_str("the clock is frozen"),
            Self::Racing(rate) => {
                let way = if *rate > 0.0 { "fast" } else { "slow" };
                write!(f, "the clock runs {:.1}% {way}", rate.abs() * 100.0)
            }
            Self::Gone(why) => write!(f, "the device is gone: {why}"),
            Self::Unsynchronized(why) => write!(f, "not synchronized: {why}"),
            Self::NewGrandmaster(name) => write!(f, "the grandmaster changed to {name}"),
            Self::NewDevice(path) => {
                write!(f, "the interface's clock changed to {}", path.display())
            }
        }
    }
}

/// Nanoseconds, printed in a unit that suits them.
pub(super) struct Span(pub i64);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, unit) = match self.0.unsigned_abs() {
            0..1_000_000 => (1e3, "us"),
            1_000_000..1_000_000_000 => (1e6, "ms"),
            _ => (1e9, "s"),
        };
        let sign = if f.sign_plus() && self.0 >= 0 {
            "+"
        } else {
            ""
        };
        write!(f, "{sign}{:.1} {unit}", self.0 as f64 / scale)
    }
}
