//! The lock on a client's engine.
//!
//! Waking a task may poll or drop it on the spot, and either takes the lock. So wakers are collected
//! while it is held, and woken once it is not.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use crate::engine::Engine;

thread_local! {
    static SPARE: Cell<Vec<Waker>> = const { Cell::new(Vec::new()) };
}

/// The guard is gone only while this is being dropped.
pub(crate) struct Locked<'a>(Option<MutexGuard<'a, Engine>>);

impl<'a> Locked<'a> {
    #[inline]
    pub fn new(engine: &'a Mutex<Engine>) -> Self {
        Self(Some(engine.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    fn unlock_and_wake(&mut self) {
        let spare = SPARE.try_with(Cell::take).unwrap_or_default();
        let mut due = std::mem::replace(&mut self.waiters.due, spare);
        self.0 = None;
        due.drain(..).for_each(Waker::wake);
        let _ = SPARE.try_with(|spare| spare.set(due));
    }
}

impl Deref for Locked<'_> {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        self.0.as_ref().expect("it is locked")
    }
}

impl DerefMut for Locked<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Engine {
        self.0.as_mut().expect("it is locked")
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.waiters.due.is_empty() {
            self.unlock_and_wake();
        }
    }
}
