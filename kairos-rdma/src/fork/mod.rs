//! What keeps a forked child apart from its parent.
//!
//! A child has copies of its parent's memory and descriptors, but only the thread that forked. A
//! lock may be held for ever and the data under it half written. Sockets, epoll instances, rings and
//! queue pairs are still the parent's: to use one, or even to shut it down politely, breaks the
//! parent's link. So a child repairs nothing. It abandons what it inherited, and starts again:
//!
//! - A [`Generation`] tells inherited state from this process's own, with one load.
//! - [`PerProcess`] holds state that each process makes for itself.
//! - The child's copies of the links' descriptors are closed at the fork, and shared memory is left
//!   out of it, so that neither outlives the parent.
//! - [`postpone`] keeps a fork out of the few moments that a child could not recover from.
//!
//! A child must not use or drop an inherited [`Links`](crate::Links), [`Link`](crate::Link) or
//! [`Region`](crate::Region), which [`PerProcess`] ensures. All of this rests on `pthread_atfork`,
//! which a raw `clone` system call bypasses.

mod close_on_fork;
mod handlers;
mod per_process;
mod thread;

pub(crate) use close_on_fork::CloseOnFork;
pub use handlers::{Generation, Postponement, postpone};
pub use per_process::PerProcess;
pub use thread::spawn;
