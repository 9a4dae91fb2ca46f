//! The Kairos server: pinned workers that drive the protocol over a fabric.
//!
//! A node listens first, and waits to join a cluster: by a bootstrap, or by hearing from a member.
//! Everything that blocks, such as dialing or asking etcd, happens on threads of its own, which
//! reach a worker through its mailbox. This crate's API is internal to Kairos.
//!
//! No module uses one in a row above its own:
//!
//! | Modules | Their job |
//! |---|---|
//! | `fleet`, `local`, `recipe` | Whole clusters on one host |
//! | `node` | Starts and stops everything below |
//! | `gate`, `monitor`, `discovery`, `status` | Answer callers, and find the cluster |
//! | `membership`, `startup` | Join the cluster, once |
//! | `worker` | The polling loop |
//! | `control`, `dialer`, `disk`, `huge_pages` | A worker's blocking work |
//! | `comeback` | Returns links from TCP to verbs |
//! | `member`, `mailbox`, `peers` | How other threads reach a worker, and who is on its links |
//! | `context`, `supervisor`, `cores`, `numa`, `descriptors` | Settings, threads and the host's limits |

#![forbid(unsafe_code)]

mod comeback;
mod context;
mod control;
mod cores;
mod descriptors;
mod dialer;
mod discovery;
mod disk;
mod error;
mod fleet;
mod gate;
mod huge_pages;
mod local;
mod mailbox;
mod member;
mod membership;
mod monitor;
mod node;
mod numa;
mod peers;
mod recipe;
mod startup;
mod status;
mod supervisor;
mod worker;

pub use error::{Error, Result};
pub use fleet::Fleet;
pub use local::LocalCluster;
pub use node::Node;
pub use recipe::Recipe;
