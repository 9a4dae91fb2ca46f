//! Threads that neither start nor end in the middle of a fork.

use std::{
    cell::Cell,
    io,
    thread::{Builder, Thread},
};

use super::handlers::{Postponement, postpone};

thread_local! {
    /// Dropped after the standard library has finished with the thread.
    static ENDING: Cell<Option<Postponement>> = const { Cell::new(None) };
}

/// Starts a detached thread.
///
/// The standard library takes a global lock as a thread starts and as it ends, to keep a list of
/// stacks. A child that was forked just then could start no thread of its own.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let starting = postpone();
    let handle = Builder::new().name(name.into()).spawn(move || {
        drop(starting);
        work();
        ENDING.set(Some(postpone()));
    })?;
    Ok(handle.thread().clone())
}
