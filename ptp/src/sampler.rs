//! The background threads. One samples the source and publishes verdicts; the other asks ptp4l,
//! which can take seconds to say nothing.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::judge::{Event, Judge, Verdict};
use crate::line::LineCell;
use crate::phc::Phc;
use crate::sample::Sample;
use crate::{Config, Error, Ioctl, Ptp4lStatus, Source, interface_phc, ptp4l, sys, system};

/// At two reads a sample, 40 reads a second.
const PHC_PERIOD: Duration = Duration::from_millis(50);
/// The kernel reports the system clock's steps at once, so only its rate needs watching.
const SYSTEM_PERIOD: Duration = Duration::from_millis(250);
const SYSTEM_SETTLING_PERIOD: Duration = Duration::from_millis(10);
const REOPEN_PERIOD: Duration = Duration::from_millis(500);
const PTP4L_PERIOD: Duration = Duration::from_millis(250);
const PTP4L_RETRY_PERIOD: Duration = Duration::from_secs(1);
/// How many rounds in a row a busy ptp4l may miss.
const PTP4L_MISSES: u32 = 2;

type Answer = (u64, Result<Ptp4lStatus, String>);

/// What [`Clock::status`](crate::Clock::status) needs beyond the line.
#[derive(Clone, Default)]
pub(crate) struct Report {
    pub verdict: Verdict,
    pub device: Option<PathBuf>,
    pub ioctl: Option<Ioctl>,
    pub device_reads: u64,
    pub ptp4l: Option<Ptp4lStatus>,
}

#[derive(Default)]
pub(crate) struct Shared {
    pub line: LineCell,
    report: Mutex<Report>,
    pub settled: Condvar,
}

