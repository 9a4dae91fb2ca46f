//! Notices the removal of a device whose driver does not announce it.
//!
//! A driver that cannot take its resources back, such as SoftRoCE's, sends no event. The kernel
//! removes the device's `uverbsN` from sysfs, and then waits until every process has closed it.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

pub(super) struct Presence {
    path: PathBuf,
    /// Tells the device from a later one of the same name. `None` if sysfs does not show it.
    inode: Option<u64>,
}

impl Presence {
    /// Call before opening the device, so that a removal in between makes the opening fail.
    pub fn new(path: PathBuf) -> Self {
        let inode = inode(&path).ok();
        Self { path, inode }
    }

    pub fn is_gone(&self) -> bool {
        self.inode.is_some_and(|known| match inode(&self.path) {
            Ok(found) => found != known,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        })
    }
}

fn inode(path: &Path) -> io::Result<u64> {
    Ok(fs::symlink_metadata(path)?.ino())
}
