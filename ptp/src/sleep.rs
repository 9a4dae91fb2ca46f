//! How the background threads wait: for a period, a step of the system clock, or their end.

use std::io::PipeReader;
use std::os::fd::AsFd;
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// A timer that becomes readable when the system clock steps, where the kernel offers one.
pub(crate) fn step_alarm() -> Option<TimerFd> {
    let timer = TimerFd::new(
        ClockId::CLOCK_REALTIME,
        TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK,
    )
    .ok()?;
    let flags = TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
    let never = TimeSpec::from_duration(Duration::from_secs(1 << 33));
    timer.set(Expiration::OneShot(never), flags).ok()?;
    Some(timer)
}

#[derive(PartialEq)]
pub(crate) enum Wake {
    Time,
    Step,
    Stop,
}

pub(crate) fn sleep(period: Duration, stop: &PipeReader, steps: Option<&TimerFd>) -> Wake {
    let files = [Some(stop.as_fd()), steps.map(AsFd::as_fd)]
        .into_iter()
        .flatten();
    let mut files: Vec<_> = files
        .map(|file| PollFd::new(file, PollFlags::POLLIN))
        .collect();
    let deadline = Instant::now() + period;
    loop {
        // Signals must not shorten the period: it is what limits device reads.
        let left = deadline.saturating_duration_since(Instant::now());
        match poll(
            &mut files,
            PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX),
        ) {
            Ok(0) => return Wake::Time,
            Ok(_) if files[0].any() == Some(false) => return Wake::Step,
            Ok(_) => return Wake::Stop,
            Err(nix::Error::EINTR) => {}
            Err(_) => {
                thread::sleep(left);
                return Wake::Time;
            }
        }
    }
}
