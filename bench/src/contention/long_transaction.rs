//! A transaction that reads many keys and thinks, while small ones keep writing those keys.

use std::thread;
use std::time::Duration;

use kairos_client::Client;

use super::accounts::{Accounts, BALANCE_BYTES, Transfers, balance, check_total, total};
use super::window::{Window, beside};
use super::{Outcome, Pattern, Plan};
use crate::{Error, Result, Testbed};

const KEYS: u64 = 100;
const THINKING: Duration = Duration::from_millis(10);
const TRANSFERS_PER_S: u32 = 5_000;

/// Runs [`Pattern::LongRead`] or [`Pattern::LongWrite`].
pub(super) fn run(testbed: &Testbed, plan: &Plan, pattern: Pattern) -> Result<Outcome> {
    let total_key = (pattern == Pattern::LongWrite).then(|| pattern.prefix() + "total");
    let total_key = total_key.as_deref();
    let accounts = Accounts::new(pattern, KEYS, BALANCE_BYTES);
    accounts.load(testbed)?;
    let keys = Vec::from_iter((0..KEYS).map(|number| accounts.key(number)));
    let transfers = Transfers::connect(testbed, &accounts, Some(TRANSFERS_PER_S))?;
    let client = testbed.connect(Client::builder())?;
    total_key.map_or(Ok(()), |key| client.delete(key))?;

    let (window, mut check) = (Window::open(plan.duration, &testbed.stop), Ok(()));
    let add_up = || {
        let seen = client.transact(|tx| {
            let values = match plan.get_all {
                true => tx.get_all(&keys)?,
                false => keys
                    .iter()
                    .map(|key| tx.get(key))
                    .collect::<Result<_, _>>()?,
            };
            let seen = total(&values)?;
            thread::sleep(THINKING);
            total_key.map_or(Ok(()), |key| tx.put(key, accounts.value(seen)))?;
            Ok::<_, Error>(seen)
        })?;
        if check.is_ok() {
            check = check_total("a committed transaction's view", seen);
        }
        Ok(())
    };
    let (writers, log) = beside(|| transfers.run(&window), || window.repeat(add_up));
    let writers = writers?;

    let check_end = |who, total: Result<i64>| match total {
        Ok(total) => check_total(who, total),
        Err(error) => Err(format!("cannot read {who}: {error}")),
    };
    let at_end = client.transact(|tx| total(&tx.get_all(&keys)?));
    check = check.and(check_end("the final state", at_end));
    if let Some(key) = total_key.filter(|_| log.successes() > 0) {
        let written = client.transact(|tx| balance(tx.get(key)?.as_deref()));
        check = check.and(check_end("the written total", written));
    }
    Ok(Outcome {
        writers: Some(writers.party()),
        ..Outcome::new(pattern, log.party(), check)
    })
}
