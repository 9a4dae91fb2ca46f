//! Who may lead each shard: one epoch for each, raised by compare-and-swap.
//!
//! Calls block, so they belong on a control thread. Each gives up after two seconds, unless a
//! system call on the control directory itself hangs.

#![forbid(unsafe_code)]

mod claim;
mod error;
mod etcd;
mod file;
mod gateway;

use std::time::{Duration, Instant};

use kairos_cluster::Control;

pub use claim::Claim;
pub use error::{Error, Result};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// The epochs of one incarnation of a cluster.
#[derive(Debug)]
pub struct Registry(Backend);

#[derive(Debug)]
enum Backend {
    File(file::Directory),
    Etcd(etcd::Etcd),
}

impl Registry {
    /// The registry that `control` names, if any. It does no I/O.
    pub fn open(control: &Control, incarnation: u64) -> Option<Self> {
        Some(Self(match control {
            Control::None => return None,
            Control::File(path) => Backend::File(file::Directory::new(path, incarnation)),
            Control::Etcd(endpoints) => Backend::Etcd(etcd::Etcd::new(endpoints, incarnation)),
        }))
    }

    /// The shard's epoch, or 0 if it was never claimed. The read is linearizable.
    pub fn epoch(&self, shard: u16) -> Result<u64> {
        match &self.0 {
            Backend::File(directory) => directory.epoch(shard),
            Backend::Etcd(etcd) => etcd.epoch(shard, Instant::now() + CALL_TIMEOUT),
        }
    }

    /// Stores `epoch` and `node`, atomically, if the stored epoch is at most `seen`.
    ///
    /// `epoch` must exceed `seen`. After an error the claim may have been stored, or may yet be.
    /// Repeating it then loses to itself, and the caller goes on to a higher epoch.
    pub fn claim(&self, shard: u16, seen: u64, epoch: u64, node: &str) -> Result<Claim> {
        if epoch <= seen {
            return Err(Error::NotNewer { shard, seen, epoch });
        }
        let deadline = Instant::now() + CALL_TIMEOUT;
        match &self.0 {
            Backend::File(directory) => directory.claim(shard, seen, epoch, node, deadline),
            Backend::Etcd(etcd) => etcd.claim(shard, seen, epoch, node, deadline),
        }
    }
}
