//! What the lanes of the contended phase do, and at what pace.

use kairos_core::client::Mode;
use kairos_core::limits::RESERVATION_MAX_NS;
use kairos_core::types::MICROSECOND;
use rand::Rng;
use rand::rngs::SmallRng;

use super::plan::{self, Access};
use super::shape::{Shape, pick, span};

/// For how many rounds a slow lane thinks after each step.
const THINK_ROUNDS: u64 = 4;

/// What a lane does over and over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Appender,
    BlindWriter,
    LoneReader,
    SlowReader,
    SlowWriter,
}

impl Role {
    pub fn is_slow(self) -> bool {
        matches!(self, Self::SlowReader | Self::SlowWriter)
    }

    /// Its next transaction, on the list `hot`, the next list and two registers.
    pub fn plan(self, shape: &Shape, rng: &mut SmallRng, hot: u64) -> (Vec<Access>, Mode) {
        let (append, get) = (
            |list| Access::Append { list },
            |register| Access::Get { register },
        );
        let (mirror, register) = (false, pick(rng, &[0, 0, 1]));
        let accesses = match self {
            Self::Appender if rng.random_bool(0.3) => vec![append(hot + 1), append(hot)],
            Self::Appender => vec![append(hot)],
            Self::BlindWriter => vec![Access::Put { register }],
            Self::LoneReader => return (vec![plan::lone_read(rng, hot)], Mode::Early),
            Self::SlowReader => vec![Access::Read { list: hot, mirror }, get(register)],
            Self::SlowWriter => vec![get(register), append(hot)],
        };
        (accesses, shape.mode(rng))
    }

    /// How long it thinks after a step.
    pub fn think_ns(self, shape: &Shape) -> u64 {
        // With its two steps, its reads and its commit, a run must fit in one turn.
        u64::from(self.is_slow()) * (THINK_ROUNDS * round_ns(shape)).min(RESERVATION_MAX_NS / 8)
    }
}

/// A round trip, one replication and the wait for the worst clock. The least keeps runs cheap.
pub(super) fn round_ns(shape: &Shape) -> u64 {
    let error_ns = shape.wide_error_ns.unwrap_or(0).max(shape.skew_ns());
    (2 * shape.calm.latency_ns + shape.replication_ns() + 2 * error_ns).max(500 * MICROSECOND)
}

/// How long a lane rests between its transactions.
pub(super) fn rest_ns(shape: &Shape, rng: &mut SmallRng) -> u64 {
    round_ns(shape) / 4 + span(rng, 2 * round_ns(shape))
}
