//! The patterns in which everybody wants one key.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use kairos_client::{Client, Value};

use super::window::{Log, Window, beside, on_threads};
use super::{Outcome, Pattern};
use crate::lanes::{self, Lane};
use crate::{Error, Result, Testbed};

const COUNTER_CLIENTS: usize = 8;
const WRITERS_BESIDE_GET: usize = 2;
const BLIND_WRITES_IN_FLIGHT: usize = 8;

/// Connects `count` clients, and sets the pattern's key, which it returns, to zero.
fn prepare(testbed: &Testbed, pattern: Pattern, count: usize) -> Result<(Vec<Client>, String)> {
    let connect = |_| testbed.connect(Client::builder());
    let clients: Vec<_> = (0..count).map(connect).collect::<Result<_>>()?;
    let key = pattern.prefix() + "key";
    clients[0].put(&key, "0")?;
    Ok((clients, key))
}

fn number(value: Option<Value>) -> Result<u64> {
    (value.and_then(|value| str::from_utf8(&value).ok()?.parse().ok()))
        .ok_or_else(|| Error::Failed("the key is absent, or holds no number".into()))
}

fn final_number(client: &Client, key: &str) -> Result<u64, String> {
    let read = client.get(key).map_err(Error::from).and_then(number);
    read.map_err(|error| format!("cannot read the final value: {error}"))
}

pub(super) fn counter(testbed: &Testbed, duration: Duration) -> Result<Outcome> {
    let (clients, key) = prepare(testbed, Pattern::Counter, COUNTER_CLIENTS)?;
    let raise = |client: &Client| {
        client.transact(|tx| {
            let raised = number(tx.get(&key)?)? + 1;
            Ok(tx.put(&key, raised.to_string())?)
        })
    };
    let window = Window::open(duration, &testbed.stop);
    let logs = on_threads(clients.len(), |at| window.repeat(|| raise(&clients[at])));
    let fewest = logs.iter().map(Log::successes).min().unwrap_or(0);
    let log = Log::merged(logs);
    let (successes, unknown) = (log.successes(), log.unknown);
    let check = final_number(&clients[0], &key)
        .and_then(|counter| check_counter(counter, successes, unknown));
    Ok(Outcome {
        slowest_share: Some((fewest * clients.len() as u64) as f64 / successes.max(1) as f64),
        ..Outcome::new(Pattern::Counter, log.party(), check)
    })
}

fn check_counter(counter: u64, successes: u64, unknown: u64) -> Result<(), String> {
    match (successes..=successes + unknown).contains(&counter) {
        true => Ok(()),
        false => Err(format!(
            "the counter is {counter} after {successes} successes and {unknown} unknown outcomes"
        )),
    }
}

/// Blind writes by `N` writers, one at a time each. A writer's numbers rise, and leave its index
/// as their remainder by `N`, so a value tells who wrote it and when.
struct Writes<const N: usize> {
    sent: [AtomicU64; N],
    acknowledged: [AtomicU64; N],
}

impl<const N: usize> Writes<N> {
    fn new() -> Self {
        Self {
            sent: std::array::from_fn(|writer| (writer as u64).into()),
            acknowledged: std::array::from_fn(|_| 0.into()),
        }
    }

    fn writer_of(number: u64) -> usize {
        (number % N as u64) as usize
    }

    fn next(&self, writer: usize) -> u64 {
        self.sent[writer].fetch_add(N as u64, Ordering::SeqCst) + N as u64
    }

    fn acknowledge(&self, number: u64) {
        self.acknowledged[Self::writer_of(number)].store(number, Ordering::SeqCst);
    }

    fn acknowledged(&self) -> [u64; N] {
        (self.acknowledged.each_ref()).map(|number| number.load(Ordering::SeqCst))
    }

    /// Checks a number that was read, given what had been acknowledged before the read began.
    fn check_read(&self, number: u64, acknowledged: [u64; N]) -> Result<(), String> {
        let writer = Self::writer_of(number);
        let newer = match number {
            // Every write replaces the first value.
            0 => acknowledged.into_iter().max().unwrap_or(0),
            _ => acknowledged[writer],
        };
        if number > self.sent[writer].load(Ordering::SeqCst) {
            Err(format!("a get saw {number}, which nobody wrote"))
        } else if number < newer {
            Err(format!("a get saw {number} after {newer} had replaced it"))
        } else {
            Ok(())
        }
    }
}

