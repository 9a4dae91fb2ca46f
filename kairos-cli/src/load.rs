//! `kairos load`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::Args;
use kairos_client::{Client, Error, Outcome};
use kairos_core::limits;
use serde_json::json;

use crate::context::{Answer, ClientFlags, Context};
use crate::dump::{Record, progress};

/// The longest key and value fit, with every byte escaped.
const LINE_MAX_BYTES: u64 = 8 << 20;
const BATCH_KEYS: usize = 1_000;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Flags {
    /// A file as `kairos dump` writes it, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    client: ClientFlags,
}

struct Loader {
    client: Client,
    batch: Vec<(Vec<u8>, Vec<u8>)>,
    batch_bytes: usize,
    loaded: u64,
}

impl Loader {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        self.batch_bytes += key.len() + value.len();
        self.batch.push((key, value));
        if self.batch.len() >= BATCH_KEYS || self.batch_bytes >= BATCH_BYTES {
            self.commit()?;
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let Self { client, batch, .. } = &*self;
        let write =
            || client.transact(|tx| batch.iter().try_for_each(|(key, value)| tx.put(key, value)));
        write().or_else(
            |error: Error| match error.receipt().map(|it| client.outcome(it)) {
                Some(Ok(Outcome::Committed)) => Ok(()),
                Some(Ok(Outcome::Aborted)) => write(),
                _ => Err(error),
            },
        )?;
        self.loaded += self.batch.drain(..).len() as u64;
        self.batch_bytes = 0;
        Ok(())
    }
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let (name, file) = match flags.file.as_path() {
        path if path == Path::new("-") => {
            let stdin = io::stdin().as_fd().try_clone_to_owned();
            ("standard input".to_owned(), stdin.map(File::from))
        }
        path => (path.display().to_string(), File::open(path)),
    };
    let mut file = file.context(format!("cannot read {name}"))?;
    let mut loader = Loader {
        client: context.connect(&flags.client)?,
        batch: Vec::new(),
        batch_bytes: 0,
        loaded: 0,
    };
    // What can be read twice is checked first, so that a bad record leaves the cluster as it was.
    if file.metadata()?.is_file() {
        let start = file.stream_position()?;
        let checked = read(&file, &name, "checking", |_, _| Ok(()));
        checked.map_err(|error| anyhow!("{error:#}; nothing was loaded"))?;
        file.seek(io::SeekFrom::Start(start))?;
    }
    let loading = read(&file, &name, "loading", |key, value| loader.put(key, value));
    let (result, keys) = (loading.and_then(|()| loader.commit()), loader.loaded);
    result.map_err(|error| match error.downcast_ref() {
        // The receipt stays at the end of the message.
        Some(Error::Unknown(_)) => error.context(format!(
            "the first {keys} records were loaded, the next {} are in doubt, and loading again is safe",
            loader.batch.len()
        )),
        _ => anyhow!("{error:#}; the first {keys} records were loaded, and loading again is safe"),
    })?;
    context.print(&json!({ "keys": keys }), || format!("loaded {keys} keys"))?;
    Ok(Answer::Yes)
}

fn read(
    file: &File,
    name: &str,
    doing: &'static str,
    mut each: impl FnMut(Vec<u8>, Vec<u8>) -> Result<()>,
) -> Result<()> {
    let bar = progress(file.metadata()?.len(), "{bytes}")?.with_message(doing);
    let (mut input, mut line) = (
        BufReader::with_capacity(1 << 16, bar.wrap_read(file)),
        vec![],
    );
    for number in 1u64.. {
        line.clear();
        let got = (&mut input)
            .take(LINE_MAX_BYTES)
            .read_until(b'\n', &mut line);
        if got.with_context(|| format!("cannot read {name}"))? == 0 {
            break;
        }
        if let Some((key, value)) =
            parse(&line).with_context(|| format!("{name}, line {number}"))?
        {
            each(key, value)?;
        }
    }
    Ok(())
}

/// `None` for a blank line.
fn parse(line: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
    ensure!(
        !matches!(line, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
        "the file is UTF-16; convert it with `iconv -f UTF-16 -t UTF-8`"
    );
    ensure!(
        (line.len() as u64) < LINE_MAX_BYTES,
        "the line is too long; a value's limit is 1 MiB"
    );
    let line = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line);
    if line.trim_ascii().is_empty() {
        return Ok(None);
    }
    ensure!(
        line.trim_ascii_start().starts_with(b"{"),
        r#"a record is one JSON object, as in {{"key":"k","value":"v"}}"#
    );
    let line = str::from_utf8(line.trim_ascii_end()).map_err(|cause| {
        anyhow!(
            "byte {} is not UTF-8; convert the file with `iconv`, or give binary data as \
             \"key_base64\" or \"value_base64\"",
            cause.valid_up_to() + 1
        )
    })?;
    let record: Record = serde_json::from_str(line).map_err(|cause| {
        if line.contains("}\r{") {
            return anyhow!("its lines end in a bare CR; convert them with `tr '\\r' '\\n'`");
        }
        // Its own count of lines would contradict ours.
        anyhow!(cause.to_string().replace(" at line 1 column", " at column"))
    })?;
    let (key, value) = record.into_bytes()?;
    limits::check(&key, Some(&value))?;
    Ok(Some((key, value)))
}
