//! `kairos get`, `put` and `del`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context as _, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use kairos_core::limits::VALUE_MAX_BYTES;
use serde_json::json;

use crate::context::{self, Answer, ClientFlags, Context};
use crate::text;

#[derive(Args)]
pub struct Key {
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    client: ClientFlags,
}

#[derive(Args)]
pub struct Put {
    #[command(flatten)]
    key: Key,
    /// The value, or - to read it from standard input
    #[arg(allow_negative_numbers = true)]
    value: OsString,
}

pub fn get(context: &Context, Key { key, client }: &Key) -> Result<Answer> {
    let Some(value) = context.connect(client)?.get(key.as_bytes())? else {
        context.print(&json!({ "found": false, "value": null }), String::new)?;
        eprintln!("no such key: {}", text::quote(key.as_bytes()));
        return Ok(Answer::No);
    };
    let as_text = str::from_utf8(&value).ok();
    if context.json || io::stdout().is_terminal() {
        let report = match as_text {
            Some(value) => json!({ "found": true, "value": value }),
            None => json!({ "found": true, "value_base64": BASE64_STANDARD.encode(&value) }),
        };
        let plain = |line: &str| text::printable(line) == line;
        context.print(&report, || match as_text {
            Some(value) if value.split(['\n', '\t']).all(plain) => value.to_owned(),
            _ => text::quote(&value),
        })?;
    } else {
        context::write_out(&value)?;
    }
    Ok(Answer::Yes)
}

pub fn put(context: &Context, Put { key, value }: &Put) -> Result<Answer> {
    let mut bytes = value.as_bytes().to_vec();
    if value == "-" {
        bytes.clear();
        let mut input = io::stdin().take(VALUE_MAX_BYTES as u64 + 1);
        (input.read_to_end(&mut bytes)).context("cannot read standard input")?;
        ensure!(
            bytes.len() <= VALUE_MAX_BYTES,
            "the value is too large; the limit is 1 MiB ({VALUE_MAX_BYTES} bytes)"
        );
    }
    let client = context.connect(&key.client)?;
    client.put(key.key.as_bytes(), bytes)?;
    committed(context)
}

pub fn delete(context: &Context, Key { key, client }: &Key) -> Result<Answer> {
    context.connect(client)?.delete(key.as_bytes())?;
    committed(context)
}

fn committed(context: &Context) -> Result<Answer> {
    context.print(&json!({ "committed": true }), String::new)?;
    Ok(Answer::Yes)
}
