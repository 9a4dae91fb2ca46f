//! The history checker finds every anomaly, and nothing else.

mod anomalies;
mod properties;
