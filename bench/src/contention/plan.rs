//! Which patterns to run, and their settings.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Serialize, Serializer};

use super::accounts::{Accounts, BALANCE_BYTES};
use crate::workload::Workload;
use crate::{Error, Result};

/// A way of using the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Read 100 keys and think for 10 ms, beside 5,000 transfers a second among them.
    LongRead,
    /// The same, and write the total.
    LongWrite,
    /// Eight clients raise one counter.
    Counter,
    /// Get a key that others write as fast as they can.
    HotGet,
    /// One client keeps eight blind writes of one key in flight.
    BlindWrites,
    /// Dump the cluster beside transfers.
    Dump,
}

impl Pattern {
    /// Every pattern, in the usual order.
    pub const ALL: [Self; 6] = [
        Self::LongRead,
        Self::LongWrite,
        Self::Counter,
        Self::HotGet,
        Self::BlindWrites,
        Self::Dump,
    ];

    /// Its name in flags and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::LongRead => "long-read",
            Self::LongWrite => "long-write",
            Self::Counter => "counter",
            Self::HotGet => "hot-get",
            Self::BlindWrites => "blind-writes",
            Self::Dump => "dump",
        }
    }

    /// What all its keys start with.
    pub(super) fn prefix(self) -> String {
        format!("contention/{}/", self.name())
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|pattern| pattern.name() == name);
        found.ok_or_else(|| Error::Settings(format!("no pattern is called {name:?}")))
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// The settings of a run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// What to run, in order.
    pub patterns: Vec<Pattern>,
    /// The least time for which each runs.
    pub duration: Duration,
    /// Whether a long transaction reads its keys by one `get_all`, as opposed to a `get` each.
    pub get_all: bool,
    /// The settings of [`Pattern::Dump`].
    pub dump: DumpPlan,
}

/// The settings of [`Pattern::Dump`].
#[derive(Clone, Debug)]
pub struct DumpPlan {
    /// The `kairos` program, whose `dump` is run.
    pub program: PathBuf,
    /// Keys to load.
    pub keys: u64,
    /// The length of their values.
    pub value_bytes: usize,
    /// Whether the writers go as fast as they can, as opposed to 100 transfers a second.
    pub full_load: bool,
}

impl DumpPlan {
    pub(super) fn accounts(&self) -> Accounts {
        Accounts::new(Pattern::Dump, self.keys, self.value_bytes)
    }
}

impl Plan {
    /// Refuses what cannot be run.
    pub fn check(&self) -> Result<()> {
        let fault = if self.dump.keys < 2 {
            "a transfer needs two keys; raise --dump-keys".into()
        } else if self.dump.value_bytes < BALANCE_BYTES {
            format!("a balance takes {BALANCE_BYTES} bytes; raise --value-size")
        } else {
            return self.dump.accounts().sizes().check();
        };
        Err(Error::Settings(fault))
    }

    /// The sizes for which a new cluster needs room. Only the dump has enough keys to matter.
    pub fn sizes(&self) -> Workload {
        let mut sizes = self.dump.accounts().sizes();
        if !self.patterns.contains(&Pattern::Dump) {
            sizes.keys = 1;
        }
        sizes
    }
}
