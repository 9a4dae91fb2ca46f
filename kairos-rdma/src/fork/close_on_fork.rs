//! Descriptors that a child does not keep.

use std::{
    mem,
    ops::{Deref, DerefMut},
    os::fd::{AsFd, AsRawFd, RawFd},
};

use super::handlers::{Generation, postpone};

/// Does for `fork` what `O_CLOEXEC` does for `exec`. A socket ends only when its last copy is
/// closed, so a child's copy would keep a dead parent's link open.
///
/// In a child the value is never dropped, and using it panics.
pub(crate) struct CloseOnFork<T> {
    /// Gone only while this is being dropped.
    value: Option<T>,
    descriptors: Box<[RawFd]>,
    generation: Generation,
}

impl<T: AsFd> CloseOnFork<T> {
    /// `open` must not block, and its result must own its descriptor.
    pub fn open<E>(open: impl FnOnce() -> Result<T, E>) -> Result<Self, E> {
        Self::open_with(open, |value| [value.as_fd().as_raw_fd()])
    }
}

impl<T> CloseOnFork<T> {
    /// Like [`Self::open`], for a value whose own descriptors `descriptors` lists.
    pub fn open_with<E, const N: usize>(
        open: impl FnOnce() -> Result<T, E>,
        descriptors: impl FnOnce(&T) -> [RawFd; N],
    ) -> Result<Self, E> {
        let postponement = postpone();
        let value = open()?;
        let descriptors = descriptors(&value);
        postponement.close_in_children(&descriptors);
        Ok(Self {
            value: Some(value),
            descriptors: descriptors.into(),
            generation: Generation::current(),
        })
    }
}

const INHERITED: &str = "a descriptor of the parent process was used after a fork";

impl<T> Deref for CloseOnFork<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let is_ours = self.generation.is_current();
        self.value.as_ref().filter(|_| is_ours).expect(INHERITED)
    }
}

impl<T> DerefMut for CloseOnFork<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        let is_ours = self.generation.is_current();
        self.value.as_mut().filter(|_| is_ours).expect(INHERITED)
    }
}

impl<T> Drop for CloseOnFork<T> {
    fn drop(&mut self) {
        if self.generation.is_current() {
            let postponement = postpone();
            postponement.release(&self.descriptors);
            self.value = None;
        } else {
            mem::forget(self.value.take());
        }
    }
}
