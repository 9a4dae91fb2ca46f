//! What runs around each `fork`.

use std::{
    cell::Cell,
    mem::ManuallyDrop,
    os::fd::RawFd,
    sync::{
        Condvar, Mutex, MutexGuard, Once, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
};

/// It changes only in a new child, which has one thread, so no ordering is needed.
static GENERATION: AtomicU64 = AtomicU64::new(0);
static STATE: Mutex<State> = Mutex::new(State {
    postponements: 0,
    descriptors: Vec::new(),
});
static NOT_POSTPONED: Condvar = Condvar::new();

struct State {
    postponements: usize,
    /// To be closed in a child.
    descriptors: Vec<RawFd>,
}

thread_local! {
    /// The forking thread holds the lock across the fork. With no destructor, this is usable even
    /// while the thread ends.
    static HELD: Cell<Option<ManuallyDrop<MutexGuard<'static, State>>>> = const { Cell::new(None) };
}

/// Tells a process from each of its ancestors. Unlike a process id, it is never reused among them.
#[derive(Clone, Copy, Debug)]
pub struct Generation(u64);

impl Generation {
    /// This process's.
    pub fn current() -> Self {
        install();
        Self(GENERATION.load(Ordering::Relaxed))
    }

    /// False in a process that was forked since [`Self::current`] gave this value.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == GENERATION.load(Ordering::Relaxed)
    }
}

/// While one of these lives, `fork` waits, on every thread.
#[must_use = "a fork is postponed only until this is dropped"]
pub struct Postponement(());

/// Makes any `fork` wait until the result is dropped, which must be soon. Calls may nest.
///
/// A lock that is only ever taken under a postponement is free in every child.
pub fn postpone() -> Postponement {
    install();
    state().postponements += 1;
    Postponement(())
}

impl Postponement {
    /// The caller owns the descriptors, and must not touch them in a child.
    pub(super) fn close_in_children(&self, descriptors: &[RawFd]) {
        state().descriptors.extend(descriptors);
    }

    /// The inverse, for descriptors that are about to be closed here.
    pub(super) fn release(&self, descriptors: &[RawFd]) {
        state().descriptors.retain(|fd| !descriptors.contains(fd));
    }
}

impl Drop for Postponement {
    fn drop(&mut self) {
        let mut state = state();
        state.postponements -= 1;
        if state.postponements == 0 {
            NOT_POSTPONED.notify_all();
        }
    }
}

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn install() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        // SAFETY: the handlers do not unwind, and the child's only closes descriptors and unlocks.
        let code = unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
        assert_eq!(code, 0, "there is no memory for fork handlers");
    });
}

extern "C" fn before() {
    let state = NOT_POSTPONED.wait_while(state(), |state| state.postponements > 0);
    let state = state.unwrap_or_else(PoisonError::into_inner);
    HELD.set(Some(ManuallyDrop::new(state)));
}

extern "C" fn in_parent() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Ordering::Relaxed);
    if let Some(mut state) = HELD.take().map(ManuallyDrop::into_inner) {
        // The list ends up empty, because this child will reuse the numbers, and may fork too.
        for descriptor in state.descriptors.drain(..) {
            // SAFETY: its owner is now of an earlier generation, and so neither uses nor closes it.
            unsafe { libc::close(descriptor) };
        }
    }
}
