//! `kairos dump`, run as a process of its own beside writers.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use serde::Deserialize;

use super::accounts::{Accounts, Transfers, balance, check_total};
use super::window::{Log, Window, beside, per_second};
use super::{DumpFigures, DumpPlan, Outcome, Pattern};
use crate::lanes::SLEEP_MAX;
use crate::stopwatch::{Stopwatch, nanos};
use crate::{Error, Result, Stop, Testbed, host};

const TRANSFERS_PER_S: u32 = 100;
const WARMUP_MAX: Duration = Duration::from_secs(5);
/// Dumps are checked only once the writers have stopped. No more begin when they fill this much.
const KEPT_MAX_BYTES: u64 = 1 << 30;
/// A process's memory can be read only while it lives. The gaps double from this, up to the next.
const SAMPLE_GAP_MIN: Duration = Duration::from_millis(1);
const SAMPLE_GAP_MAX: Duration = Duration::from_millis(8);

/// The dumps of one run.
struct Dumps<'a> {
    testbed: &'a Testbed,
    program: &'a Path,
    folder: &'a Path,
    log: Log,
    files: Vec<PathBuf>,
    peak_resident_bytes: Option<u64>,
}

pub(super) fn run(testbed: &Testbed, plan: &DumpPlan, duration: Duration) -> Result<Outcome> {
    let folder =
        tempfile::tempdir().map_err(|cause| Error::Os("make a folder for dumps", cause))?;
    let (accounts, stop) = (plan.accounts(), &testbed.stop);
    accounts.load(testbed)?;
    let rate = (!plan.full_load).then_some(TRANSFERS_PER_S);
    let transfers = Transfers::connect(testbed, &accounts, rate)?;
    let mut dumps = Dumps {
        testbed,
        program: &plan.program,
        folder: folder.path(),
        log: Log::default(),
        files: Vec::new(),
        peak_resident_bytes: None,
    };

    let writing = Window::open(Duration::ZERO, stop);
    let hold = writing.hold();
    let measure = || {
        let _hold = hold;
        wait(WARMUP_MAX.min(duration / 5), stop)?;
        // Measuring on both sides cancels a drift in the host's speed.
        let before = rate_during(&transfers, || wait(duration, stop))?;
        let during = rate_during(&transfers, || dumps.repeat(duration))?;
        let after = rate_during(&transfers, || wait(duration, stop))?;
        Ok::<_, Error>((before.midpoint(after), during))
    };
    let (writers, rates) = beside(|| transfers.run(&writing), measure);
    let (writers, (writes_per_s_without, writes_per_s_during)) = (writers?, rates?);

    let check = dumps.files.iter().try_for_each(|path| {
        let file = File::open(path).map_err(unreadable)?;
        check_dump(BufReader::with_capacity(1 << 20, file), &accounts, stop)
    });
    Ok(Outcome {
        writers: Some(writers.party()),
        dump: Some(DumpFigures {
            keys: plan.keys,
            value_bytes: plan.value_bytes,
            full_load: plan.full_load,
            writes_per_s_without,
            writes_per_s_during,
            peak_resident_bytes: dumps.peak_resident_bytes,
        }),
        ..Outcome::new(Pattern::Dump, dumps.log.party(), check)
    })
}

fn wait(duration: Duration, stop: &Stop) -> Result<()> {
    let watch = Stopwatch::start();
    while let Some(left_ns) = nanos(duration).checked_sub(watch.elapsed_ns()) {
        stop.check()?;
        thread::sleep(SLEEP_MAX.min(Duration::from_nanos(left_ns)));
    }
    Ok(())
}

/// The writers' commits a second while `work` runs.
fn rate_during(transfers: &Transfers, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (watch, before) = (Stopwatch::start(), transfers.committed());
    work()?;
    let committed = transfers.committed() - before;
    Ok(per_second(committed, watch.elapsed_ns()))
}

