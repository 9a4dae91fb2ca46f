//! The protocol under scripted and random schedules, and the checker that judges it.

mod anomalies;
mod caching;
mod disks;
mod failover;
mod hard_cases;
mod history;
mod nonsense;
mod pressure;
mod rig;
mod rules;
mod seeds;
mod timing;
