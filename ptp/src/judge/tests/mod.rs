//! The judge against a simulated host.

mod motion;
mod sync;

use super::*;
use crate::sample::MILLISECOND;
use crate::{PortState, Reading, Source, Timestamping};

const START_NS: i64 = 1_800_000_000 * SECOND as i64;
const TICK_NS: u64 = 50 * MILLISECOND;
const PHC: &str = "/dev/ptp1";

/// A host whose true time is `START_NS + raw_ns`, with a ptp4l that measures without noise.
struct Host {
    raw_ns: u64,
    /// How far the source is from the true time.
    ahead_ns: i64,
    rate: f64,
    uncertainty_ns: u64,
    /// For the system clock, the sum of its steps.
    stepped_ns: i64,
    ptp4l: Result<Ptp4lStatus, String>,
    master_alive: bool,
    judge: Judge,
    events: Vec<Event>,
    settled_generation: u32,
}

fn locked(timestamping: Timestamping) -> Ptp4lStatus {
    Ptp4lStatus {
        socket: "/var/run/ptp4l".into(),
        port_state: PortState::Slave,
        interface: Some("eth0".into()),
        timestamping: Some(timestamping),
        phc: Some(PHC.into()),
        source: Some(Source::Interface("eth0".into())),
        offset_ns: -300,
        path_delay_ns: 700,
        steps_removed: 1,
        ingress_ns: 0,
        log_sync_interval: -3,
        grandmaster: ClockIdentity(1),
        is_grandmaster: false,
        traceable_within_ns: None,
        ptp_timescale: timestamping == Timestamping::Hardware,
    }
}

impl Host {
    fn new(device: Option<&str>, stated_ns: Option<u64>, mode: Option<Timestamping>) -> Self {
        let host_offset = device.map_or(HostOffset::AheadOfMonotonic(START_NS), |_| {
            HostOffset::AheadOfSystem(0)
        });
        let config = Config {
            stated_error: stated_ns.map(Duration::from_nanos),
            ..Config::default()
        };
        let first = Sample {
            raw_ns: 100 * SECOND,
            time_ns: START_NS as u64 + 100 * SECOND,
            uncertainty_ns: 500,
            host_offset,
        };
        Self {
            raw_ns: first.raw_ns,
            ahead_ns: 0,
            rate: 0.0,
            uncertainty_ns: first.uncertainty_ns,
            stepped_ns: 0,
            ptp4l: mode.map(locked).ok_or("no ptp4l".into()),
            master_alive: true,
            judge: Judge::new(first, device.map(Into::into), &config),
            events: Vec::new(),
            settled_generation: 0,
        }
    }

    fn settled(device: Option<&str>, stated_ns: Option<u64>, mode: Option<Timestamping>) -> Self {
        let mut host = Self::new(device, stated_ns, mode);
        host.run(3.0);
        assert!(host.now().trusted, "{}", host.reason());
        // Only finding a grandmaster has changed the generation.
        host.settled_generation = host.judge.verdict().reference.grandmaster.is_some().into();
        assert_eq!(
            (host.now().generation, host.log().len()),
            (host.settled_generation, 0)
        );
        host
    }

    fn stated_phc() -> Self {
        Self::settled(Some(PHC), Some(1000), None)
    }

    fn time_ns(&self) -> u64 {
        (START_NS + self.raw_ns as i64 + self.ahead_ns) as u64
    }

    fn tick(&mut self, elapsed_ns: u64) {
        self.raw_ns += elapsed_ns;
        self.ahead_ns += (self.rate * elapsed_ns as f64) as i64;
        let time_ns = self.time_ns();
        let is_phc = self.judge.device.is_some();
        if let (Ok(status), true) = (&mut self.ptp4l, self.master_alive) {
            let steers_source = !is_phc || status.ptp_timescale;
            status.ingress_ns = time_ns as i64 - if steers_source { 0 } else { self.ahead_ns };
        }
        let host_offset = match is_phc {
            true => HostOffset::AheadOfSystem(self.ahead_ns),
            false => HostOffset::AheadOfMonotonic(START_NS + self.stepped_ns),
        };
        // The worst that the uncertainty allows, to alternate sides.
        let side = if (self.raw_ns / TICK_NS).is_multiple_of(2) {
            1
        } else {
            -1
        };
        let raw_ns = self
            .raw_ns
            .wrapping_add_signed(side * self.uncertainty_ns as i64);
        self.judge.handle_ptp4l(self.raw_ns, self.ptp4l.clone());
        self.judge.handle_sample(Sample {
            raw_ns,
            time_ns,
            uncertainty_ns: self.uncertainty_ns,
            host_offset,
        });
        self.events.extend(self.judge.poll_events());
    }

    fn run(&mut self, seconds: f64) {
        (0..(seconds * 20.0).round() as u32).for_each(|_| self.tick(TICK_NS));
    }

    fn after(&self, wait_ns: u64) -> Reading {
        let base_ns = match self.judge.device {
            Some(_) => self.raw_ns,
            None => (self.time_ns() as i64 - START_NS - self.stepped_ns) as u64,
        };
        self.judge.verdict().line.at(base_ns + wait_ns)
    }

    fn now(&self) -> Reading {
        self.after(0)
    }

    fn reason(&self) -> &str {
        &self.judge.verdict().reason
    }

    fn status(&mut self) -> &mut Ptp4lStatus {
        self.ptp4l.as_mut().unwrap()
    }

    fn log(&self) -> Vec<String> {
        let text = |event: &Event| match event {
            Event::Fault(fault) => fault.to_string(),
            Event::Recovered => "recovered".into(),
        };
        self.events.iter().map(text).collect()
    }

    #[track_caller]
    fn assert_distrusted(&self) {
        let now = self.now();
        assert_eq!(
            (now.trusted, now.error_ns),
            (false, None),
            "{}",
            self.reason()
        );
        assert_ne!(now.generation, self.settled_generation);
        assert_eq!(self.judge.verdict().reference, Reference::default());
    }

    #[track_caller]
    fn assert_follows_within(&self, error_ns: u64) {
        assert!(self.now().time_ns.abs_diff(self.time_ns()) <= error_ns);
    }

    #[track_caller]
    fn assert_recovers_from(&mut self, cause: &str) {
        self.run(9.0);
        let log = self.log();
        assert!(
            log.len() == 2 && log[0].contains(cause) && log[1] == "recovered",
            "{log:?}"
        );
        assert!(self.now().trusted && self.now().error_ns.is_some());
    }
}
