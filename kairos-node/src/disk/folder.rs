//! A node's data folder: its lock, and the file that says whose it is.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use kairos_cluster::Cluster;
use kairos_core::journal::FORMAT;
use kairos_core::types::ShardId;
use kairos_host::Genesis;
use serde::{Deserialize, Serialize};

use super::durable::{create, make_dir, sync_name};
use super::files::Files;
use crate::{Error, Result};

const IDENTITY_FILE: &str = "node.json";
/// Holds [`Folder::first_boot`] until the node joins a cluster.
const FIRST_BOOT_FILE: &str = "newcomer";

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    node: String,
    genesis: Genesis,
}

pub(crate) struct Folder {
    pub path: PathBuf,
    node: String,
    /// The cluster that the folder belonged to when it was opened.
    pub genesis: Option<Genesis>,
    /// Without one, the number by which a bootstrap knows the node. A node that has never joined
    /// has nothing to forget, so all those runs count as one, and a bootstrap that a restart
    /// interrupts can still finish.
    pub first_boot: Option<u64>,
}

impl Folder {
    /// Returns the folder, and a lock that keeps other nodes out of it.
    pub fn open(path: &Path, cluster: &Cluster, node: &str) -> Result<(Self, File)> {
        let refuse = |why: String| Error::Disk(format!("data folder {}: {why}", path.display()));
        let lock = make_dir(path).and_then(|()| File::open(path));
        let lock = lock.map_err(|cause| refuse(format!("cannot open it: {cause}")))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => refuse("another node has it locked; stop that one".into()),
            TryLockError::Error(cause) => refuse(format!("cannot lock it: {cause}")),
        })?;
        let mut folder = Self {
            path: path.into(),
            node: node.into(),
            genesis: None,
            first_boot: None,
        };
        folder.genesis = folder.read_identity(cluster).map_err(refuse)?;
        if folder.genesis.is_none() {
            let first_boot = folder.read_or_create_first_boot();
            let unwritable = |cause| refuse(format!("cannot write {FIRST_BOOT_FILE}: {cause}"));
            folder.first_boot = Some(first_boot.map_err(unwritable)?);
        }
        Ok((folder, lock))
    }

    fn read_or_create_first_boot(&self) -> io::Result<u64> {
        let path = self.path.join(FIRST_BOOT_FILE);
        // The name keeps apart the nodes whose folders are copies of one.
        let read = |text: String| text.strip_prefix(&format!("{} ", self.node))?.parse().ok();
        if let Some(number) = fs::read_to_string(&path).ok().and_then(read) {
            return Ok(number);
        }
        let number = kairos_host::random_id();
        create(&path, format!("{} {number}", self.node).as_bytes()).map(|_| number)
    }

    fn read_identity(&self, cluster: &Cluster) -> Result<Option<Genesis>, String> {
        const REMEDY: &str = "restore it, or empty the folder to rebuild from the other replicas";
        let bytes = match fs::read(self.path.join(IDENTITY_FILE)) {
            Ok(bytes) => bytes,
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                return Err(format!("cannot read {IDENTITY_FILE}: {cause}"));
            }
            Err(_) if (0..cluster.shards).any(|id| Files::hold_data(&self.shard(ShardId(id)))) => {
                return Err(format!("it has data but no {IDENTITY_FILE}; {REMEDY}"));
            }
            Err(_) => return Ok(None),
        };
        let damaged = |cause| format!("{IDENTITY_FILE} is damaged ({cause}); {REMEDY}");
        let Versioned { format } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if format > FORMAT {
            return Err(kairos_core::journal::Fault::Newer(format).to_string());
        }
        let Identity { node, genesis, .. } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if node != self.node {
            return Err(format!(
                "it belongs to node {node}; give {} a `data_dir` of its own",
                self.node
            ));
        }
        let fits = genesis
            .shape
            .check(cluster, "it belongs to another cluster, which");
        fits.map_err(|error| error.to_string())?;
        Ok(Some(genesis))
    }

    /// Makes the folder this cluster's, unless it is already. The node must say nothing to the
    /// others before this: from here on, it cannot pass for a founder again if it loses its files.
    pub fn join(&self, genesis: &Genesis) -> Result<()> {
        if self.genesis.is_none() {
            self.write_identity(genesis)?;
        }
        let path = self.path.join(FIRST_BOOT_FILE);
        let removed = match fs::remove_file(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(cause),
            _ => sync_name(&path),
        };
        removed.map_err(|cause| Error::Disk(format!("cannot remove {}: {cause}", path.display())))
    }

    fn write_identity(&self, genesis: &Genesis) -> Result<()> {
        let identity = Identity {
            format: FORMAT,
            node: self.node.clone(),
            genesis: genesis.clone(),
        };
        let json = serde_json::to_vec_pretty(&identity).expect("every field is plain data");
        let path = self.path.join(IDENTITY_FILE);
        let created = create(&path, &json).map(drop);
        created.map_err(|cause| Error::Disk(format!("cannot write {}: {cause}", path.display())))
    }

    pub fn shard(&self, shard: ShardId) -> PathBuf {
        self.path.join(format!("shard-{shard}"))
    }
}
