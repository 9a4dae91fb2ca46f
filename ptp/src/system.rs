//! Samples of the system clock.

use libc::{CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME};

use crate::sample::{HostOffset, Sample};
use crate::sys::clock_ns;

pub(crate) fn sample() -> Sample {
    let offset_ns = monotonic_offset_ns();
    let (raw_ns, monotonic_ns, uncertainty_ns) = bracket(CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC);
    Sample {
        raw_ns,
        time_ns: monotonic_ns.saturating_add_signed(offset_ns),
        uncertainty_ns,
        host_offset: HostOffset::AheadOfMonotonic(offset_ns),
    }
}

/// `CLOCK_REALTIME` less `CLOCK_MONOTONIC`, which only a step changes.
///
/// The coarse clocks hold still between ticks and differ by exactly this, so every process gets
/// the same number. The fine clocks vouch for it, and stand in where a sandbox fakes the coarse.
fn monotonic_offset_ns() -> i64 {
    let (monotonic_ns, real_ns, uncertainty_ns) = bracket(CLOCK_MONOTONIC, CLOCK_REALTIME);
    let measured_ns = real_ns.wrapping_sub(monotonic_ns) as i64;
    (0..3)
        .find_map(|_| {
            let tick_ns = clock_ns(libc::CLOCK_MONOTONIC_COARSE);
            let exact_ns = clock_ns(libc::CLOCK_REALTIME_COARSE).wrapping_sub(tick_ns) as i64;
            let same_tick = clock_ns(libc::CLOCK_MONOTONIC_COARSE) == tick_ns;
            (same_tick && exact_ns.abs_diff(measured_ns) <= uncertainty_ns).then_some(exact_ns)
        })
        .unwrap_or(measured_ns)
}

/// Reads `inner` between two reads of `outer`: both times, and how far apart they may be.
fn bracket(outer: libc::clockid_t, inner: libc::clockid_t) -> (u64, u64, u64) {
    let once = || {
        let (before_ns, inner_ns, after_ns) = (clock_ns(outer), clock_ns(inner), clock_ns(outer));
        (
            before_ns.midpoint(after_ns),
            inner_ns,
            after_ns.abs_diff(before_ns) / 2 + 1,
        )
    };
    let narrower = |a, b| std::cmp::min_by_key(a, b, |read: &(u64, u64, u64)| read.2);
    narrower(narrower(once(), once()), once())
}
