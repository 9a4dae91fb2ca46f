//! Keys whose values add up to zero at every instant, and the writers that move amounts among them.
//! A view that mixes two instants almost surely has another sum.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};

use kairos_client::{Client, Value};

use super::Pattern;
use super::window::{Log, Window};
use crate::arrivals::Arrivals;
use crate::lanes::{self, Lane};
use crate::open_loop::OpenLoop;
use crate::workload::Workload;
use crate::{Error, Result, Testbed};

/// A value starts with a signed decimal number of this length. The rest is padding.
pub(super) const BALANCE_BYTES: usize = 16;
const KEY_DIGITS: usize = 12;
const AMOUNT_MAX: i64 = 1_000_000;
const PACED_IN_FLIGHT: usize = 16;
const FULL_LOAD_IN_FLIGHT: usize = 64;

pub(super) struct Accounts {
    prefix: String,
    pub count: u64,
    value_bytes: usize,
}

/// One client that makes transfers between accounts drawn uniformly.
pub(super) struct Transfers<'a> {
    accounts: &'a Accounts,
    client: Client,
    /// Poisson arrivals a second. Without it, each end starts another.
    rate: Option<u32>,
    committed: AtomicU64,
}

impl Accounts {
    pub fn new(pattern: Pattern, count: u64, value_bytes: usize) -> Self {
        Self {
            prefix: pattern.prefix(),
            count,
            value_bytes,
        }
    }

    pub fn sizes(&self) -> Workload {
        Workload {
            keys: self.count,
            key_bytes: self.prefix.len() + KEY_DIGITS,
            value_bytes: self.value_bytes,
            txn_keys: 1,
            ..Workload::default()
        }
    }

    pub fn key(&self, number: u64) -> String {
        format!("{}{number:0KEY_DIGITS$}", self.prefix)
    }

    /// Which account a key is, if any. An earlier run may have left more of them.
    pub fn number_of(&self, key: &str) -> Option<u64> {
        let digits = key.strip_prefix(&self.prefix)?;
        let number = digits.parse().ok().filter(|_| digits.len() == KEY_DIGITS)?;
        (number < self.count).then_some(number)
    }

    pub fn value(&self, balance: i64) -> Vec<u8> {
        let mut value = format!("{balance:+0BALANCE_BYTES$}").into_bytes();
        value.resize(self.value_bytes, b'.');
        value
    }

    /// Sets every balance to zero.
    pub fn load(&self, testbed: &Testbed) -> Result<()> {
        let keys = (0..self.count).map(|number| self.key(number));
        testbed.load_keys(&self.sizes(), keys, &self.value(0))
    }
}

pub(super) fn balance(value: Option<&[u8]>) -> Result<i64> {
    let parse = |value: &[u8]| {
        str::from_utf8(value.get(..BALANCE_BYTES)?)
            .ok()?
            .parse()
            .ok()
    };
    (value.and_then(parse))
        .ok_or_else(|| Error::Failed("an account is absent, or holds no balance".into()))
}

pub(super) fn total(values: &[Option<Value>]) -> Result<i64> {
    values.iter().map(|value| balance(value.as_deref())).sum()
}

/// Checks the total of all accounts, as `who` saw it.
pub(super) fn check_total(who: &str, total: i64) -> Result<(), String> {
    match total {
        0 => Ok(()),
        _ => Err(format!(
            "{who} is not of one instant: its balances add up to {total}, and not to 0"
        )),
    }
}

impl<'a> Transfers<'a> {
    pub fn connect(testbed: &Testbed, accounts: &'a Accounts, rate: Option<u32>) -> Result<Self> {
        Ok(Self {
            accounts,
            client: testbed.connect(Client::builder())?,
            rate,
            committed: 0.into(),
        })
    }

    /// How many have committed so far.
    pub fn committed(&self) -> u64 {
        self.committed.load(Ordering::Relaxed)
    }

    /// Runs until the window closes. A time runs from the call, and not from the arrival: a disk
    /// that cannot keep up shows in the rate, and is not taken for starvation.
    pub fn run(&self, window: &Window) -> Result<Log> {
        let open_loop = self.rate.map(|rate| {
            let arrivals = Arrivals::new(1, rate.into(), u64::MAX);
            OpenLoop::new(arrivals, window.watch, PACED_IN_FLIGHT, false)
        });
        let log = RefCell::new(Log::default());
        let lane = async |lane: Lane| {
            let mut rng = fastrand::Rng::with_seed(lane.index() as u64);
            loop {
                if let Some(open_loop) = &open_loop {
                    open_loop.next_start(&lane).await;
                }
                let began = window.begin();
                let result = self.transfer(&mut rng).await;
                if log.borrow_mut().record(began, result) {
                    self.committed.fetch_add(1, Ordering::Relaxed);
                }
                if window.is_closed() {
                    return Ok(());
                }
            }
        };
        match &open_loop {
            Some(open_loop) => lanes::run_paced(PACED_IN_FLIGHT, window.stop, open_loop, lane)?,
            None => lanes::run(FULL_LOAD_IN_FLIGHT, window.stop, lane)?,
        }
        Ok(log.take())
    }

    async fn transfer(&self, rng: &mut fastrand::Rng) -> Result<()> {
        let (accounts, count) = (self.accounts, self.accounts.count);
        let (from, amount) = (rng.u64(..count), rng.i64(1..=AMOUNT_MAX));
        let to = (from + rng.u64(1..count)) % count;
        let [from, to] = [from, to].map(|number| accounts.key(number));
        let transaction = self.client.transact_async(async |tx| {
            let [debited, credited] = tx.get_many([&from, &to]).await?;
            tx.put(&from, accounts.value(balance(debited.as_deref())? - amount))?;
            tx.put(&to, accounts.value(balance(credited.as_deref())? + amount))?;
            Ok(())
        });
        transaction.await
    }
}
