//! Drawing transactions, without allocating.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::settings::{Mix, Workload, renumber};
use super::zipf::Zipf;
use crate::Result;

/// After this many draws of keys that it has already, a transaction takes the next free rank.
const REDRAWS_MAX: usize = 32;

/// What a transaction does with its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Reads them.
    ReadOnly,
    /// Reads them, and then writes them all.
    ReadWrite,
    /// Writes them without reading.
    Update,
    /// Writes keys that were not loaded.
    Insert,
}

impl Kind {
    /// In the order of [`Mix::weights`].
    const ALL: [Self; 4] = [Self::ReadOnly, Self::ReadWrite, Self::Update, Self::Insert];

    /// Whether it reads its keys.
    pub fn reads(self) -> bool {
        matches!(self, Self::ReadOnly | Self::ReadWrite)
    }

    /// Whether it writes its keys.
    pub fn writes(self) -> bool {
        self != Self::ReadOnly
    }
}

/// One transaction, in buffers that [`Generator::fill`] reuses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Txn {
    /// What it does.
    pub kind: Kind,
    /// Its keys, which are distinct.
    pub keys: Box<[Box<[u8]>]>,
    /// The number of each key.
    pub numbers: Box<[u64]>,
}

/// An endless sequence of transactions, which its seed decides.
#[derive(Clone, Debug)]
pub(crate) struct Generator {
    workload: Workload,
    rng: SmallRng,
    /// For transactions that only read, and for those that write.
    ranks: [Zipf; 2],
    stream: u64,
    streams: u64,
    inserted: u64,
}

impl Generator {
    /// The generator numbered `stream` of `streams`. No two of them insert the same key.
    pub fn new(workload: &Workload, seed: u64, stream: usize, streams: usize) -> Result<Self> {
        assert!(stream < streams);
        workload.check()?;
        let zipf = |exponent| Zipf::new(workload.keys, exponent);
        Ok(Self {
            workload: workload.clone(),
            rng: SmallRng::seed_from_u64(seed ^ (stream as u64).rotate_right(20)),
            ranks: [workload.read_zipf, workload.write_zipf].map(zipf),
            stream: stream as u64,
            streams: streams as u64,
            inserted: 0,
        })
    }

    /// What it draws from.
    pub fn workload(&self) -> &Workload {
        &self.workload
    }

    /// Draws from another mix from here on.
    pub fn set_mix(&mut self, mix: Mix) {
        self.workload.mix = mix;
    }

    /// Buffers for [`Self::fill`].
    pub fn blank(&self) -> Txn {
        Txn {
            kind: Kind::ReadOnly,
            keys: vec![self.workload.key(0); self.workload.txn_keys].into(),
            numbers: vec![0; self.workload.txn_keys].into(),
        }
    }

    /// Overwrites `txn` with the next transaction.
    pub fn fill(&mut self, txn: &mut Txn) {
        txn.kind = self.draw_kind();
        for at in 0..txn.numbers.len() {
            let number = if txn.kind == Kind::Insert {
                self.inserted += 1;
                self.insertion(self.inserted - 1)
            } else {
                self.draw_other(txn.kind, &txn.numbers[..at])
            };
            txn.numbers[at] = number;
            renumber(&mut txn.keys[at], number);
        }
    }

    fn draw_kind(&mut self) -> Kind {
        let weights = self.workload.mix.weights();
        let (point, mut sum) = (self.rng.random::<f64>() * weights.iter().sum::<f64>(), 0.0);
        let drawn = weights.iter().position(|weight| {
            sum += weight;
            point < sum
        });
        Kind::ALL[drawn.unwrap_or(0)]
    }

    fn draw_other(&mut self, kind: Kind, taken: &[u64]) -> u64 {
        let (zipf, keys) = (&self.ranks[usize::from(kind.writes())], self.workload.keys);
        let (mut rank, mut draws) = (0, 0);
        loop {
            rank = match draws < REDRAWS_MAX {
                true => self.rng.sample(zipf),
                false => (rank + 1) % keys,
            };
            let number = self.ranked(rank);
            if !taken.contains(&number) {
                return number;
            }
            draws += 1;
        }
    }

    /// The newest keys that a stream knows of are its own inserts, and then the last ones loaded.
    fn ranked(&self, rank: u64) -> u64 {
        match rank.checked_sub(self.inserted) {
            _ if !self.workload.latest => rank,
            None => self.insertion(self.inserted - 1 - rank),
            Some(older) => self.workload.keys - 1 - older,
        }
    }

    fn insertion(&self, nth: u64) -> u64 {
        self.workload.keys + nth * self.streams + self.stream
    }
}
