//! `kairos init`.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use clap::Args;
use kairos_cluster::{CLUSTER_FILE, Cluster};
use serde_json::json;

use crate::context::{self, Answer, Context};

#[derive(Args)]
pub struct Flags {
    /// A host name or address for each node, with or without a port
    #[arg(required = true, value_name = "HOST", value_delimiter = ',')]
    hosts: Vec<String>,
    /// The file to write, with any secrets that it needs beside it; - prints it and writes nothing
    #[arg(long, value_name = "FILE", default_value = CLUSTER_FILE)]
    out: PathBuf,
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let (text, file) = (Cluster::template(&flags.hosts)?, &flags.out);
    if file == Path::new("-") {
        return context::write_out(text.as_bytes()).map(|()| Answer::Yes);
    }
    if !create(file, 0o666, &text)? {
        bail!("{} exists; remove it, or give --out", file.display());
    }
    let (access, mut written) = (Cluster::load(file)?.access, vec![file.clone()]);
    for path in [access.client_secret_file, access.peer_secret_file] {
        let words = [(); 4].map(|()| format!("{:016x}", kairos_host::random_id()));
        if let Some(path) = path
            && create(&path, 0o600, &(words.concat() + "\n"))?
        {
            written.push(path);
        }
    }
    let names: Vec<_> = written.iter().map(|p| p.display().to_string()).collect();
    context.print(&json!({ "written": names }), || {
        format!("wrote {}", names.join(", "))
    })?;
    Ok(Answer::Yes)
}

/// Returns false, and changes nothing, if the file exists.
fn create(path: &Path, mode: u32, text: &str) -> Result<bool> {
    let mut options = OpenOptions::new();
    let file = options.write(true).create_new(true).mode(mode).open(path);
    match file.and_then(|mut file: File| file.write_all(text.as_bytes())) {
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(false),
        written => (written.map(|()| true)).context(format!("cannot write {}", path.display())),
    }
}
