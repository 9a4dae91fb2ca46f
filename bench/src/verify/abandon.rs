//! Killing a client in the middle of a commit, and timing how long its keys stay blocked.

use std::convert::Infallible;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use kairos_client::Client;
use rand::Rng;

use super::keys::Keys;
use super::plan::STALL_TIMEOUT;
use crate::{Error, Testbed};

/// Writes one number to a key on every shard, again and again, and so is nearly always in a
/// commit. It prints a line after the first, and ends by itself if nobody kills it.
pub fn write_until_killed(testbed: &Testbed, run: u64) -> crate::Result<Infallible> {
    let keys = Keys::new(run, testbed)?;
    let client = testbed.connect(Client::builder().timeout(STALL_TIMEOUT))?;
    let (start, mut number) = (Instant::now(), 0u64);
    while start.elapsed() < STALL_TIMEOUT {
        let value = number.to_le_bytes();
        client.transact(|tx| (keys.probes.iter()).try_for_each(|key| tx.put(key, value)))?;
        if number == 0 && io::stdout().write_all(b"\n").is_err() {
            break;
        }
        number += 1;
    }
    Err(Error::Failed("the writer was never killed".into()))
}

/// The time from the kill to the next commit on the writer's keys, if the writer left any blocked.
pub(super) fn kill_writer(
    mut writer: Command,
    keys: &Keys,
    client: &Client,
) -> Result<Option<Duration>, String> {
    // Ctrl-C must not end it, which would pass for a failure.
    writer.process_group(0);
    let child = writer.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
    let mut child = child.map_err(|cause| format!("cannot start a client: {cause}"))?;
    let writing = (child.stdout.as_mut()).is_some_and(|out| out.read_exact(&mut [0]).is_ok());
    thread::sleep(Duration::from_micros(
        rand::rng().random_range(1_000..5_000),
    ));
    let killed = Instant::now();
    let _ = child.kill();
    let _ = child.wait();
    if !writing {
        return Err("the client that was to be killed ended first; its log has the cause".into());
    }
    let setbacks = || client.stats().conflicts + client.stats().retries;
    let before = setbacks();
    let found = client.transact(|tx| {
        let found = tx.get_all(&keys.probes)?;
        keys.probes.iter().try_for_each(|key| tx.put(key, ""))?;
        Ok::<_, kairos_client::Error>(found)
    });
    let blocked = killed.elapsed();
    match found {
        Ok(found) if found.iter().all(|one| one.is_some() && *one == found[0]) => {
            Ok((setbacks() > before).then_some(blocked))
        }
        Ok(found) => Err(format!("a dead client's commit is half applied: {found:?}")),
        Err(error) => Err(format!("a dead client's keys stay blocked: {error}")),
    }
}
