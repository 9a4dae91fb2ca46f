//! The `kairos` program, run as users run it.

mod commands;
mod harness;
mod host;
mod shell;
mod up;