/// What one reader has seen of [`Writes`].
struct Seen<const N: usize> {
    last: u64,
    newest: [u64; N],
}

impl<const N: usize> Seen<N> {
    fn new() -> Self {
        Self {
            last: 0,
            newest: [0; N],
        }
    }

    /// No number is written twice, so one that has given way to another never returns.
    fn add(&mut self, number: u64) -> Result<(), String> {
        let last = std::mem::replace(&mut self.last, number);
        let newest = std::mem::replace(&mut self.newest[Writes::<N>::writer_of(number)], number);
        match number == last || number > newest {
            true => Ok(()),
            false => Err(format!("a get went back to {number} from {last}")),
        }
    }
}

pub(super) fn get(testbed: &Testbed, duration: Duration) -> Result<Outcome> {
    let (writers, key) = prepare(testbed, Pattern::HotGet, WRITERS_BESIDE_GET)?;
    let reader = testbed.connect(Client::builder())?;
    // Only strict serializability orders a get after another client's write.
    let is_strict = (writers.iter().chain([&reader])).all(|client| client.info().strict);
    let writes = Writes::<WRITERS_BESIDE_GET>::new();
    let (mut seen, mut check) = (Seen::<WRITERS_BESIDE_GET>::new(), Ok(()));
    let write = |writer: usize| {
        let number = writes.next(writer);
        writers[writer].put(&key, number.to_string())?;
        writes.acknowledge(number);
        Ok(())
    };
    let read = || {
        let acknowledged = match is_strict {
            true => writes.acknowledged(),
            false => [0; WRITERS_BESIDE_GET],
        };
        let number = number(reader.get(&key)?)?;
        if check.is_ok() {
            check = seen
                .add(number)
                .and(writes.check_read(number, acknowledged));
        }
        Ok(())
    };
    let window = Window::open(duration, &testbed.stop);
    let (logs, log) = beside(
        || on_threads(writers.len(), |writer| window.repeat(|| write(writer))),
        || window.repeat(read),
    );
    Ok(Outcome {
        writers: Some(Log::merged(logs).party()),
        ..Outcome::new(Pattern::HotGet, log.party(), check)
    })
}

pub(super) fn blind_writes(testbed: &Testbed, duration: Duration) -> Result<Outcome> {
    let (clients, key) = prepare(testbed, Pattern::BlindWrites, 1)?;
    let (client, writes) = (&clients[0], Writes::<BLIND_WRITES_IN_FLIGHT>::new());
    let (window, log) = (
        Window::open(duration, &testbed.stop),
        RefCell::new(Log::default()),
    );
    lanes::run(BLIND_WRITES_IN_FLIGHT, window.stop, async |lane: Lane| {
        loop {
            let (number, began) = (writes.next(lane.index()), window.begin());
            let write = client.transact_async(async |tx| Ok(tx.put(&key, number.to_string())?));
            let result = write.await;
            if log.borrow_mut().record(began, result) {
                writes.acknowledge(number);
            }
            if window.is_closed() {
                return Ok(());
            }
        }
    })?;
    let check = final_number(client, &key)
        .and_then(|number| writes.check_read(number, writes.acknowledged()));
    Ok(Outcome::new(
        Pattern::BlindWrites,
        log.take().party(),
        check,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_may_pass_its_successes_only_by_unknown_outcomes() {
        let passes = [9, 10, 11, 12].map(|counter| check_counter(counter, 10, 1).is_ok());
        assert_eq!(passes, [false, true, true, false]);
    }

    #[test]
    fn a_read_of_a_replaced_or_unwritten_number_is_caught() {
        let writes = Writes::<2>::new();
        assert_eq!([1, 1, 1].map(|writer| writes.next(writer)), [3, 5, 7]);
        writes.acknowledge(5);
        let passes = |number| writes.check_read(number, writes.acknowledged()).is_ok();
        assert_eq!([5, 7].map(passes), [true; 2]);
        assert_eq!([0, 2, 3, 9].map(passes), [false; 4]);
    }

    #[test]
    fn a_get_that_goes_back_is_caught() {
        let passes = |numbers: &[u64]| {
            let mut seen = Seen::<2>::new();
            numbers.iter().all(|&number| seen.add(number).is_ok())
        };
        assert!(passes(&[0, 0, 7, 7, 2, 9, 4]));
        assert!(!passes(&[7, 5]) && !passes(&[7, 2, 7]) && !passes(&[3, 0]));
    }
}
