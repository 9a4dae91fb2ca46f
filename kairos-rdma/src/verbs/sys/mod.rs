//! Bindings of libibverbs, which is loaded at run time so that Kairos also runs without it.
//!
//! They hold only what Kairos uses, under the library's own names, so its manual applies. Each
//! item is declared through a macro of `declare`, which also lists it for `header_test` to check
//! against the system's `verbs.h`.

#![allow(non_camel_case_types)]

#[macro_use]
mod declare;

mod constants;
#[cfg(test)]
pub mod fake;
mod fast_path;
#[cfg(test)]
mod header_test;
mod library;
mod structs;

pub(super) use self::{constants::*, fast_path::*, library::*, structs::*};
