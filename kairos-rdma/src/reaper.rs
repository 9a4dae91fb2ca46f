//! Frees closed links off the polling threads: unmapping gigabytes or destroying a queue pair
//! takes milliseconds.

use std::{
    sync::{LazyLock, mpsc},
    thread,
};

/// A closed link, which is good only for dropping.
type Remains = Box<dyn Send>;

static REAPER: LazyLock<mpsc::Sender<Remains>> = LazyLock::new(|| {
    let (sender, links) = mpsc::channel();
    // Without the thread the channel is closed, and each sender frees its own link.
    let _ = thread::Builder::new()
        .name("kairos-reaper".into())
        .spawn(|| links.into_iter().for_each(drop));
    sender
});

pub(crate) fn start() {
    LazyLock::force(&REAPER);
}

pub(crate) fn dispose(link: Remains) {
    let _ = REAPER.send(link);
}
