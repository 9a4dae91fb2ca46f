//! The poller's side of the completion queues that its links use.

use std::{os::fd::AsRawFd, sync::Arc};

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

use super::{channel::Channel, completion_queue::Arrival, sorter::Sorter};
use crate::{LinkError, LinkId, error::During};

/// Set in the epoll key of a completion channel. The rest is its descriptor.
const QUEUE_KEY: u64 = 1 << 63;

#[derive(Default)]
pub(crate) struct Dispatcher(Vec<Entry>);

struct Entry {
    sorter: Arc<Sorter>,
    links: usize,
}

fn key(sorter: &Sorter) -> u64 {
    QUEUE_KEY | sorter.fd().as_raw_fd() as u64
}

impl Dispatcher {
    fn position(&self, sorter: &Arc<Sorter>) -> Option<usize> {
        (self.0.iter()).position(|entry| Arc::ptr_eq(&entry.sorter, sorter))
    }

    pub fn attach(
        &mut self,
        channel: &mut Channel,
        link: LinkId,
        epoll: &Epoll,
    ) -> Result<(), LinkError> {
        channel.depend_on_device();
        let completions = channel.completions();
        let (sorter, mut added) = (&completions.sorter, Ok(()));
        if let Some(at) = self.position(sorter) {
            self.0[at].links += 1;
        } else {
            if !sorter.take_poller() {
                let mistake = "the link was set up for another poller's completion queue";
                return Err(LinkError::Failed(mistake.into()));
            }
            let sorter = Arc::clone(sorter);
            let event = EpollEvent::new(EpollFlags::EPOLLIN, key(&sorter));
            added = epoll.add(sorter.fd(), event);
            self.0.push(Entry { sorter, links: 1 });
        }
        completions.route_to(Some(link));
        Ok(added.during("watch a completion queue")?)
    }

    pub fn detach(&mut self, channel: &mut Channel, epoll: &Epoll) {
        let completions = channel.completions();
        let attached = completions.route_to(None);
        let Some(at) = attached.and(self.position(&completions.sorter)) else {
            return;
        };
        self.0[at].links -= 1;
        if self.0[at].links == 0 {
            let Entry { sorter, .. } = self.0.swap_remove(at);
            // This fails only if adding it did.
            let _ = epoll.delete(sorter.fd());
            sorter.release_poller();
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[cfg(test)]
    pub fn queues(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn dispatch(&self, mut deliver: impl FnMut(LinkId, Arrival)) {
        for entry in &self.0 {
            entry.sorter.dispatch(&mut deliver);
        }
    }

    /// Asks every queue for an event, and returns whether all have agreed.
    pub fn arm(&self) -> bool {
        self.0.iter().all(|entry| entry.sorter.arm().is_ok())
    }

    /// Takes note of what epoll reported under a key that is no link's.
    pub fn notice(&self, reported: u64) {
        for entry in self.0.iter().filter(|it| key(&it.sorter) == reported) {
            entry.sorter.take_event();
        }
    }
}
