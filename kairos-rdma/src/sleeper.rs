//! Sleeping until a link has something, without holding the links.

use std::{
    os::fd::{AsFd, AsRawFd},
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::{
        epoll::{Epoll, EpollCreateFlags},
        eventfd::{EfdFlags, EventFd},
    },
};

use crate::{Result, error::During, fork::CloseOnFork};

/// Longer timeouts would overflow a `timespec`. Ending early is always allowed.
const SLEEP_MAX: Duration = Duration::from_secs(86_400);

/// Sleeps on behalf of a [`Links`](crate::Links), from any thread.
#[derive(Clone)]
pub struct Sleeper(Arc<Shared>);

struct Shared {
    epoll: CloseOnFork<Epoll>,
    bell: CloseOnFork<EventFd>,
    saw_readiness: AtomicBool,
    state: Mutex<State>,
    leader_left: Condvar,
}

/// One sleeping thread, the leader, waits on the descriptors. Any others wait for it to leave.
#[derive(Default)]
struct State {
    has_leader: bool,
    followers: usize,
    bell_rung: bool,
    /// A call to `wake` that no sleep has answered yet.
    woken: bool,
    /// The links have made progress since they were last armed.
    forbidden: bool,
}

impl Sleeper {
    pub(crate) fn new() -> Result<Self> {
        let epoll = || Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC);
        let bell = || EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        Ok(Self(Arc::new(Shared {
            epoll: CloseOnFork::open_with(epoll, |epoll| [epoll.0.as_raw_fd()])
                .during("create an epoll instance")?,
            bell: CloseOnFork::open(bell).during("create an eventfd")?,
            saw_readiness: AtomicBool::new(false),
            state: Mutex::default(),
            leader_left: Condvar::new(),
        })))
    }

    /// Waits until a link has something, [`Self::wake`] is called, or `timeout` passes.
    ///
    /// Call it only after [`Links::arm`](crate::Links::arm) returned true. It may end early, as it
    /// does when another thread has made progress on the links since then.
    pub fn sleep(&self, timeout: Duration) {
        let (shared, timeout) = (&*self.0, timeout.min(SLEEP_MAX));
        let mut state = self.state();
        if state.woken || state.forbidden {
            state.woken = false;
            return;
        }
        if state.has_leader {
            state.followers += 1;
            let waited = shared.leader_left.wait_timeout(state, timeout);
            waited.unwrap_or_else(PoisonError::into_inner).0.followers -= 1;
            return;
        }
        state.has_leader = true;
        drop(state);

        // Polling the epoll descriptor takes no event from it, and has a timeout in nanoseconds.
        let mut fds = [shared.epoll.0.as_fd(), shared.bell.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if ppoll(&mut fds, Some(timeout.into()), None).is_ok() && fds[0].any() == Some(true) {
            shared.saw_readiness.store(true, Ordering::Relaxed);
        }

        let mut state = self.state();
        if state.bell_rung {
            let _ = shared.bell.read();
        }
        (state.has_leader, state.bell_rung, state.woken) = (false, false, false);
        if state.followers > 0 {
            shared.leader_left.notify_all();
        }
    }

    /// Ends every sleep in progress or, if there is none, the next one.
    pub fn wake(&self) {
        let mut state = self.state();
        state.woken = true;
        self.ring(&mut state);
    }

    pub(crate) fn forbid_sleep(&self) {
        let mut state = self.state();
        state.forbidden = true;
        self.ring(&mut state);
    }

    pub(crate) fn allow_sleep(&self) {
        self.state().forbidden = false;
    }

    pub(crate) fn epoll(&self) -> &Epoll {
        &self.0.epoll
    }

    /// Whether a sleep has been ended by a link's descriptor.
    #[inline]
    pub(crate) fn saw_readiness(&self) -> bool {
        self.0.saw_readiness.load(Ordering::Relaxed)
    }

    pub(crate) fn clear_readiness(&self) {
        self.0.saw_readiness.store(false, Ordering::Relaxed);
    }

    fn ring(&self, state: &mut State) {
        if state.has_leader && !state.bell_rung {
            state.bell_rung = self.0.bell.write(1).is_ok();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
