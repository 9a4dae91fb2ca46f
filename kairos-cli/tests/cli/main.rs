//! The `kairos` program, run as users run it.

mod commands;
mod harness;
mod shell;
mod up;