impl Dumps<'_> {
    /// Runs one dump after another, and at least one.
    fn repeat(&mut self, duration: Duration) -> Result<()> {
        let (window, mut kept_bytes) = (Window::open(duration, &self.testbed.stop), 0);
        loop {
            let path = self.folder.join(format!("{}.jsonl", self.files.len()));
            let (began, result) = (window.begin(), self.dump(&path));
            if self.log.record(began, result) {
                kept_bytes += path.metadata().map_or(0, |file| file.len());
                self.files.push(path);
            }
            if window.is_closed() || kept_bytes >= KEPT_MAX_BYTES {
                return window.stop.check();
            }
        }
    }

    fn dump(&mut self, path: &Path) -> Result<()> {
        let os = |cause| Error::Os("run `kairos dump`", cause);
        let mut command = Command::new(self.program);
        command.args(["dump", "--log", "error", "--out"]).arg(path);
        command.arg("--cluster").arg(self.testbed.target());
        command.stdin(Stdio::null()).stdout(Stdio::null());
        let mut child = command.stderr(Stdio::piped()).spawn().map_err(os)?;
        let stderr = child.stderr.take().expect("it is piped");
        // The pipe closes as the process ends, so its time does not depend on the sampling.
        let (sender, ended) = mpsc::channel();
        thread::spawn(move || sender.send(io::read_to_string(stderr).unwrap_or_default()));
        let mut gap = SAMPLE_GAP_MIN;
        let said = loop {
            match ended.recv_timeout(gap) {
                Err(RecvTimeoutError::Timeout) => gap = SAMPLE_GAP_MAX.min(2 * gap),
                said => break said.unwrap_or_default(),
            }
            let peak = host::peak_resident_bytes(child.id());
            self.peak_resident_bytes = self.peak_resident_bytes.max(peak);
            if self.testbed.stop.check().is_err() {
                // It may have ended by itself.
                let _ = child.kill();
            }
        };
        let status = child.wait().map_err(os)?;
        match said.trim().trim_start_matches("error: ") {
            _ if status.success() => Ok(()),
            "" => Err(Error::Failed(format!("`kairos dump` ended with {status}"))),
            said => Err(Error::Failed(said.into())),
        }
    }
}

/// A line of a dump. Accounts are text, so they never have the fields for base64.
#[derive(Deserialize)]
struct Record<'a> {
    #[serde(borrow, default)]
    key: Cow<'a, str>,
    #[serde(borrow, default)]
    value: Cow<'a, str>,
}

fn unreadable(cause: impl std::fmt::Display) -> String {
    format!("cannot read a dump: {cause}")
}

/// Checks that a dump has every account once, as of one instant. It keeps one bit for each.
fn check_dump(mut dump: impl BufRead, accounts: &Accounts, stop: &Stop) -> Result<(), String> {
    let mut seen = vec![0u64; accounts.count.div_ceil(64) as usize];
    let (mut line, mut missing, mut total) = (String::new(), accounts.count, 0i64);
    while dump.read_line(&mut line).map_err(unreadable)? > 0 {
        stop.check().map_err(unreadable)?;
        let Record { key, value } = serde_json::from_str(&line).map_err(unreadable)?;
        if let Some(number) = accounts.number_of(&key) {
            let (word, bit) = (&mut seen[(number / 64) as usize], 1 << (number % 64));
            if *word & bit != 0 {
                return Err(format!("a dump has {key} twice"));
            }
            *word |= bit;
            missing -= 1;
            total = total.wrapping_add(balance(Some(value.as_bytes())).map_err(unreadable)?);
        }
        line.clear();
    }
    match missing {
        0 => check_total("a dump", total),
        _ => Err(format!("a dump lacks {missing} of {} keys", accounts.count)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dump_must_have_each_account_once_and_at_one_instant() {
        let accounts = Accounts::new(Pattern::Dump, 3, 20);
        let check = |balances: &[(u64, i64)]| {
            let mut dump = String::from("{\"key_base64\":\"/w==\",\"value\":\"other\"}\n");
            for &(number, balance) in balances {
                let value = String::from_utf8(accounts.value(balance)).unwrap();
                let record = serde_json::json!({ "key": accounts.key(number), "value": value });
                dump += &format!("{record}\n");
            }
            check_dump(dump.as_bytes(), &accounts, &Stop::default())
        };
        assert_eq!(check(&[(2, -5), (0, 5), (1, 0), (3, 9)]), Ok(()));
        for (balances, fault) in [
            (&[(0, 5), (1, 0), (2, 0)][..], "add up to 5"),
            (&[(0, 5), (2, -5)], "lacks 1 of 3"),
            (&[(0, 0), (1, 0), (1, 0)], "twice"),
        ] {
            assert!(check(balances).unwrap_err().contains(fault), "{fault}");
        }
    }
}
