//! Durations, sizes and counts with units, in any letter case.
//!
//! The `format_*` functions are exact, so their output parses back to the same value. The
//! `approximate_*` functions round to three digits, for people.

use std::time::Duration;

use crate::{Error, Result};

/// Units from the smallest up.
type Scale = [(&'static str, u64)];

const SECOND: u64 = 1_000_000_000;
const TIME: &Scale = &[("ns", 1), ("us", 1_000), ("ms", 1_000_000), ("s", SECOND)];
const SIZE: &Scale = &[
    ("B", 1),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];
const COUNT: &Scale = &[
    ("", 1),
    ("k", 1_000),
    ("M", 1_000_000),
    ("G", 1_000_000_000),
];

/// Parses `160us`, `160µs`, `1.5s`, `10min` and the like. Only zero needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let kind = "a duration; write a number and ns, us, ms, s, min, h or d, as in 160us or 1.5s";
    parse(text, kind, |unit| match unit {
        "" if text.trim() == "0" => Some(1),
        "ns" => Some(1),
        // The micro sign and the Greek letter look alike.
        "us" | "\u{b5}s" | "\u{3bc}s" => Some(1_000),
        "ms" => Some(1_000_000),
        "s" | "sec" => Some(SECOND),
        "m" | "min" => Some(60 * SECOND),
        "h" => Some(3_600 * SECOND),
        "d" => Some(86_400 * SECOND),
        _ => None,
    })
    .map(Duration::from_nanos)
}

/// Parses bytes: `4096`, `2GiB` or `2G` (powers of 1024), `2GB` (powers of 1000).
pub fn parse_size(text: &str) -> Result<u64> {
    let kind = "a size; write a number and B, KiB, MiB, GiB or TiB, as in 512MiB or 1.5GiB";
    parse(text, kind, |unit| {
        if matches!(unit, "" | "b") {
            return Some(1);
        }
        let (prefix, rest) = unit.split_at_checked(1)?;
        let power = 1 + "kmgt".find(prefix)? as u32;
        match rest {
            "" | "i" | "ib" => Some(1024u64.pow(power)),
            "b" => Some(1000u64.pow(power)),
            _ => None,
        }
    })
}

/// Parses `1000`, `1_000`, `1.5k`, `20M` or `1G`.
pub fn parse_count(text: &str) -> Result<u64> {
    let kind = "a count; write a whole number, or one with k, M or G, as in 5000 or 20M";
    parse(text, kind, |unit| {
        COUNT
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(unit))
            .map(|&(_, size)| size)
    })
}

fn parse(text: &str, kind: &str, size_of: impl Fn(&str) -> Option<u64>) -> Result<u64> {
    let malformed = || Error::new(format!("{text:?} is not {kind}"));
    let trimmed = text.trim();
    let unit = trimmed.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '_');
    let number = trimmed[..trimmed.len() - unit.len()].replace('_', "");
    let size = size_of(&unit.trim_start().to_lowercase()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let digits = format!("{whole}{fraction}");
    // In the smallest unit "1.000" is more likely a thousand than one, so it is refused.
    if digits.is_empty() || fraction.contains('.') || (size == 1 && !fraction.is_empty()) {
        return Err(malformed());
    }
    let scaled = || {
        let product = digits.parse::<u128>().ok()?.checked_mul(size.into())?;
        let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        u64::try_from(product.checked_add(divisor / 2)? / divisor).ok()
    };
    scaled().ok_or_else(|| Error::new(format!("{text:?} is too large, or has too many digits")))
}

/// Writes a duration exactly, as in `1.5s`.
pub fn format_duration(duration: Duration) -> String {
    if duration.is_zero() {
        "0s".to_owned()
    } else {
        exact(duration.as_nanos(), TIME)
    }
}

/// Writes a number of bytes exactly, as in `2GiB`.
pub fn format_size(bytes: u64) -> String {
    exact(bytes.into(), SIZE)
}

/// Writes a count exactly, as in `20M`.
pub fn format_count(count: u64) -> String {
    exact(count.into(), COUNT)
}

/// Writes a duration to three digits, as in `1.23ms`.
pub fn approximate_duration(duration: Duration) -> String {
    approximate(duration.as_nanos() as f64, TIME)
}

/// Writes a number of bytes to three digits, as in `11.8MiB`.
pub fn approximate_size(bytes: u64) -> String {
    approximate(bytes as f64, SIZE)
}

/// Writes a count to three digits, as in `124k`.
pub fn approximate_count(count: u64) -> String {
    approximate(count as f64, COUNT)
}

/// Uses the largest unit that needs at most two decimals.
fn exact(value: u128, scale: &Scale) -> String {
    let fits = |size: u128| value >= size && (value * 100).is_multiple_of(size);
    let (name, size) = scale
        .iter()
        .rfind(|(_, size)| fits((*size).into()))
        .unwrap_or(&scale[0]);
    let hundredths = value * 100 / u128::from(*size);
    let number = format!("{}.{:02}", hundredths / 100, hundredths % 100);
    format!(
        "{}{name}",
        number.trim_end_matches('0').trim_end_matches('.')
    )
}

fn approximate(value: f64, scale: &Scale) -> String {
    let fits = |size: u64| value >= 0.9995 * size as f64;
    let &(name, size) = scale
        .iter()
        .rfind(|(_, size)| fits(*size))
        .unwrap_or(&scale[0]);
    let number = value / size as f64;
    let decimals = if size == 1 {
        0
    } else {
        usize::from(number < 99.95) + usize::from(number < 9.995)
    };
    format!("{number:.decimals$}{name}")
}
