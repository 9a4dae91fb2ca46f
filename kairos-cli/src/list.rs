//! `kairos keys`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use serde::Serialize;
use serde_json::json;

use crate::context::{self, Answer, Context};
use crate::scanner::{self, Scanner};
use crate::text;

const BUFFER_BYTES: usize = 16 << 10;

#[derive(Args)]
pub struct Flags {
    /// Only the keys that begin with these bytes
    #[arg(allow_negative_numbers = true)]
    prefix: Option<OsString>,
    /// Print only their number
    #[arg(long)]
    count: bool,
    #[command(flatten)]
    scanner: scanner::Flags,
}

#[derive(Default, Serialize)]
struct Report {
    count: u64,
    keys: Vec<String>,
    /// Those that are not UTF-8.
    keys_base64: Vec<String>,
}

pub fn run(context: &Context, flags: &Flags) -> Result<Answer> {
    let client = Scanner::connect(context, &flags.scanner)?.client;
    let mut snapshot = client.begin_snapshot()?;
    let mut keys = snapshot.keys(flags.prefix.as_deref().unwrap_or_default().as_bytes());
    if flags.count {
        let count = keys.try_fold(0u64, |count, key| key.map(|_| count + 1))?;
        context.print(&json!({ "count": count }), || count.to_string())?;
    } else if context.json {
        context.print(&gather(keys)?, String::new)?;
    } else {
        print_lines(keys)?;
    }
    Ok(Answer::Yes)
}

fn gather(keys: impl Iterator<Item = kairos_client::Result<Vec<u8>>>) -> Result<Report> {
    let mut report = Report::default();
    for key in keys {
        report.count += 1;
        match String::from_utf8(key?) {
            Ok(text) => report.keys.push(text),
            Err(other) => (report.keys_base64).push(BASE64_STANDARD.encode(other.as_bytes())),
        }
    }
    Ok(report)
}

fn print_lines(keys: impl Iterator<Item = kairos_client::Result<Vec<u8>>>) -> Result<()> {
    let mut lines = String::new();
    for key in keys {
        let key = key?;
        match text::bare(&key) {
            Some(bare) => lines.push_str(bare),
            None => lines.push_str(&text::quote(&key)),
        }
        lines.push('\n');
        if lines.len() >= BUFFER_BYTES {
            if !context::offer(lines.as_bytes())? {
                return Ok(());
            }
            lines.clear();
        }
    }
    context::write_out(lines.as_bytes())
}
