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
//! let (mut received, mut idler) = (Vec::new(), Idler::new());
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

mod counters;
mod devices;
mod error;
mod event;
mod idler;
mod link;
mod links;
mod mapping;
mod memory;
mod options;
mod reaper;
mod region;
mod setup;
mod shm;
mod sleeper;
mod slots;
mod stream;
mod tcp;
mod transport;
#[cfg_attr(not(feature = "verbs"), path = "verbs/absent.rs")]
mod verbs;

pub use counters::Counters;
pub use devices::{DeviceInfo, GidInfo, GidKind, LinkLayer, PortState, check, devices};
pub use error::{ConnectError, Error, LinkError, ReadError, Result};
pub use event::{Event, Lane};
pub use idler::Idler;
pub use link::Link;
pub use links::Links;
pub use mapping::Mapping;
pub use memory::HUGE_PAGE_BYTES;
pub use options::{Fabric, Options, Role, Secret};
pub use region::{Export, Region};
pub use setup::{Listener, Request, Serving, ask, dial};
pub use sleeper::Sleeper;
pub use slots::LinkId;

/// The longest message or answer.
pub const MESSAGE_MAX_BYTES: usize = 64 << 20;
/// The longest message that an acceptor takes from a [`Role::Client`]. The largest transaction fits.
pub const CLIENT_MESSAGE_MAX_BYTES: usize = 17 << 20;
/// The longest payload of [`dial`] or [`ask`].
pub const REQUEST_MAX_BYTES: usize = 1 << 20;
/// The longest [`Links::read`].
pub const READ_MAX_BYTES: usize = 16 << 10;
/// A link with more than this waiting to be sent is closed.
pub const BACKLOG_MAX_BYTES: usize = 256 << 20;

/// Makes property tests repeatable.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(0x6b61_6972),
        failure_persistence: None,
        ..Default::default()
    }
}
