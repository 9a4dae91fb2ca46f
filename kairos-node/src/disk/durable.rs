//! Making files and directories that outlive a crash.
//!
//! Syncing a file saves its contents but not its name, which is part of the directory above it.
//! So each function here syncs that directory too.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

/// Makes a directory, for its owner alone, that outlives a crash.
pub(super) fn make_dir(path: &Path) -> io::Result<()> {
    if path.as_os_str().is_empty() || path.is_dir() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), make_dir)?;
    let mut builder = fs::DirBuilder::new();
    builder.recursive(true).mode(0o700).create(path)?;
    sync_name(path)
}

/// Makes the name of a file or directory outlive a crash.
pub(super) fn sync_name(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// Makes a file, for its owner alone, that after a crash is either whole or absent.
pub(super) fn create(path: &Path, bytes: &[u8]) -> io::Result<File> {
    let (draft, mut options) = (path.with_extension("new"), OpenOptions::new());
    let options = options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    sync_name(path).map(|()| file)
}
