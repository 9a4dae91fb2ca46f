//! The files of one replica's journal: `NUMBER.base`, and the `NUMBER.log` files after it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use kairos_core::journal::{Batch, Fault, Framer, Source, Trouble};
use kairos_core::server::Server;
use kairos_core::types::ShardId;

use super::durable::{create, make_dir, sync_name};
use crate::{Error, Result};

const BASE: &str = "base";
const LOG: &str = "log";
/// Set aside, and kept until the replica has been rebuilt.
const DAMAGED: &str = "damaged";
/// More than the file that a founder writes before it has joined.
const BIRTH_MAX_BYTES: u64 = 128;
const FREE_STEP_BYTES: u64 = 4 << 20;

pub(crate) struct Files {
    pub shard: ShardId,
    dir: PathBuf,
    incarnation: u64,
    framer: Framer,
    /// `None` until this run of the node has written something.
    file: Option<File>,
}

struct Opened(File, u64);

impl Source for Opened {
    fn size(&self) -> u64 {
        self.1
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), String> {
        (self.0.read_exact_at(into, offset)).map_err(|cause| cause.to_string())
    }
}

/// The numbered files of a directory, in order.
fn list(dir: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if let Some(Ok(number)) = name.split_once('.').map(|(stem, _)| stem.parse()) {
            files.push((number, path));
        }
    }
    files.sort();
    Ok(files)
}

fn is(path: &Path, kind: &str) -> bool {
    path.extension().is_some_and(|extension| extension == kind)
}

/// Freeing a large file in one go can hold up every sync on its disk for half a second.
fn remove_gently(path: &Path) -> io::Result<()> {
    let file = File::options().write(true).open(path);
    fs::remove_file(path)?;
    let file = file?;
    let metadata = file.metadata()?;
    // Another name, such as a backup's hard link, keeps the contents.
    let mut size = if metadata.nlink() == 0 {
        metadata.len()
    } else {
        0
    };
    while size > FREE_STEP_BYTES {
        let start = Instant::now();
        size -= FREE_STEP_BYTES;
        file.set_len(size)?;
        std::thread::sleep(2 * start.elapsed());
    }
    Ok(())
}

impl Files {
    pub fn hold_data(dir: &Path) -> bool {
        let has_data = |path: &Path| path.metadata().is_ok_and(|m| m.len() > BIRTH_MAX_BYTES);
        list(dir).is_ok_and(|files| files.iter().any(|(_, path)| has_data(path)))
    }

    /// Makes the directory if need be. New files will come after all that it holds.
    pub fn open(dir: PathBuf, shard: ShardId, incarnation: u64) -> Result<Self> {
        let mut files = Self {
            shard,
            dir,
            incarnation,
            framer: Framer::default(),
            file: None,
        };
        let listed = make_dir(&files.dir).and_then(|()| list(&files.dir));
        let listed = listed.map_err(|cause| files.failure("open", &cause))?;
        files.framer.number = listed.last().map_or(0, |&(number, _)| number);
        Ok(files)
    }

    /// Deletes what an interrupted bootstrap has left.
    pub fn clear(&self) -> Result<()> {
        let remove = |(_, path): &(u64, PathBuf)| fs::remove_file(path);
        let cleared = list(&self.dir).and_then(|files| files.iter().try_for_each(remove));
        cleared.map_err(|cause| self.failure("clear", &cause))
    }

    fn failure(&self, verb: &str, cause: &io::Error) -> Error {
        Error::Disk(format!(
            "cannot {verb} {}: {cause}; nothing that was acknowledged is lost, so mend the disk \
             or free some space, and start the node again",
            self.dir.display()
        ))
    }

    /// Hands the server what the files hold. Damaged files are set aside, if the shard has other
    /// replicas from which to rebuild.
    pub fn recover(&mut self, server: &mut Server, has_others: bool) -> Result<()> {
        let (paths, opened) = self.current().map_err(|e| self.failure("read", &e))?;
        let (path, fault) = match paths.is_empty() {
            true => (&self.dir, Fault::Damaged(0, "it has no snapshot".into())),
            false => match server.replay_journal(self.shard, &opened) {
                Ok(framer) => {
                    self.framer = framer;
                    return self.remove_before(&paths[0]);
                }
                Err(Trouble { file, fault }) => (&paths[file], fault),
            },
        };
        let trouble = format!("{}: {fault}", path.display());
        match fault {
            Fault::Damaged(..) if has_others && paths.is_empty() => Ok(()),
            Fault::Damaged(..) if has_others => {
                tracing::error!(shard = %self.shard, "{trouble}; rebuilding from the other replicas");
                self.set_aside().map_err(|e| self.failure("rename in", &e))
            }
            Fault::Damaged(..) => Err(Error::Disk(format!(
                "{trouble}; the shard has no other replica, so restore the folder from a backup"
            ))),
            _ => Err(Error::Disk(trouble)),
        }
    }

