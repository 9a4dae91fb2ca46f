//! Frees closed links off the polling threads: unmapping gigabytes or destroying a queue pair
//! takes milliseconds.

use std::sync::{OnceLock, mpsc};

use crate::fork::{self, PerProcess};

/// A closed link, which is good only for dropping.
type Remains = Box<dyn Send>;

static REAPER: PerProcess<OnceLock<mpsc::Sender<Remains>>> = PerProcess::new();

fn reaper() -> &'static mpsc::Sender<Remains> {
    REAPER.get().get_or_init(|| {
        let (sender, links) = mpsc::channel();
        // Without the thread the channel is closed, and each sender frees its own link.
        let _ = fork::spawn("kairos-reaper", || links.into_iter().for_each(drop));
        sender
    })
}

pub(crate) fn start() {
    reaper();
}

pub(crate) fn dispose(link: Remains) {
    let _ = reaper().send(link);
}
