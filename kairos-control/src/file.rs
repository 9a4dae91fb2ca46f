//! Epochs in a directory, for nodes on one host.
//!
//! A lock would let a stopped process block every failover, so there is none. Each shard has a
//! directory with exactly one empty file, whose *name* is the record. `rename` is then a
//! compare-and-swap: it is atomic, also across a crash, and it fails once the old name is gone.
//! Epochs only rise, so no name ever comes back, however long a claimer sleeps.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::claim::{Claim, epoch_of, nonce};
use crate::{Error, Result};

const UNCLAIMED: &str = "0_unclaimed";
/// Listings in a row that must miss the record before it counts as gone.
const LISTINGS_MAX: usize = 100;

#[derive(Debug)]
pub(crate) struct Directory {
    root: PathBuf,
    incarnation: u64,
}

struct Record {
    epoch: u64,
    path: PathBuf,
}

impl Directory {
    pub fn new(root: &Path, incarnation: u64) -> Self {
        Self {
            root: root.to_owned(),
            incarnation,
        }
    }

    pub fn epoch(&self, shard: u16) -> Result<u64> {
        Ok(read(&self.root.join(self.name(shard)))?.map_or(0, |record| record.epoch))
    }

    pub fn claim(
        &self,
        shard: u16,
        seen: u64,
        epoch: u64,
        node: &str,
        deadline: Instant,
    ) -> Result<Claim> {
        let dir = self.root.join(self.name(shard));
        let node: String = node
            .chars()
            .filter(|c| c.is_ascii_graphic() && *c != '/')
            .take(64)
            .collect();
        loop {
            let Some(record) = read(&dir)? else {
                self.create(shard).map_err(failed(&self.root))?;
                continue;
            };
            if record.epoch > seen {
                return Ok(Claim::Lost {
                    epoch: record.epoch,
                });
            }
            match fs::rename(&record.path, dir.join(format!("{epoch}_{node}"))) {
                Ok(()) => break,
                Err(cause) if cause.kind() != ErrorKind::NotFound => {
                    return Err(failed(&dir)(cause));
                }
                Err(_) if Instant::now() > deadline => return Err(Error::Contended(shard)),
                Err(_) => {}
            }
        }
        // Whoever made these directories may have stopped before syncing them.
        for dir in [&dir, &self.root] {
            sync(dir).map_err(failed(dir))?;
        }
        // The parent need not be readable. If it is not, Kairos is unlikely to have changed it.
        let _ = sync(&self.root.join(".."));
        self.sweep_drafts(shard);
        Ok(Claim::Won)
    }

    fn name(&self, shard: u16) -> String {
        format!("{:016x}-{shard}", self.incarnation)
    }

    fn draft_prefix(&self, shard: u16) -> String {
        format!("{}.draft-", self.name(shard))
    }

    /// Moves a complete directory into place. Only the first move succeeds, since `rename` does
    /// not replace a directory that holds a file.
    fn create(&self, shard: u16) -> io::Result<()> {
        let dir = self.root.join(self.name(shard));
        let draft = self
            .root
            .join(format!("{}{:016x}", self.draft_prefix(shard), nonce()));
        let publish = || {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&draft)?;
            OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(draft.join(UNCLAIMED))?;
            sync(&draft)?;
            fs::rename(&draft, &dir)
        };
        publish().or_else(|cause| {
            let _ = fs::remove_dir_all(&draft);
            if dir.is_dir() { Ok(()) } else { Err(cause) }
        })
    }

    /// Removes what crashed claimers left. The shard's directory exists, so no draft can win.
    fn sweep_drafts(&self, shard: u16) {
        let prefix = self.draft_prefix(shard);
        for entry in fs::read_dir(&self.root).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(&prefix) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}

/// A listing that races a rename may show both names, or neither. Any name that it shows was
/// the record at some instant of the call, which makes the read linearizable.
fn read(dir: &Path) -> Result<Option<Record>> {
    for _ in 0..LISTINGS_MAX {
        let entries = match fs::read_dir(dir) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            entries => entries
                .and_then(Iterator::collect::<io::Result<Vec<_>>>)
                .map_err(failed(dir))?,
        };
        let records = entries.iter().filter_map(|entry| {
            Some(Record {
                epoch: epoch_of(entry.file_name().to_str()?)?,
                path: entry.path(),
            })
        });
        if let Some(record) = records.max_by_key(|record| record.epoch) {
            return Ok(Some(record));
        }
    }
    Err(Error::Damaged(dir.display().to_string()))
}

fn sync(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::File {
        path: path.to_owned(),
        cause,
    }
}
