//! The thread that samples the source and publishes verdicts.

use std::io::{self, PipeReader, PipeWriter};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::timerfd::TimerFd;

use crate::judge::{Event, Judge, Verdict};
use crate::line::LineCell;
use crate::nic::Nics;
use crate::phc::Phc;
use crate::sample::Sample;
use crate::sleep::{Wake, sleep, step_alarm};
use crate::watcher::{News, Watcher};
use crate::{Config, Error, Ioctl, Ptp4lStatus, Source, interface_phc, sys, system};

/// At two reads a sample, 40 reads a second.
const PHC_PERIOD: Duration = Duration::from_millis(50);
/// The kernel reports the system clock's steps at once, so only its rate needs watching.
const SYSTEM_PERIOD: Duration = Duration::from_millis(250);
const SYSTEM_SETTLING_PERIOD: Duration = Duration::from_millis(10);
const REOPEN_PERIOD: Duration = Duration::from_millis(500);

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
    let phc = open(config, &mut reads)?;
    let first = match &phc {
        Some(phc) => phc.sample(&mut reads)?,
        None => system::sample(),
    };
    let (stop, keep_alive) = io::pipe().map_err(Error::Sampler)?;
    let (sender, news) = mpsc::channel();
    if let Some(watcher) = Watcher::new(config) {
        let stop = stop.try_clone().map_err(Error::Sampler)?;
        let watch = move || watcher.run(&sender, &stop);
        spawn("kairos-ptp4l", Box::new(watch)).map_err(Error::Sampler)?;
    }
    let shared = Arc::new(Shared::default());
    let mut sampler = Sampler {
        config: config.clone(),
        judge: Judge::new(first, phc.as_ref().map(|phc| phc.path.clone()), config),
        steps: if phc.is_none() { step_alarm() } else { None },
        phc,
        reads,
        news,
        shared: shared.clone(),
    };
    sampler.publish();
    spawn("kairos-clock", Box::new(move || sampler.run(&stop))).map_err(Error::Sampler)?;
    Ok((shared, keep_alive))
}

fn open(config: &Config, reads: &mut u64) -> Result<Option<Phc>, Error> {
    match &config.source {
        Source::System => Ok(None),
        Source::Device(path) => Phc::open(path, reads).map(Some),
        Source::Interface(name) if config.stated_error.is_some() => {
            Phc::open(&Nics::default().steerable_phc(name)?, reads).map(Some)
        }
        Source::Interface(name) => Phc::open(&interface_phc(name)?, reads).map(Some),
    }
}

struct Sampler {
    config: Config,
    /// `None` for the system clock, and while the device is gone.
    phc: Option<Phc>,
    steps: Option<TimerFd>,
    reads: u64,
    judge: Judge,
    news: Receiver<News>,
    shared: Arc<Shared>,
}

impl Sampler {
    fn run(mut self, stop: &PipeReader) {
        loop {
            let period = match (&self.config.source, &self.phc) {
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
            // A second sample so soon after a new PHC's first would show nothing but noise.
            if !self.take_news() {
                self.take_sample();
            }
            self.publish();
        }
    }

    /// True if it moved to another PHC.
    fn take_news(&mut self) -> bool {
        let mut moved = false;
        while let Ok(news) = self.news.try_recv() {
            match news.device {
                Some(Ok(device)) if self.phc.as_ref().is_none_or(|phc| phc.path != device) => {
                    match self.move_to(&device) {
                        Ok(()) => moved = true,
                        Err(e) => self.judge.handle_failure(news.raw_ns, e.to_string(), true),
                    }
                }
                // Opening it again fails, and says why, for as long as they exist.
                Some(Err(Error::VirtualClocks(..))) => self.phc = None,
                _ => {}
            }
            if let Some(answer) = news.ptp4l {
                self.judge.handle_ptp4l(news.raw_ns, answer);
            }
        }
        moved
    }

    fn move_to(&mut self, device: &Path) -> Result<(), Error> {
        let phc = Phc::open(device, &mut self.reads)?;
        let first = phc.sample(&mut self.reads)?;
        self.judge.handle_device(phc.path.clone(), first);
        self.phc = Some(phc);
        Ok(())
    }

    fn take_sample(&mut self) {
        match self.sample() {
            Ok(sample) => self.judge.handle_sample(sample),
            Err(error) => {
                let rationed =
                    matches!(&error, Error::Read(_, e) if e.raw_os_error() != Some(libc::ENODEV));
                if !rationed {
                    self.phc = None;
                }
                let raw_ns = sys::clock_ns(libc::CLOCK_MONOTONIC_RAW);
                self.judge
                    .handle_failure(raw_ns, error.to_string(), !rationed);
            }
        }
    }

    fn sample(&mut self) -> Result<Sample, Error> {
        if self.phc.is_none() {
            // An interface is resolved again: its clock may come back under another number.
            self.phc = open(&self.config, &mut self.reads)?;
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
            let (clock, reason) = (&self.config.source, &self.judge.verdict().reason);
            match event {
                Event::Fault(fault) => tracing::warn!(%clock, fault = fault.kind(), "{fault}"),
                Event::Recovered => tracing::info!(%clock, "the clock has recovered: {reason}"),
            }
        }
    }
}
