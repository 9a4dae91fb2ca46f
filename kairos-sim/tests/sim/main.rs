//! The protocol under scripted and random schedules, and the checker that judges it.

mod anomalies;
mod caching;
mod disks;
mod early;
mod failover;
mod hard_cases;
mod history;
mod load;
mod loose;
mod losses;
mod nonsense;
mod pressure;
mod progress;
mod rebuilds;
mod resignation;
mod restore;
mod rig;
mod rules;
mod seeds;
mod stalls;
mod timing;
