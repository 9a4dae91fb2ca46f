//! Moves money between accounts at random, and audits the total as it goes.
//!
//!     cargo run --release --example bank -- CLUSTER [TRANSFERS]
//!
//! Run several at once, and kill some: the total never changes.

use std::error::Error;
use std::hash::{BuildHasher, RandomState};

use kairos_client::{Client, Value};

const ACCOUNTS: u64 = 20;
const OPENING_BALANCE: i64 = 100;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// An account that was never written has its opening balance.
fn balance(value: Option<Value>) -> Result<i64> {
    value.map_or(Ok(OPENING_BALANCE), |value| {
        Ok(str::from_utf8(&value)?.parse()?)
    })
}

fn transfer(client: &Client, from: &str, to: &str, amount: i64) -> Result<()> {
    client.transact(|tx| {
        let [source, target] = tx.get_many([from, to])?.map(balance);
        let (source, target) = (source?, target?);
        if source >= amount {
            tx.put(from, (source - amount).to_string())?;
            tx.put(to, (target + amount).to_string())?;
        }
        Ok(())
    })
}

fn audit(client: &Client, accounts: &[String]) -> Result<i64> {
    client.transact(|tx| {
        let total = tx
            .get_all(accounts)?
            .into_iter()
            .map(balance)
            .sum::<Result<i64>>()?;
        // A running transaction may see a wrong total. `transact` then retries instead of failing.
        if total != ACCOUNTS as i64 * OPENING_BALANCE {
            return Err(format!("the accounts hold {total}").into());
        }
        Ok(total)
    })
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let client = Client::connect(arguments.next().ok_or("usage: bank CLUSTER [TRANSFERS]")?)?;
    let transfers: u64 = arguments.next().map_or(Ok(10_000), |count| count.parse())?;
    let accounts: Vec<_> = (0..ACCOUNTS)
        .map(|number| format!("account:{number}"))
        .collect();
    let dice = RandomState::new();
    for round in 0..transfers {
        let roll = |die: u8, sides| dice.hash_one((round, die)) % sides;
        let from = roll(0, ACCOUNTS);
        let to = (from + 1 + roll(1, ACCOUNTS - 1)) % ACCOUNTS;
        transfer(
            &client,
            &accounts[from as usize],
            &accounts[to as usize],
            roll(2, 50) as i64,
        )?;
        if round % 100 == 0 {
            audit(&client, &accounts)?;
        }
    }
    println!(
        "{transfers} transfers; the accounts hold {}",
        audit(&client, &accounts)?
    );
    Ok(())
}
