//! `kairos shell`: one command a line, and one reply line for each.

use std::io::{self, BufRead, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context as _, Result, anyhow, bail};
use kairos_client::{Client, Commit, Error, Snapshot, Transaction};
use kairos_cluster::units;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use crate::context::Answer;
use crate::text;

const HELP: &str = "commands: begin, begin snapshot, begin stale DURATION, begin loose DURATION, \
                    get KEY, keys [PREFIX], put KEY VALUE, del KEY, commit, abort, stats, help, \
                    quit; an argument is a word or a JSON string";

enum Open {
    Transaction(Transaction),
    Snapshot(Snapshot),
}

impl Open {
    fn commit(self) -> Result<Commit, Error> {
        match self {
            Self::Transaction(tx) => tx.commit(),
            Self::Snapshot(view) => view.commit(),
        }
    }
}

struct Shell<'a> {
    client: &'a Client,
    open: Option<Open>,
    quitting: bool,
}

pub fn run(client: &Client) -> Result<Answer> {
    let mut shell = Shell {
        client,
        open: None,
        quitting: false,
    };
    if io::stdin().is_terminal() && io::stdout().is_terminal() {
        shell.converse()?;
    } else {
        shell.follow_script()?;
    }
    if shell.open.is_some() {
        eprintln!("the open transaction was aborted");
    }
    Ok(Answer::Yes)
}

