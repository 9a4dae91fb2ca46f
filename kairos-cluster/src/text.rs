//! Settings files as editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::{Error, Result};

const FILE_MAX_BYTES: u64 = 1 << 20;

/// Reads a small text file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::new(format!("cannot read the file: {cause}")))
        .and_then(|_| decode(&bytes))
        .map_err(|error| error.in_file(path))
}

/// Drops a byte-order mark and turns every kind of line end into `\n`.
pub fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

fn decode(bytes: &[u8]) -> Result<String> {
    if bytes.len() as u64 > FILE_MAX_BYTES {
        return Err(Error::new(
            "over 1MiB is too large for a settings file; check the path",
        ));
    }
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|cause| {
            let valid = String::from_utf8_lossy(&bytes[..cause.utf8_error().valid_up_to()]);
            Error::new("this is not UTF-8 text; save the file as UTF-8")
                .on_line(Some(line_at(&valid, valid.len())))
        })?,
    };
    if text.contains('\0') {
        return Err(Error::new(
            "the file holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8",
        ));
    }
    Ok(normalize(&text))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units)
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| Error::new("this UTF-16 text is damaged; save the file again as UTF-8"))
}

/// The line, counted from 1, that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
}
