//! The secrets that admit clients and peers.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::{Error, Result};

const SECRET_MIN_BYTES: usize = 16;
const SECRET_MAX_BYTES: u64 = 4096;
const RECIPE: &str = "make one with `(umask 077; head -c 32 /dev/urandom | base64 > FILE)`";

/// Who may connect. It holds paths only, so it is safe to log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    /// The file with the secret that clients prove they know.
    pub client_secret_file: Option<PathBuf>,
    /// The file with the secret that nodes prove to each other.
    pub peer_secret_file: Option<PathBuf>,
    /// Allows a cluster beyond loopback to have no secrets. Secrets that are named still apply.
    pub insecure: bool,
}

impl Access {
    /// Reads the clients' secret. The peers' file need not exist on this host.
    pub fn client_secret(&self) -> Result<Option<Vec<u8>>> {
        self.client_secret_file
            .as_deref()
            .map(read_secret)
            .transpose()
    }

    /// Reads the peers' secret, and makes sure that it is not the clients' too.
    pub fn peer_secret(&self) -> Result<Option<Vec<u8>>> {
        let Some(path) = &self.peer_secret_file else {
            return Ok(None);
        };
        let secret = Some(read_secret(path)?);
        if secret == self.client_secret()? {
            let message = format!(
                "the peer secret equals the client secret, so a client could act as a replica; {RECIPE}"
            );
            return Err(Error::new(message).in_file(path));
        }
        Ok(secret)
    }
}

fn read_secret(path: &Path) -> Result<Vec<u8>> {
    let refuse = |message: String| Error::new(message).in_file(path);
    let unreadable = |cause| {
        refuse(format!(
            "cannot read the secret: {cause}; copy the cluster's here, or for a new cluster {RECIPE}"
        ))
    };
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > SECRET_MAX_BYTES {
        return Err(refuse(format!(
            "a secret is a plain file of at most {SECRET_MAX_BYTES} bytes; {RECIPE}"
        )));
    }
    if metadata.mode() & 0o077 != 0 {
        let mode = metadata.mode() & 0o777;
        return Err(refuse(format!(
            "the secret is open to other users (mode {mode:03o}); run `chmod 600` on it"
        )));
    }
    let mut secret = fs::read(path).map_err(unreadable)?;
    while secret
        .pop_if(|byte| matches!(byte, b'\r' | b'\n'))
        .is_some()
    {}
    if secret.len() < SECRET_MIN_BYTES {
        return Err(refuse(format!(
            "the secret is shorter than {SECRET_MIN_BYTES} bytes; {RECIPE}"
        )));
    }
    Ok(secret)
}
