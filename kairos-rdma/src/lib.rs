//! Moves bytes between Kairos processes over RDMA verbs, shared memory or TCP.
//!
//! Control threads make a [`Link`] with [`dial`] and a [`Listener`]; both block. A polling thread
//! then owns it in a [`Links`], where nothing blocks. The dialer can also read the acceptor's
//! [`Region`]s without the acceptor's help. This crate knows nothing of what the bytes mean.
//!
//! ```
//! use kairos_rdma::{Event, Idler, Lane, Links, Listener, Options, Role, dial};
//! use std::{sync::mpsc, time::Duration};
//!
//! let listener = Listener::bind("127.0.0.1:0".parse()?, Options::default())?;
//! let addr = listener.local_addr();
//! let (accepted, inbox) = mpsc::channel();
//! let _serving = listener.serve(move |request| {
//!     let _ = accepted.send(request.accept(&[]));
//! });
//!
//! let mut links = Links::new()?;
//! let link = dial(addr, &Options::default(), Role::Client, b"hello")?;
//! let client = links.insert(link);
//! links.insert(inbox.recv()??);
//! links.send(client, Lane::Message, b"ping");
//! links.flush();
//!
//! let (mut received, mut idler) = (Vec::new(), Idler::default());
//! while received.is_empty() {
//!     let events = links.poll(|event| {
//!         if let Event::Message { bytes, .. } = event {
//!             received = bytes.to_vec();
//!         }
//!     });
//!     if events > 0 {
//!         idler.reset();
//!     } else if idler.idle() && links.arm() {
//!         links.sleeper().sleep(Duration::from_millis(100));
//!     }
//! }
//! assert_eq!(received, b"ping");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod any_transport;
mod comeback;
mod counters;
mod device_info;
mod devices;
mod error;
mod event;
mod fabric;
mod fallback;
mod fields;
pub mod fork;
mod idler;
mod limits;
mod link;
mod link_id;
mod links;
mod mapping;
mod memory;
mod options;
mod random;
mod reaper;
mod region;
mod setup;
mod shm;
mod sleeper;
mod slots;
mod stream;
#[cfg(test)]
#[path = "../tests/fabric/switch.rs"]
mod switch;
mod tcp;
mod time_slice;
mod transport;
mod verbs;
mod wire;

pub use comeback::Comeback;
pub use counters::Counters;
pub use device_info::{DeviceInfo, GidInfo, GidKind, LinkLayer, PortState, Protocol};
pub use devices::{check, devices, likely_route};
pub use error::{ConnectError, Error, LinkError, ReadError, Result};
pub use event::{Event, Lane};
pub use fabric::Fabric;
pub use idler::{Idler, Polling};
pub use limits::{
    BACKLOG_MAX_BYTES, CLIENT_MESSAGE_MAX_BYTES, MESSAGE_MAX_BYTES, READ_MAX_BYTES,
    REQUEST_MAX_BYTES,
};
pub use link::Link;
pub use link_id::LinkId;
pub use links::Links;
pub use mapping::Mapping;
pub use memory::{HUGE_PAGE_BYTES, make_huge};
pub use options::{Options, Role, Secret};
pub use region::{Export, Region};
pub use setup::{Listener, Request, Serving, ask, dial, dial_for};
pub use sleeper::Sleeper;
pub use time_slice::shorten_time_slice;
pub use verbs::{Partition, Route, SharedQueue, has_device, route};

/// Makes property tests repeatable.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(0x6b61_6972),
        failure_persistence: None,
        ..Default::default()
    }
}
