//! Nonces, tokens and first packet numbers.

/// Asks the kernel each time, so a forked child never repeats its parent.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux provides random bytes");
    bytes
}
