//! State that each process makes for itself.

use std::{
    marker::PhantomData,
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};

use super::handlers::Generation;

/// A value that starts as its default in each process. One that was inherited is never read or
/// dropped, so it does not matter what its locks and threads were doing at the fork.
pub struct PerProcess<T> {
    /// Null, or from a `Box`. An entry is freed only by `drop`, in the process that made it.
    entry: AtomicPtr<Entry<T>>,
    /// Any thread may make, share or drop the value, as with a `OnceLock`.
    _value: PhantomData<std::sync::OnceLock<T>>,
}

struct Entry<T> {
    generation: Generation,
    value: T,
}

impl<T> PerProcess<T> {
    /// A cell with no value yet.
    pub const fn new() -> Self {
        Self {
            entry: AtomicPtr::new(ptr::null_mut()),
            _value: PhantomData,
        }
    }

    #[inline]
    fn own(&self) -> Result<&T, *mut Entry<T>> {
        let entry = self.entry.load(Ordering::Acquire);
        // SAFETY: a published entry stays allocated for as long as `self` is borrowed.
        match unsafe { entry.as_ref() } {
            Some(own) if own.generation.is_current() => Ok(&own.value),
            _ => Err(entry),
        }
    }
}

impl<T: Default> PerProcess<T> {
    /// This process's value. It takes no lock.
    #[inline]
    pub fn get(&self) -> &T {
        self.own().unwrap_or_else(|stale| self.replace(stale))
    }

    #[cold]
    fn replace(&self, stale: *mut Entry<T>) -> &T {
        let new = Box::into_raw(Box::new(Entry {
            generation: Generation::current(),
            value: T::default(),
        }));
        let swap = (self.entry).compare_exchange(stale, new, Ordering::AcqRel, Ordering::Acquire);
        if swap.is_err() {
            // SAFETY: another thread came first, so this entry was never published.
            drop(unsafe { Box::from_raw(new) });
        }
        self.get()
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.own().is_ok() {
            // SAFETY: the entry came from a `Box`, and nothing borrows from it any more.
            drop(unsafe { Box::from_raw(*self.entry.get_mut()) });
        }
    }
}