impl Shell<'_> {
    fn follow_script(&mut self) -> Result<()> {
        for line in io::stdin().lock().split(b'\n') {
            let line = line.context("cannot read standard input")?;
            self.answer(line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line))?;
            if self.quitting {
                break;
            }
        }
        Ok(())
    }

    fn converse(&mut self) -> Result<()> {
        let mut editor = DefaultEditor::new()?;
        // The shell works without a history, so failures to keep one are passed over.
        let history = kairos_cluster::default_dir().map(|dir| dir.join("history"));
        if let Ok(path) = &history {
            let mut options = std::fs::OpenOptions::new();
            let _ = options.append(true).create(true).mode(0o600).open(path);
            let _ = editor.load_history(path);
        }
        println!("{HELP}");
        while !self.quitting {
            let prompt = self.open.as_ref().map_or("kairos> ", |_| "kairos*> ");
            match editor.readline(prompt) {
                Ok(line) => {
                    editor.add_history_entry(&line)?;
                    let _ = history.as_ref().map(|path| editor.append_history(path));
                    self.answer(line.as_bytes())?;
                }
                Err(ReadlineError::Interrupted) => {}
                Err(ReadlineError::Eof) => break,
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(())
    }

    fn answer(&mut self, line: &[u8]) -> Result<()> {
        if line.trim_ascii().is_empty() {
            return Ok(());
        }
        let reply = self
            .obey(line)
            .unwrap_or_else(|error| match error.downcast_ref() {
                Some(Error::Unknown(_)) => {
                    // Scripts compare the reply, so the cause and the receipt go beside it.
                    let _ = writeln!(io::stderr(), "{}", text::printable(&error.to_string()));
                    "unknown".to_owned()
                }
                _ => format!("error: {}", text::printable(&error.to_string())),
            });
        writeln!(io::stdout(), "{reply}").context("cannot write to standard output")
    }

    fn obey(&mut self, line: &[u8]) -> Result<String> {
        let words = split(line)?;
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        let (client, command) = (self.client, words[0].to_ascii_lowercase());
        match (command.as_slice(), &words[1..], &mut self.open) {
            (b"get", [key], open) => {
                let value = match open {
                    Some(Open::Transaction(tx)) => tx.get(key),
                    Some(Open::Snapshot(view)) => view.get(key),
                    None => client.get(key),
                }?;
                return Ok(value.map_or("nil".to_owned(), |value| text::quote(&value)));
            }
            (b"keys", prefix @ ([] | [_]), open) => {
                let prefix = prefix.first().copied().unwrap_or_default();
                return match open {
                    Some(Open::Transaction(_)) => {
                        bail!("only a snapshot can list keys; use begin snapshot")
                    }
                    Some(Open::Snapshot(view)) => keys(view, prefix),
                    None => client.snapshot(|view| keys(view, prefix)),
                };
            }
            (b"put", [_, _], Some(Open::Snapshot(_))) | (b"del", [_], Some(Open::Snapshot(_))) => {
                bail!("a snapshot is read-only; commit or abort it before you write")
            }
            (b"put", [key, value], Some(Open::Transaction(tx))) => tx.put(key, value)?,
            (b"put", [key, value], None) => client.put(key, value)?,
            (b"del", [key], Some(Open::Transaction(tx))) => tx.delete(key)?,
            (b"del", [key], None) => client.delete(key)?,
            (b"begin", _, Some(_)) => bail!("a transaction is open; commit or abort it first"),
            (b"begin", [], open) => *open = Some(Open::Transaction(client.begin())),
            (b"begin", [word], open) if word.eq_ignore_ascii_case(b"snapshot") => {
                *open = Some(Open::Snapshot(client.begin_snapshot()?));
            }
            (b"begin", [word, bound], open) if word.eq_ignore_ascii_case(b"stale") => {
                let bound = units::parse_duration(&String::from_utf8_lossy(bound))?;
                *open = Some(Open::Transaction(client.with_staleness(bound).begin()));
            }
            (b"begin", [word, bound], open) if word.eq_ignore_ascii_case(b"loose") => {
                let bound = units::parse_duration(&String::from_utf8_lossy(bound))?;
                *open = Some(Open::Transaction(
                    client.with_loose_staleness(bound).begin(),
                ));
            }
            (b"commit" | b"abort", [], None) => bail!("no transaction is open; begin one first"),
            (b"abort", [], open) => *open = None,
            (b"commit", [], open) => {
                return match open.take().map(Open::commit).transpose() {
                    Ok(_) => Ok("committed".to_owned()),
                    Err(Error::Conflict) => Ok("conflict".to_owned()),
                    Err(error) => Err(error.into()),
                };
            }
            (b"stats", [], _) => return Ok(stats(client)),
            (b"help", ..) => return Ok(HELP.to_owned()),
            (b"quit" | b"exit", [], _) => self.quitting = true,
            (
                b"get" | b"keys" | b"put" | b"del" | b"begin" | b"commit" | b"abort" | b"stats",
                ..,
            ) => {
                bail!("wrong arguments for {}; {HELP}", command.escape_ascii())
            }
            _ => bail!("unknown command {}; {HELP}", text::quote(words[0])),
        }
        Ok("ok".to_owned())
    }
}

/// A list of JSON strings.
fn keys(view: &mut Snapshot, prefix: &[u8]) -> Result<String> {
    let quoted = view.keys(prefix).map(|key| Ok(text::quote(&key?)));
    Ok(format!(
        "[{}]",
        quoted.collect::<Result<Vec<_>>>()?.join(",")
    ))
}

fn stats(client: &Client) -> String {
    let stats = client.stats();
    let report = serde_json::json!({
        "reads": stats.reads,
        "hits": stats.hits,
        "stale_hits": stats.stale_hits,
        "cache_keys": stats.cache_keys,
        "cache_bytes": stats.cache_bytes,
        "commits": stats.commits,
        "local_commits": stats.local_commits,
        "conflicts": stats.conflicts,
    });
    report.to_string()
}

/// The bare words and JSON strings of a line.
fn split(line: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut words, mut rest) = (Vec::new(), line.trim_ascii());
    while let Some(&first) = rest.first() {
        let mut end = 0;
        if first == b'"' {
            let mut escaped = true;
            let closing = rest.iter().position(|&byte| {
                let closes = byte == b'"' && !escaped;
                escaped = byte == b'\\' && !escaped;
                closes
            });
            end = closing.context("a string has no closing quote")?;
        }
        let tail = rest[end..].iter().position(u8::is_ascii_whitespace);
        let (word, after) = rest.split_at(tail.map_or(rest.len(), |tail| end + tail));
        words.push(match first {
            b'"' => text::unquote(word).map_err(|cause| anyhow!(cause))?,
            _ => word.to_vec(),
        });
        rest = after.trim_ascii_start();
    }
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_splits_into_words_and_strings() {
        let words = split(b" put\t\"a \\\" b\\\\\" \"\" it\"s\r").unwrap();
        assert_eq!(words, [&b"put"[..], b"a \" b\\", b"", b"it\"s"]);
        for bad in [&br#"get "open"#[..], br#"get "a"b"#, br#"get "\q""#] {
            assert!(split(bad).is_err());
        }
    }
}
