//! Making a cluster's secrets.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::random_id;

/// Writes a new secret, for its owner alone. Returns false, and changes nothing, if the file exists.
pub fn create_secret(path: &Path) -> io::Result<bool> {
    let mut options = OpenOptions::new();
    let mut file = match options.write(true).create_new(true).mode(0o600).open(path) {
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => return Ok(false),
        opened => opened?,
    };
    let words = [(); 4].map(|()| format!("{:016x}", random_id()));
    file.write_all((words.concat() + "\n").as_bytes())?;
    file.sync_all().map(|()| true)
}
