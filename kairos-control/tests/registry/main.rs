//! What both back ends promise, and the faults that each must survive.

mod etcd;
mod file;

use std::process::Child;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use kairos_cluster::Control;
use kairos_control::{Claim, Error, Registry, Result};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

/// A child that ends with the test.
struct Process(Child);

impl Process {
    fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id() as i32)
    }

    fn stop(&self) {
        kill(self.pid(), Signal::SIGSTOP).unwrap();
        waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    fn resume(&self) {
        kill(self.pid(), Signal::SIGCONT).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Repeats a call until it succeeds: on a busy machine any one may miss its deadline.
fn patiently<T, E: std::fmt::Display>(mut call: impl FnMut() -> Result<T, E>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        match call() {
            Ok(value) => return value,
            Err(error) => assert!(Instant::now() < deadline, "{error}"),
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `scenario` on fresh incarnations until no call in it times out.
fn undisturbed(
    control: &Control,
    first_incarnation: u64,
    scenario: impl Fn(&dyn Fn(u64) -> Registry) -> Result<()>,
) {
    let mut base = first_incarnation;
    patiently(|| {
        base += 2;
        scenario(&|offset| Registry::open(control, base + offset).unwrap())
    });
}

fn claims_compare_and_swap(control: &Control) {
    undisturbed(control, 1 << 32, |open| {
        let registry = open(0);
        assert_eq!(registry.epoch(0)?, 0);
        assert_eq!(
            registry.claim(0, 1, 2, "a")?,
            Claim::Won,
            "seen may be ahead of the store"
        );
        assert_eq!(
            registry.claim(0, 1, 2, "a")?,
            Claim::Lost { epoch: 2 },
            "an epoch is won once"
        );
        assert_eq!(registry.claim(0, 1, 9, "b")?, Claim::Lost { epoch: 2 });
        assert_eq!(registry.claim(0, 2, 10, "b_/..")?, Claim::Won);
        assert!(matches!(
            registry.claim(0, 10, 10, "a"),
            Err(Error::NotNewer { .. })
        ));
        assert_eq!(open(0).epoch(0)?, 10);
        assert_eq!((registry.epoch(1)?, open(1).epoch(0)?), (0, 0));
        assert_eq!(registry.claim(0, 10, u64::MAX, "a")?, Claim::Won);
        assert_eq!(registry.epoch(0)?, u64::MAX);
        Ok(())
    });
}

fn one_racer_wins_each_round(control: &Control) {
    const RACERS: u64 = 6;
    undisturbed(control, 2 << 32, |open| {
        let racers: Vec<_> = (0..RACERS).map(|_| open(0)).collect();
        // Each shard's first round also races to create its record.
        for shard in (0..8).flat_map(|shard| [shard; 3]) {
            let seen = racers[0].epoch(shard)?;
            let start = &Barrier::new(racers.len());
            let claims = thread::scope(|scope| {
                let race = |(registry, n): (_, u64)| {
                    scope.spawn(move || {
                        start.wait();
                        Registry::claim(registry, shard, seen, seen + 1 + n % 2, &format!("n{n}"))
                    })
                };
                let threads: Vec<_> = racers.iter().zip(0..).map(race).collect();
                threads
                    .into_iter()
                    .map(|thread| thread.join().unwrap())
                    .collect::<Vec<_>>()
            });
            let claims = claims.into_iter().collect::<Result<Vec<_>>>()?;
            let winner = claims
                .iter()
                .position(|claim| *claim == Claim::Won)
                .unwrap();
            let epoch = seen + 1 + winner as u64 % 2;
            let losers = claims
                .iter()
                .filter(|claim| **claim == Claim::Lost { epoch });
            assert_eq!(losers.count(), racers.len() - 1, "{claims:?}");
            assert_eq!(racers[0].epoch(shard)?, epoch);
        }
        Ok(())
    });
}

#[test]
fn without_control_there_is_no_registry() {
    assert!(Registry::open(&Control::None, 1).is_none());
}