    /// The newest base and the logs after it. They are synced, since a process that was killed
    /// may have left them in the page cache only.
    fn current(&self) -> io::Result<(Vec<PathBuf>, Vec<Opened>)> {
        let mut paths: Vec<_> = list(&self.dir)?.into_iter().map(|(_, path)| path).collect();
        paths.retain(|path| is(path, BASE) || is(path, LOG));
        let base = paths.iter().rposition(|path| is(path, BASE));
        paths.drain(..base.unwrap_or(paths.len()));
        let open = |path: &PathBuf| {
            let file = File::open(path)?;
            file.sync_data().and_then(|()| sync_name(path))?;
            let size = file.metadata()?.len();
            Ok(Opened(file, size))
        };
        let opened = paths.iter().map(open).collect::<io::Result<_>>()?;
        Ok((paths, opened))
    }

    /// The bases go oldest first, so that a crash never leaves a stale one to be recovered.
    fn set_aside(&self) -> io::Result<()> {
        for (_, path) in list(&self.dir)? {
            if is(&path, BASE) || is(&path, LOG) {
                fs::rename(
                    &path,
                    path.with_extension(format!(
                        "{}.{DAMAGED}",
                        path.extension().unwrap_or_default().display()
                    )),
                )?;
                sync_name(&path)?;
            }
        }
        Ok(())
    }

    /// Deleting a large file takes long, so it happens aside. What is left goes the next time.
    fn remove_before(&self, base: &Path) -> Result<()> {
        let mut files = list(&self.dir).map_err(|cause| self.failure("list", &cause))?;
        files.truncate(files.iter().position(|(_, path)| path == base).unwrap_or(0));
        if !files.is_empty() {
            let remove = move || files.iter().for_each(|(_, path)| drop(remove_gently(path)));
            let started = std::thread::Builder::new().spawn(remove);
            started.map_err(|cause| Error::Os("start a thread", cause))?;
        }
        Ok(())
    }

    fn path(&self, kind: &str) -> PathBuf {
        self.dir.join(format!("{:08}.{kind}", self.framer.number))
    }

    /// Returns once the batch would outlive a crash.
    pub fn write(&mut self, batch: &Batch) -> Result<()> {
        (self.append(batch)).map_err(|cause| self.failure("write to", &cause))?;
        match batch.completes {
            true => self.remove_before(&self.path(BASE)),
            false => Ok(()),
        }
    }

    fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let file = match self.file.take().filter(|_| !batch.opens) {
            Some(file) => file,
            None => {
                let nonce = kairos_host::random_id();
                let header = self.framer.open(self.incarnation, self.shard, nonce);
                create(&self.path(LOG), &header)?
            }
        };
        let (offset, frame) = self.framer.frame(&batch.bytes);
        (file.write_all_at(&frame, offset))
            .and_then(|()| file.write_all_at(&batch.bytes, offset + frame.len() as u64))
            .and_then(|()| file.sync_data())
            // After a failed sync, the page cache may show a restart what the disk never got.
            .inspect_err(|_| drop(file.set_len(offset)))?;
        let (offset, seal) = self.framer.seal();
        file.write_all_at(&seal, offset)?;
        self.file = Some(file);
        if batch.completes {
            fs::rename(self.path(LOG), self.path(BASE))?;
            sync_name(&self.path(BASE))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_a_file_spares_a_hard_link_to_it() {
        let dir = tempfile::tempdir().unwrap();
        let [path, backup] = ["1.base", "backup"].map(|name| dir.path().join(name));
        let size = 3 * FREE_STEP_BYTES;
        File::create(&path).unwrap().set_len(size).unwrap();
        fs::hard_link(&path, &backup).unwrap();
        remove_gently(&path).unwrap();
        assert!(!path.exists());
        assert_eq!(backup.metadata().unwrap().len(), size);
    }
}