impl Shared {
    pub fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Starts a detached thread of the given name.
pub type Spawn = fn(&str, Box<dyn FnOnce() + Send>) -> io::Result<()>;

/// Publishes a first verdict and starts the threads. They end when the pipe is dropped.
pub(crate) fn start(config: &Config, spawn: Spawn) -> Result<(Arc<Shared>, PipeWriter), Error> {
    let mut reads = 0;
    let phc = open(&config.source, &mut reads)?;
    let first = match &phc {
        Some(phc) => phc.sample(&mut reads)?,
        None => system::sample(),
    };
    let stated_error_ns = config
        .stated_error
        .map(|error| error.as_nanos().try_into().unwrap_or(u64::MAX));
    let (stop, keep_alive) = io::pipe().map_err(Error::Sampler)?;
    let (sender, answers) = mpsc::channel();
    if stated_error_ns.is_none() {
        let (client, stop) = (
            ptp4l::Client::new(config),
            stop.try_clone().map_err(Error::Sampler)?,
        );
        let watch = move || watch_ptp4l(client, &sender, &stop);
        spawn("kairos-ptp4l", Box::new(watch)).map_err(Error::Sampler)?;
    }
    let shared = Arc::new(Shared::default());
    let mut sampler = Sampler {
        source: config.source.clone(),
        judge: Judge::new(
            first,
            phc.as_ref().map(|phc| phc.path.clone()),
            stated_error_ns,
        ),
        steps: if phc.is_none() { step_alarm() } else { None },
        phc,
        reads,
        answers,
        shared: shared.clone(),
    };
    sampler.publish();
    spawn("kairos-clock", Box::new(move || sampler.run(&stop))).map_err(Error::Sampler)?;
    Ok((shared, keep_alive))
}

fn open(source: &Source, reads: &mut u64) -> Result<Option<Phc>, Error> {
    match source {
        Source::System => Ok(None),
        Source::Device(path) => Phc::open(path, reads).map(Some),
        Source::Interface(name) => Phc::open(&interface_phc(name)?, reads).map(Some),
    }
}

/// A timer that becomes readable when the system clock steps, where the kernel offers one.
fn step_alarm() -> Option<TimerFd> {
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
enum Wake {
    Time,
    Step,
    Stop,
}

fn sleep(period: Duration, stop: &PipeReader, steps: Option<&TimerFd>) -> Wake {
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

fn watch_ptp4l(mut client: ptp4l::Client, answers: &Sender<Answer>, stop: &PipeReader) {
    let mut misses_left = 0;
    loop {
        // Taken first, so that a pause in between cannot make an old answer look new.
        let raw_ns = sys::clock_ns(libc::CLOCK_MONOTONIC_RAW);
        let period = match client.query() {
            Err(Error::Ptp4lSilent(..)) if misses_left > 0 => {
                misses_left -= 1;
                Duration::ZERO
            }
            answer => {
                let period;
                (misses_left, period) = match answer {
                    Ok(_) => (PTP4L_MISSES, PTP4L_PERIOD),
                    Err(_) => (0, PTP4L_RETRY_PERIOD),
                };
                if answers
                    .send((raw_ns, answer.map_err(|e| e.to_string())))
                    .is_err()
                {
                    return;
                }
                period
            }
        };
        if sleep(period, stop, None) == Wake::Stop {
            return;
        }
    }
}

struct Sampler {
    source: Source,
    /// `None` for the system clock, and while the device is gone.
    phc: Option<Phc>,
    steps: Option<TimerFd>,
    reads: u64,
    judge: Judge,
    answers: Receiver<Answer>,
    shared: Arc<Shared>,
}

impl Sampler {
    fn run(mut self, stop: &PipeReader) {
        loop {
            let period = match (&self.source, &self.phc) {
                (Source::System, _) if self.judge.verdict().settled => SYSTEM_PERIOD,
                (Source::System, _) => SYSTEM_SETTLING_PERIOD,
                (_, Some(_)) => PHC_PERIOD,
                (_, None) => REOPEN_PERIOD,
            };
            match sleep(period, stop, self.steps.as_ref()) {
                Wake::Time => {}
                // Armed again before the sample, so that no step falls between the two.
                Wake::Step => self.steps = step_alarm(),
                Wake::Stop => return,
            }
            for (raw_ns, answer) in self.answers.try_iter() {
                self.judge.handle_ptp4l(raw_ns, answer);
            }
            match self.sample() {
                Ok(sample) => self.judge.handle_sample(sample),
                Err(error) => {
                    let rationed = matches!(&error, Error::Read(_, e) if e.raw_os_error() != Some(libc::ENODEV));
                    if !rationed {
                        self.phc = None;
                    }
                    let raw_ns = sys::clock_ns(libc::CLOCK_MONOTONIC_RAW);
                    self.judge
                        .handle_failure(raw_ns, error.to_string(), !rationed);
                }
            }
            self.publish();
        }
    }

    fn sample(&mut self) -> Result<Sample, Error> {
        if self.phc.is_none() {
            // An interface is resolved again: its clock may come back under another number.
            self.phc = open(&self.source, &mut self.reads)?;
            self.judge.device = self.phc.as_ref().map(|phc| phc.path.clone());
        }
        match &self.phc {
            Some(phc) => phc.sample(&mut self.reads),
            None => Ok(system::sample()),
        }
    }

    fn publish(&mut self) {
        let verdict = self.judge.verdict().clone();
        let mut report = self.shared.report();
        self.shared.line.store(&verdict.line, verdict.reference);
        if verdict.settled && !report.verdict.settled {
            self.shared.settled.notify_all();
        }
        *report = Report {
            verdict,
            device: self.judge.device.clone(),
            ioctl: self.phc.as_ref().map(|phc| phc.ioctl),
            device_reads: self.reads,
            ptp4l: self.judge.ptp4l().cloned(),
        };
        drop(report);
        for event in self.judge.poll_events() {
            let (clock, reason) = (&self.source, &self.judge.verdict().reason);
            match event {
                Event::Fault(fault) => tracing::warn!(%clock, fault = fault.kind(), "{fault}"),
                Event::Recovered => tracing::info!(%clock, "the clock has recovered: {reason}"),
            }
        }
    }
}
