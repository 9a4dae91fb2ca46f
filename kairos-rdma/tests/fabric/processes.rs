//! What `kill -9` does to the other end, and what it leaves.

use std::{
    collections::HashSet,
    fs,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use kairos_rdma::{Fabric, Lane, LinkError};

use crate::{
    harness::{Poller, eventually},
    server::Server,
};

conformance!(
    a_peers_death_wakes_a_sleeper,
    a_peers_death_reaches_a_sender_that_never_sleeps,
    a_kill_leaves_no_files,
);

fn a_peers_death_wakes_a_sleeper(fabric: Fabric) {
    let server = Server::start(fabric);
    let (mut poller, [link]) = Poller::with([server.dial()]);
    poller.assert_echoes(link);
    std::thread::scope(|scope| {
        scope.spawn(|| drop(server));
        assert_eq!(poller.closure(link), LinkError::PeerClosed);
    });
}

fn a_peers_death_reaches_a_sender_that_never_sleeps(fabric: Fabric) {
    let server = Server::start(fabric);
    let (mut poller, [link]) = Poller::with([server.dial()]);
    poller.assert_echoes(link);
    drop(server);
    eventually("the link to close", || {
        poller.links.send(link, Lane::Message, b"anyone?");
        poller.poll() > 0
    });
    assert_eq!(poller.closure(link), LinkError::PeerClosed);
}

fn a_kill_leaves_no_files(fabric: Fabric) {
    let inherited = open_files(Path::new("/proc/self/fd"));
    let server = Server::start(fabric);
    let (mut poller, [link]) = Poller::with([server.dial()]);
    poller.assert_echoes(link);

    let mut used = &open_files(&server.proc("fd")) - &inherited;
    for socket in table(&server.proc("net/unix")) {
        if used.contains(Path::new(&format!("socket:[{}]", socket[6]))) {
            used.extend(socket.get(7).map(PathBuf::from));
        }
    }
    let maps = table(&server.proc("maps"));
    let shared = maps.iter().filter(|map| map[1].ends_with('s'));
    used.extend(shared.filter_map(|map| map.get(5).map(PathBuf::from)));
    assert!(used.contains(Path::new("/memfd:kairos-region")), "{used:?}");

    drop(server);
    used.retain(|path| fs::metadata(path).is_ok_and(|file| !file.file_type().is_char_device()));
    assert_eq!(used, HashSet::new());
}

fn open_files(folder: &Path) -> HashSet<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().flatten();
    entries.flat_map(|fd| fs::read_link(fd.path())).collect()
}

/// The words of each line of a file in `/proc`.
pub fn table(path: &Path) -> Vec<Vec<String>> {
    let words = |line: &str| line.split_whitespace().map(Into::into).collect();
    let text = fs::read(path).unwrap();
    String::from_utf8_lossy(&text).lines().map(words).collect()
}
