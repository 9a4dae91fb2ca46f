//! The thread that asks what may be slow to answer: ptp4l, which can take seconds to say nothing,
//! and the kernel about an interface, which waits while any interface is being configured.

use std::io::PipeReader;
use std::path::PathBuf;
use std::sync::mpsc::Sender;
use std::time::Duration;

use crate::nic::Nics;
use crate::sleep::{Wake, sleep};
use crate::{Config, Error, Ptp4lStatus, Source, ptp4l, sys};

const PERIOD: Duration = Duration::from_millis(250);
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// How many rounds in a row a busy ptp4l may miss.
const MISSES: u32 = 2;

pub(crate) struct News {
    /// When it was asked for, on the raw clock.
    pub raw_ns: u64,
    /// ptp4l's answer, or why none came. `None` if the error is stated.
    pub ptp4l: Option<Result<Ptp4lStatus, String>>,
    /// The PHC that the source now stands for, if it is an interface and that is known.
    pub device: Option<Result<PathBuf, Error>>,
}

pub(crate) struct Watcher {
    ptp4l: Option<ptp4l::Client>,
    interface: Option<String>,
}

impl Watcher {
    /// `None` if there is nothing to watch.
    pub fn new(config: &Config) -> Option<Self> {
        let ptp4l = (config.stated_error.is_none()).then(|| ptp4l::Client::new(config));
        let interface = match &config.source {
            Source::Interface(name) => Some(name.clone()),
            _ => None,
        };
        (ptp4l.is_some() || interface.is_some()).then_some(Self { ptp4l, interface })
    }

    pub fn run(mut self, sampler: &Sender<News>, stop: &PipeReader) {
        let mut misses_left = 0;
        loop {
            // Taken first, so that a pause in between cannot make an old answer look new.
            let raw_ns = sys::clock_ns(libc::CLOCK_MONOTONIC_RAW);
            let period = match self.ptp4l.as_mut().map(ptp4l::Client::query) {
                Some(Err(Error::Ptp4lSilent(..))) if misses_left > 0 => {
                    misses_left -= 1;
                    Duration::ZERO
                }
                answer => {
                    let (period, device);
                    (misses_left, period, device) = match &answer {
                        None => (0, PERIOD, self.device(None)),
                        Some(Ok(status)) => (MISSES, PERIOD, self.device(Some(status))),
                        // A virtual clock is kept while ptp4l restarts.
                        Some(Err(_)) => (0, RETRY_PERIOD, None),
                    };
                    let ptp4l = answer.map(|answer| answer.map_err(|e| e.to_string()));
                    let news = News {
                        raw_ns,
                        ptp4l,
                        device,
                    };
                    if sampler.send(news).is_err() {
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

    fn device(&self, status: Option<&Ptp4lStatus>) -> Option<Result<PathBuf, Error>> {
        let (nics, interface) = (Nics::default(), self.interface.as_ref()?);
        match status {
            Some(status) => nics.clock(interface, status.phc.as_deref()).map(Ok),
            None => Some(nics.steerable_phc(interface)),
        }
    }
}
