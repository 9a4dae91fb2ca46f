//! Workloads and experiments for Kairos.
