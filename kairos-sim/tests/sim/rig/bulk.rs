//! Steps that the checker is not told of, for values that are not lists and for many keys.

use std::collections::BTreeMap;

use kairos_core::client::{Bookmark, Failure, Mode};

use super::*;

pub type Contents = BTreeMap<u64, Vec<u8>>;

/// A listing of a snapshot's keys and values that is under way.
pub struct Listing {
    txn: Txn,
    next: Option<Bookmark>,
    pub found: Contents,
}

impl Listing {
    pub fn of(txn: Txn) -> Self {
        Self {
            txn,
            next: Some(Bookmark::default()),
            found: Contents::new(),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.next.is_none()
    }

    /// No key may come twice.
    pub fn turn_page(&mut self, rig: &mut Rig) -> Result<(), Failure> {
        let (txn, from) = (self.txn, self.next.expect("there is another page"));
        (rig.world).with_client(txn.client, |c| c.scan(txn.handle, b"", true, from));
        rig.wait(txn)?;
        let (keys, next) = rig.world.client(txn.client).page(txn.handle);
        for write in keys.iter() {
            let key = u64::from_le_bytes(write.key().try_into().unwrap());
            let earlier = self.found.insert(key, write.value().unwrap().into());
            assert!(earlier.is_none(), "key {key} is listed twice");
        }
        self.next = next;
        Ok(())
    }

    pub fn complete(mut self, rig: &mut Rig) -> Result<Contents, Failure> {
        while !self.is_complete() {
            self.turn_page(rig)?;
        }
        Ok(self.found)
    }
}

impl Rig {
    /// New keys, from each of `shards` in turn.
    pub fn keys(&mut self, shards: &[u16], count: usize) -> Vec<u64> {
        let shards = shards.iter().cycle().take(count);
        shards.map(|&shard| self.key(shard)).collect()
    }

    pub fn start_snapshot(&mut self, client: usize) -> Txn {
        let txn = self.begin_as(client, Mode::Snapshot);
        self.world.with_client(client, |c| c.pin(txn.handle));
        txn
    }

    /// Opens a snapshot, and runs until writes are dated after it.
    pub fn snapshot(&mut self, client: usize) -> Txn {
        let txn = self.start_snapshot(client);
        self.wait(txn).unwrap();
        self.run_for(2 * MS);
        txn
    }

    /// Reads in one step, and gives the keys that are present.
    pub fn fetch(&mut self, txn: Txn, keys: &[u64]) -> Result<Contents, Failure> {
        self.start_reads(txn, keys);
        self.finish_fetch(txn, keys)
    }

    pub fn finish_fetch(&mut self, txn: Txn, keys: &[u64]) -> Result<Contents, Failure> {
        self.wait(txn)?;
        let values = self.world.client(txn.client).values(txn.handle);
        let present = |(&key, value): (&u64, Option<&kairos_core::client::Value>)| {
            Some((key, value?.to_vec()))
        };
        Ok(keys.iter().zip(values).filter_map(present).collect())
    }

    /// What a new client finds.
    pub fn contents(&mut self, keys: &[u64]) -> Contents {
        let client = self.client();
        let txn = self.begin(client);
        let found = self.fetch(txn, keys).unwrap();
        self.commit(txn).unwrap();
        found
    }

    /// Starts the commit of a value for each key, and gives those.
    pub fn start_fill(
        &mut self,
        client: usize,
        keys: &[u64],
        mark: u8,
        value_bytes: usize,
    ) -> (Txn, Contents) {
        let value = |key: u64| vec![mark ^ (key as u8) << 3; value_bytes];
        let contents: Contents = keys.iter().map(|&key| (key, value(key))).collect();
        let txn = self.begin(client);
        (keys.iter()).for_each(|key| self.write(txn, *key, Some(&contents[key])));
        self.start_commit(txn);
        (txn, contents)
    }

    /// Writes values that differ with the key and with `mark`, in as many commits as that takes.
    pub fn fill(&mut self, client: usize, keys: &[u64], mark: u8, value_bytes: usize) -> Contents {
        let mut all = Contents::new();
        for keys in keys.chunks(2_000) {
            let (txn, contents) = self.start_fill(client, keys, mark, value_bytes);
            self.finish_commit(txn).unwrap();
            all.extend(contents);
        }
        all
    }

    pub fn delete(&mut self, client: usize, keys: &[u64]) {
        for keys in keys.chunks(2_000) {
            let txn = self.begin(client);
            keys.iter().for_each(|&key| self.write(txn, key, None));
            self.commit(txn).unwrap();
        }
    }
}
