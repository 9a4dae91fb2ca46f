//! What a clock and ptp4l say about themselves.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{ClockIdentity, Reference, Source};

/// A clock's state, for people and for JSON.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The clock, as it was asked for.
    pub source: Source,
    /// The PHC that `source` resolved to.
    pub device: Option<PathBuf>,
    /// Nanoseconds since 1970, in `timescale`.
    pub now_ns: u64,
    /// The bound on the error of `now_ns`, if there is one.
    pub error_ns: Option<u64>,
    /// Whether the clock is trusted and has a bound.
    pub synchronized: bool,
    /// As in [`Reading`](crate::Reading).
    pub trusted: bool,
    /// As in [`Reading`](crate::Reading).
    pub generation: u32,
    /// What the bound is relative to.
    pub reference: Reference,
    /// Where the bound comes from, or why there is none.
    pub reason: String,
    /// What `now_ns` counts in.
    pub timescale: Timescale,
    /// How the PHC is read.
    pub ioctl: Option<Ioctl>,
    /// How often the PHC has been read since the clock was opened.
    pub device_reads: u64,
    /// ptp4l's last answer. `None` if it gave none, or an error was stated.
    pub ptp4l: Option<Ptp4lStatus>,
}

/// What a clock counts in. TAI is 37 s ahead of UTC, so a cluster must not mix them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Timescale {
    /// The system clock's timescale.
    Utc,
    /// PTP's own timescale.
    Tai,
    /// Neither, or not known yet.
    #[default]
    Unknown,
}

impl Timescale {
    /// Whether both are known, and differ.
    pub fn conflicts_with(self, other: Self) -> bool {
        self != other && self != Self::Unknown && other != Self::Unknown
    }
}

impl fmt::Display for Timescale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Utc => "UTC",
            Self::Tai => "TAI",
            Self::Unknown => "unknown",
        })
    }
}

/// The ioctls that pair a PHC's time with the host's, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Ioctl {
    /// The hardware latches both clocks at once.
    Precise,
    /// The driver reads the system clock on either side of one register read.
    Extended,
    /// The kernel reads the system clock on either side of the driver.
    Basic,
}

impl fmt::Display for Ioctl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Precise => "PTP_SYS_OFFSET_PRECISE",
            Self::Extended => "PTP_SYS_OFFSET_EXTENDED",
            Self::Basic => "PTP_SYS_OFFSET",
        })
    }
}

/// One round of answers from ptp4l. Of several ports, it describes the one nearest to lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Ptp4lStatus {
    /// The socket that answered.
    pub socket: PathBuf,
    /// The port's state.
    pub port_state: PortState,
    /// The port's interface. On the read-only socket, the one that ptp4l's identity singles out.
    pub interface: Option<String>,
    /// Which clock ptp4l steers, if it tells.
    pub timestamping: Option<Timestamping>,
    /// The PHC that it steers, unless its timestamps are from software. `None` if that is unknown.
    pub phc: Option<PathBuf>,
    /// The source that reads `phc`.
    pub source: Option<Source>,
    /// The last measured offset from the master. ptp4l keeps it after the master is gone.
    pub offset_ns: i64,
    /// The mean one-way delay to the master or, if it is measured peer to peer, to the neighbour.
    pub path_delay_ns: i64,
    /// The hops to the grandmaster: one more than the boundary clocks between.
    pub steps_removed: u16,
    /// When the last Sync message came, by the steered clock; zero if none has.
    pub ingress_ns: i64,
    /// The port's `logSyncInterval`.
    pub log_sync_interval: i8,
    /// The grandmaster's identity.
    pub grandmaster: ClockIdentity,
    /// Whether this host is the grandmaster.
    pub is_grandmaster: bool,
    /// The accuracy that the grandmaster announces, if it is [traceable](Reference::traceable).
    pub traceable_within_ns: Option<u64>,
    /// Whether the grandmaster announces TAI.
    pub ptp_timescale: bool,
}

/// Where ptp4l takes its timestamps, which decides the clock that it steers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Timestamping {
    /// In the NIC: it steers the PHC.
    Hardware,
    /// In the kernel: it steers the system clock.
    Software,
}

impl fmt::Display for Timestamping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hardware => "hardware",
            Self::Software => "software",
        })
    }
}

/// A port's state in IEEE 1588, ordered by how much it says about the local clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum PortState {
    /// Switched off.
    Disabled,
    /// The link is down, or timestamping failed.
    Faulty,
    /// Starting.
    Initializing,
    /// Waiting for a master.
    Listening,
    /// Standing by, to break a loop.
    Passive,
    /// About to serve time.
    PreMaster,
    /// Serving time.
    Master,
    /// Following a master, not yet locked.
    Uncalibrated,
    /// Locked to a master.
    Slave,
}

impl fmt::Display for PortState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PreMaster => f.pad("PRE_MASTER"),
            state => f.pad(&format!("{state:?}").to_uppercase()),
        }
    }
}
