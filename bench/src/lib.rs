//! Workloads and experiments for Kairos.

pub mod verify;
