//! Tells the operator when a host that has an RDMA device settles for TCP.

use std::sync::{Mutex, PoisonError};

use crate::{fork::PerProcess, verbs};

/// A peer chooses some of the words, so the number of warnings is bounded.
const REASONS_MAX: usize = 64;

static WARNED: PerProcess<Mutex<Reasons>> = PerProcess::new();

#[derive(Default)]
struct Reasons(Vec<String>);

impl Reasons {
    /// Reasons that differ only in numbers, such as sizes and addresses, count as one.
    fn is_new(&mut self, reason: &str) -> bool {
        let kind = reason.replace(|c: char| c.is_ascii_digit(), "");
        let is_new = self.0.len() < REASONS_MAX && !self.0.contains(&kind);
        if is_new {
            self.0.push(kind);
        }
        is_new
    }
}

/// Warns once for each reason why verbs failed under an automatic choice.
pub(crate) fn report_fallback(reason: &str) {
    let warned = || WARNED.get().lock().unwrap_or_else(PoisonError::into_inner);
    if verbs::has_device() && warned().is_new(reason) {
        tracing::warn!("falling back from verbs to TCP: {reason}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reason_is_told_once_and_their_number_is_bounded() {
        let mut reasons = Reasons(Vec::new());
        let told = ["needs 64 KiB", "needs 128 KiB", "no path", "no path"];
        assert_eq!(
            told.map(|reason| reasons.is_new(reason)),
            [true, false, true, false]
        );
        let flood = (0..1000).filter(|&len| reasons.is_new(&"x".repeat(len)));
        assert_eq!(flood.count(), REASONS_MAX - 2);
    }
}
