//! The Kairos protocol in virtual time, and a history checker.

pub mod history;
