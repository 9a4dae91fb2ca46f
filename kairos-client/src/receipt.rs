//! Naming a commit whose outcome is unknown.

use std::fmt;
use std::str::FromStr;

use kairos_core::layout::hash_key;
use kairos_core::types::{ShardId, Timestamp, TxnId};

/// Names a commit that ended as [`Error::Unknown`](crate::Error::Unknown), so that any client of
/// the cluster can ask for its [outcome](crate::Client::outcome) later.
///
/// It converts to and from one word of text, which the error's message ends with too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt(pub(crate) kairos_core::client::Receipt);

/// How a commit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It took effect.
    Committed,
    /// It did not, and never will.
    Aborted,
}

/// The text is not a [`Receipt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("that is not a receipt, or not all of one; copy the last word of the error's message")]
#[non_exhaustive]
pub struct ParseReceiptError;

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kairos_core::client::Receipt {
            incarnation,
            home,
            txn,
        } = self.0;
        let (home, ts) = (home.0, txn.ts.0);
        let fields = format!(
            "{incarnation:x}-{home:x}-{ts:x}-{:x}-{:x}",
            txn.client, txn.attempt
        );
        // Without the checksum, a mistyped one would name an attempt that never committed.
        write!(f, "{fields}-{:x}", hash_key(0, fields.as_bytes()).0 as u32)
    }
}

impl FromStr for Receipt {
    type Err = ParseReceiptError;

    fn from_str(text: &str) -> Result<Self, ParseReceiptError> {
        let text = text.trim();
        let mut fields = text.split('-').map(|field| u64::from_str_radix(field, 16));
        let mut next = || fields.next().and_then(Result::ok).ok_or(ParseReceiptError);
        let receipt = Self(kairos_core::client::Receipt {
            incarnation: next()?,
            home: ShardId(next()? as u16),
            txn: TxnId {
                ts: Timestamp(next()?),
                client: next()?,
                attempt: next()?,
            },
        });
        let is_intact = receipt.to_string().eq_ignore_ascii_case(text);
        is_intact.then_some(receipt).ok_or(ParseReceiptError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_of_a_receipt_stays_readable_and_any_slip_in_it_is_refused() {
        let text = "fedcba9876543210-7f-18837a6c0f2e1d00-1-400003-ac2ce55";
        let receipt: Receipt = text.parse().unwrap();
        assert_eq!(
            (receipt.0.home, receipt.0.txn.attempt),
            (ShardId(127), 0x40_0003)
        );
        assert_eq!(receipt.to_string(), text);
        for at in 0..text.len() {
            let mut slipped = text.to_owned();
            slipped.replace_range(at..=at, if &text[at..=at] == "5" { "6" } else { "5" });
            assert_eq!(slipped.parse::<Receipt>(), Err(ParseReceiptError));
            assert_eq!(text[..at].parse::<Receipt>(), Err(ParseReceiptError));
        }
    }
}
