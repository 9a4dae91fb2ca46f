//! What misses and aborts cost this client, measured for the lease policy.
//!
//! Requests overlap, and on shared memory a read ends before the clock is read again, so one miss
//! cannot be timed. It is charged one request's share of all the time spent waiting instead.

/// The sums are halved after this many runs, so that they follow the load.
const RUNS_MAX: u64 = 512;

/// Times one run of a transaction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meter {
    /// Reads and messages that were waited for.
    pub requests: u64,
    began_ns: Option<u64>,
    step_began_ns: u64,
    waited_ns: u64,
}

impl Meter {
    pub fn start_step(&mut self, now_ns: u64) {
        self.began_ns.get_or_insert(now_ns);
        self.step_began_ns = now_ns;
    }

    pub fn end_step(&mut self, now_ns: u64) {
        self.waited_ns += now_ns.saturating_sub(self.step_began_ns);
    }
}

/// Sums over recent runs that asked to commit.
#[derive(Debug, Default)]
pub(super) struct Costs {
    runs: u64,
    run_ns: u64,
    requests: u64,
    waited_ns: u64,
}

impl Costs {
    /// Counts a run whose commit step ends now.
    pub fn add(&mut self, mut run: Meter, now_ns: u64) {
        run.end_step(now_ns);
        self.runs += 1;
        self.run_ns += now_ns.saturating_sub(run.began_ns.unwrap_or(now_ns));
        self.requests += run.requests;
        self.waited_ns += run.waited_ns;
        if self.runs == RUNS_MAX {
            self.runs /= 2;
            self.run_ns /= 2;
            self.requests /= 2;
            self.waited_ns /= 2;
        }
    }

    pub fn miss_ns(&self) -> u64 {
        self.waited_ns / self.requests.max(1)
    }

    pub fn abort_ns(&self) -> u64 {
        self.run_ns / self.runs.max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_applications_own_time_makes_aborts_dearer_and_not_misses() {
        let mut costs = Costs::default();
        for (thinking_ns, abort_ns) in [(0, 200), (800, 1_000)] {
            for _ in 0..20 * RUNS_MAX {
                let mut run = Meter::default();
                run.start_step(0);
                run.end_step(100);
                run.start_step(100 + thinking_ns);
                run.requests = 5;
                costs.add(run, 200 + thinking_ns);
            }
            assert_eq!(costs.miss_ns(), 40);
            assert!(costs.abort_ns().abs_diff(abort_ns) <= 1);
        }
    }
}
