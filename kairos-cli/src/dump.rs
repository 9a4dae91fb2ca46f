//! `kairos dump`, and the record that it shares with `kairos load`.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde_json::json;
use tempfile::NamedTempFile;

use crate::context::{Answer, Context};
use crate::scanner::{self, Scanner};
use crate::text;

/// Lines are written out once they fill this much, which the processor's cache can hold.
const BUFFER_BYTES: usize = 256 << 10;

#[derive(Args)]
pub struct Flags {
    /// The file to write, which is replaced only by a whole dump [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    scanner: scanner::Flags,
}

/// One line. Each of the key and the value is text if it is UTF-8, and otherwise base64.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record<'a> {
    #[serde(borrow)]
    key: Option<Cow<'a, str>>,
    key_base64: Option<String>,
    #[serde(borrow)]
    value: Option<Cow<'a, str>>,
    value_base64: Option<String>,
}

impl Record<'_> {
    /// Appends the line for a key and its value. It allocates nothing.
    fn push(lines: &mut String, key: &[u8], value: &[u8]) {
        for (opening, bytes) in [("{\"key", key), ("\",\"value", value)] {
            lines.push_str(opening);
            if let Ok(text) = str::from_utf8(bytes) {
                lines.push_str("\":\"");
                text::push_json(lines, text);
            } else {
                lines.push_str("_base64\":\"");
                BASE64_STANDARD.encode_string(bytes, lines);
            }
        }
        lines.push_str("\"}\n");
    }

    pub fn into_bytes(self) -> Result<(Vec<u8>, Vec<u8>)> {
        let bytes =
            |name: &str, text: Option<Cow<str>>, base64: Option<String>| match (text, base64) {
                (Some(text), None) => Ok(text.into_owned().into_bytes()),
                (None, Some(base64)) => {
                    (BASE64_STANDARD.decode(base64)).context(format!("{name}_base64 is not base64"))
                }
                _ => bail!("a record needs exactly one of \"{name}\" and \"{name}_base64\""),
            };
        Ok((
            bytes("key", self.key, self.key_base64)?,
            bytes("value", self.value, self.value_base64)?,
        ))
    }
}

pub fn progress(len: u64, counts: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(&format!("{{msg}} {{wide_bar}} {counts}"))?;
    let bar = ProgressBar::new(len).with_style(style);
    Ok(bar.with_finish(indicatif::ProgressFinish::AndClear))
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let out = flags.out.as_deref().filter(|&path| path != Path::new("-"));
    // A device or a pipe, such as /dev/stdout, must be written to and not replaced.
    let replaces = out.filter(|path| path.metadata().map_or(true, |kind| kind.is_file()));
    let keys = if let Some(path) = replaces {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let draft = NamedTempFile::new_in(path.parent().unwrap_or(&path));
        let mut draft = draft.context(format!("cannot write beside {}", path.display()))?;
        let keys = spool(context, flags, draft.as_file_mut())?;
        draft.as_file().sync_all()?;
        (draft.persist(&path)).context(format!("cannot write {}", path.display()))?;
        keys
    } else {
        // Nothing is printed until the dump is whole.
        let mut draft = tempfile::tempfile().context("cannot make a file in $TMPDIR")?;
        let keys = spool(context, flags, &mut draft)?;
        draft.rewind()?;
        let copied = match out {
            Some(path) => File::create(path).and_then(|mut to| io::copy(&mut draft, &mut to)),
            None => io::copy(&mut draft, &mut io::stdout().lock()),
        };
        if !matches!(&copied, Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe) {
            copied.context("cannot write the dump")?;
        }
        keys
    };
    if replaces.is_some() {
        context.print(&json!({ "keys": keys }), || format!("dumped {keys} keys"))?;
    }
    Ok(Answer::Yes)
}

/// Fills `file` with the keys of one snapshot, and returns their number.
fn spool(context: &Context, flags: &Flags, file: &mut File) -> Result<u64> {
    let scanner = Scanner::connect(context, &flags.scanner)?;
    let bar = progress(0, "{human_pos} keys")?.with_message("dumping");
    if !bar.is_hidden() {
        bar.set_length(scanner.estimate_keys());
    }
    let mut write =
        |lines: &str| (file.write_all(lines.as_bytes())).context("cannot write the dump");
    let (mut lines, mut keys) = (String::new(), 0);
    for found in scanner.client.begin_snapshot()?.scan("") {
        let (key, value) = found?;
        Record::push(&mut lines, &key, &value);
        keys += 1;
        if lines.len() >= BUFFER_BYTES {
            write(&lines)?;
            lines.clear();
            bar.set_position(keys);
        }
    }
    write(&lines).map(|()| keys)
}
