//! Set-up, which blocks and always starts on TCP.
//!
//! The two ends greet and authenticate, and the dialer sends its request. For a link the acceptor
//! then offers fabrics one at a time. Within an offer the ends take turns, and either may decline
//! in place of its step. A welcome confirms the last offer.

mod auth;
mod dial;
mod fallback;
mod fields;
mod listener;
mod request;
mod wire;

pub use dial::{ask, dial};
pub(crate) use fallback::report_fallback;
#[cfg(feature = "verbs")]
pub(crate) use fields::Fields;
pub use listener::{Listener, Serving};
pub use request::Request;
pub(crate) use wire::{Attempt, Wire};

pub(crate) const REGIONS_MAX: usize = 4096;

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux provides random bytes");
    bytes
}
