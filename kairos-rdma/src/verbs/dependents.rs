//! What must let go when a device or one of its ports is lost.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::{Error, Result};

pub(super) trait Dependent: Send + Sync {
    /// The port that it cannot do without, if any.
    fn port(&self) -> Option<u8>;

    /// May be called more than once.
    fn let_go(&self, cause: &str);
}

/// Those of one device.
#[derive(Default)]
pub(super) struct Dependents(Mutex<State>);

#[derive(Default)]
struct State {
    all: Vec<Weak<dyn Dependent>>,
    /// Why the device was lost.
    loss: Option<String>,
}

impl Dependents {
    /// One that comes after the device's loss lets go at once.
    pub fn add(&self, dependent: &Arc<impl Dependent + 'static>) {
        let mut state = self.state();
        if let Some(cause) = state.loss.clone() {
            // Letting go can take long, and workers wait for this lock.
            drop(state);
            return dependent.let_go(&cause);
        }
        let all = &mut state.all;
        if all.len() == all.capacity() {
            all.retain(|dependent| dependent.strong_count() > 0);
            all.reserve(all.len());
        }
        all.push(Arc::downgrade(dependent) as _);
    }

    /// Fails if the device is lost.
    pub fn check(&self) -> Result<()> {
        (self.state().loss.clone()).map_or(Ok(()), |cause| Err(Error::Down(cause)))
    }

    pub fn lose_port(&self, port: u8, cause: &str) {
        let alive = self.alive().into_iter();
        (alive.filter(|it| it.port() == Some(port))).for_each(|it| it.let_go(cause));
    }

    pub fn lose_device(&self, cause: &str) {
        self.state().loss = Some(cause.into());
        let mut alive = self.alive();
        // Links first: they have a failure timeout to beat, and unpinning a store takes long.
        alive.sort_by_key(|dependent| dependent.port().is_none());
        alive.iter().for_each(|dependent| dependent.let_go(cause));
    }

    fn alive(&self) -> Vec<Arc<dyn Dependent>> {
        self.state().all.iter().filter_map(Weak::upgrade).collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
