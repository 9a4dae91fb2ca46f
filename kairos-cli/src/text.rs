//! Arbitrary bytes as text that cannot steer a terminal.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use comfy_table::{Table, presets};

/// A byte that is not UTF-8 is written as this plus its value: a lone surrogate, which no text
/// contains. Python calls the scheme `surrogateescape`.
const STRAY_BYTE_BASE: u32 = 0xdc00;

/// Control characters, and those that reorder or break lines.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_escape(text: &mut String, code: u32) {
    let _ = write!(text, "\\u{code:04x}");
}

/// `text` with JSON's escapes for what is unsafe. JSON on one line stays the same JSON.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe(c) {
            push_escape(&mut safe, c.into());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Appends the inside of a JSON string that is [`printable`].
pub fn push_json(json: &mut String, text: &str) {
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
    // Without an early exit, the compiler tests many bytes at once.
    if text.bytes().fold(true, |all, byte| all & is_plain(byte)) {
        return json.push_str(text);
    }
    for c in text.chars() {
        match c {
            '"' | '\\' => json.extend(['\\', c]),
            '\u{8}' => json.push_str("\\b"),
            '\u{c}' => json.push_str("\\f"),
            '\n' => json.push_str("\\n"),
            '\r' => json.push_str("\\r"),
            '\t' => json.push_str("\\t"),
            _ if is_unsafe(c) => push_escape(json, c.into()),
            _ => json.push(c),
        }
    }
}

/// A JSON string that [`unquote`] turns back into `bytes`.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for chunk in bytes.utf8_chunks() {
        push_json(&mut text, chunk.valid());
        for &byte in chunk.invalid() {
            push_escape(&mut text, STRAY_BYTE_BASE + u32::from(byte));
        }
    }
    text + "\""
}

/// `bytes` as they are, if that is safe and cannot pass for the result of [`quote`].
pub fn bare(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok();
    text.filter(|text| !text.starts_with('"') && !text.contains(is_unsafe))
}

/// The bytes of a JSON string.
pub fn unquote(json: &[u8]) -> Result<Vec<u8>, String> {
    // As bytes, serde_json lets lone surrogates through, in UTF-8's three-byte form.
    let parsed: serde_bytes::ByteBuf =
        serde_json::from_slice(json).map_err(|cause| format!("bad JSON string: {cause}"))?;
    let (mut bytes, mut rest) = (Vec::with_capacity(parsed.len()), &parsed[..]);
    loop {
        rest = match rest {
            [] => return Ok(bytes),
            [0xed, high @ (0xb2 | 0xb3), low, rest @ ..] => {
                bytes.push(high << 6 | low & 0x3f);
                rest
            }
            [0xed, 0xa0..=0xbf, ..] => return Err("bad JSON string: a lone surrogate".into()),
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
        }
    }
}

/// Bytes for JSON: as text if they are UTF-8, and otherwise as base64. Exactly one is given.
pub fn text_or_base64(bytes: &[u8]) -> (Option<&str>, Option<String>) {
    let text = str::from_utf8(bytes).ok();
    (text, text.is_none().then(|| BASE64_STANDARD.encode(bytes)))
}

/// Aligned columns under a header.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt() + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_character_is_escaped_as_serde_and_printable_would() {
        for c in ('\0'..'\u{2100}').chain(['💀']) {
            let text = format!("a{c}");
            let expected = printable(&serde_json::to_string(&text).unwrap());
            assert_eq!(quote(text.as_bytes()), expected);
        }
    }

    #[test]
    fn any_bytes_come_back_from_a_string_that_is_plain_text() {
        let every: Vec<u8> = (0..=255).collect();
        let surrogate = [0xed, 0xb2, 0x80];
        for bytes in [&every, &surrogate[..], "é💀\u{9b}\u{202e}\"\\".as_bytes()] {
            let quoted = quote(bytes);
            assert!(!quoted.chars().any(is_unsafe), "{quoted:?}");
            assert_eq!(unquote(quoted.as_bytes()).unwrap(), bytes);
        }
        assert_eq!(quote(b"a\n\x1b\xff"), r#""a\n\u001b\udcff""#);
        assert!(unquote(br#""\ud800""#).is_err());
    }
}
