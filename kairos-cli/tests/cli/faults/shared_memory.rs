//! What shared memory does, and leaves behind, when processes stop or die.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use kairos_client::{Client, Error};

use super::*;

#[test]
fn a_get_on_shared_memory_needs_no_running_server() {
    let home = Home::new();
    let _up = home.up("--nodes 1 --fabric shm");
    home.run("put key value").ok();
    let builder = Client::builder().timeout(Duration::from_millis(200));
    let client = builder.cache_bytes(0).connect(home.path("kairos")).unwrap();
    eventually("a commit", || client.get("key").is_ok());
    let node = home.pids()[0];
    signal(node, Signal::SIGSTOP);
    eventually("every thread to stop", || {
        let threads = fs::read_dir(format!("/proc/{node}/task"))
            .unwrap()
            .flatten();
        let mut states = threads.flat_map(|thread| fs::read_to_string(thread.path().join("stat")));
        states.all(|state| state.contains(") T "))
    });
    let mut tx = client.begin();
    assert_eq!(tx.get("key").unwrap().unwrap(), "value");
    assert!(matches!(tx.commit(), Err(Error::Unavailable(_))));
}

/// The paths of a process's open files, shared mappings and Unix sockets.
fn paths_held_by(pid: u32) -> Vec<String> {
    let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let mut paths: Vec<_> = (descriptors
        .filter(|fd| !matches!(fd.file_name().as_encoded_bytes(), b"0" | b"1" | b"2")))
    .flat_map(|fd| fs::read_link(fd.path()))
    .map(|path| path.display().to_string())
    .collect();
    for socket in read("net/unix").lines() {
        if let [.., inode, path] = socket.split_whitespace().collect::<Vec<_>>()[..]
            && paths.contains(&format!("socket:[{inode}]"))
        {
            paths.push(path.into());
        }
    }
    let maps = read("maps");
    let shared = maps
        .lines()
        .filter(|map| map.split(' ').nth(1).unwrap().ends_with('s'));
    paths.extend(shared.filter_map(|map| Some(map[map.find('/')?..].to_owned())));
    paths.retain(|path| path.starts_with('/'));
    paths
}

#[test]
fn killed_nodes_and_clients_leave_no_files() {
    let home = Home::new();
    let names = |dir: &Path| -> BTreeSet<_> {
        let entries = fs::read_dir(dir).unwrap().flatten();
        entries
            .map(|entry| entry.file_name().into_string().unwrap())
            .collect()
    };
    let shm_before = names("/dev/shm".as_ref());
    let mut up = home.up("--fabric shm");
    let mut shell = home.spawn("shell --timeout 60s");
    assert_eq!(shell.ask("put k v"), "ok");
    let pids = [home.pids(), vec![shell.child.id()]].concat();
    let held: Vec<_> = pids.iter().flat_map(|&pid| paths_held_by(pid)).collect();
    assert!(
        held.iter().any(|path| path.starts_with("/memfd:")),
        "{held:?}"
    );

    pids.iter().for_each(|&pid| signal(pid, Signal::SIGKILL));
    up.end(Signal::SIGKILL);
    eventually("their end", || !pids.iter().any(|&pid| is_running(pid)));
    let mut left = held
        .iter()
        .map(Path::new)
        .filter(|path| path.exists() && *path != Path::new("/dev/null"));
    assert_eq!(
        left.find(|path| !path.starts_with(home.path("kairos"))),
        None
    );
    assert_eq!(Vec::from_iter(names(&home.path(""))), ["kairos"]);
    let kept = names(&home.path("kairos"));
    assert!(
        kept.iter()
            .all(|name| ["cluster.toml", "control", "peer.secret"].contains(&name.as_str())),
        "{kept:?}"
    );
    let shm = &names("/dev/shm".as_ref()) - &shm_before;
    assert!(!shm.iter().any(|name| name.contains("kairos")), "{shm:?}");
}
