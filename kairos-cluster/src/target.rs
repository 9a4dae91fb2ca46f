//! Finding the cluster that a command means.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use nix::unistd::geteuid;

use crate::{Address, Error, Result};

/// The name of the cluster file in a cluster's directory.
pub const CLUSTER_FILE: &str = "cluster.toml";

/// What `--cluster` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// A cluster file, or its directory.
    File(PathBuf),
    /// Any one node.
    Address(Address),
}

impl Target {
    /// Takes `host:port` for an address and all else for a path, such as `./host:port`.
    pub fn parse(text: &str) -> Self {
        text.parse()
            .map_or_else(|_| Self::File(text.into()), Self::Address)
    }
}

/// Where a bare `kairos up` keeps its cluster. The directory is made, for its owner alone.
///
/// It is `$XDG_STATE_HOME/kairos`, else `~/.local/state/kairos`, else, for a user without a
/// home, `kairos-UID` in the temporary directory.
pub fn default_dir() -> Result<PathBuf> {
    let variable = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let home = variable("HOME").filter(|home| fs::metadata(home).is_ok_and(|home| is_ours(&home)));
    let dir = variable("XDG_STATE_HOME")
        .or_else(|| Some(home?.join(".local/state")))
        .map_or_else(
            || env::temp_dir().join(format!("kairos-{}", geteuid())),
            |state| state.join("kairos"),
        );
    match make_private(&dir) {
        Ok(()) => Ok(dir),
        Err(cause) => {
            let message = format!(
                "cannot keep a cluster here: {cause}; set XDG_STATE_HOME to a directory of yours"
            );
            Err(Error::new(message).in_file(&dir))
        }
    }
}

fn is_ours(metadata: &fs::Metadata) -> bool {
    metadata.uid() == geteuid().as_raw()
}

fn make_private(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    // In a shared temporary directory, another user may have put a directory or a link there.
    let metadata = fs::metadata(dir)?;
    if !is_ours(&fs::symlink_metadata(dir)?) || !is_ours(&metadata) {
        return Err(io::Error::other("it belongs to another user"));
    }
    if metadata.mode() & 0o077 != 0 {
        fs::set_permissions(dir, Permissions::from_mode(0o700))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_or_open_directory_ends_up_owner_only() {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path().join("state/kairos");
        for _ in 0..2 {
            make_private(&dir).unwrap();
            assert_eq!(fs::metadata(&dir).unwrap().mode() & 0o777, 0o700);
            fs::set_permissions(&dir, Permissions::from_mode(0o755)).unwrap();
        }
    }
}
