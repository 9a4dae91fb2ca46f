//! Each case forks in a process of its own, so that no child inherits another test's files.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::process::Command;
use std::sync::{Barrier, Once, mpsc};
use std::task::{Context, Waker};

use futures_executor::block_on;
use kairos_client::Error;
use kairos_host::{Contact, Overview};

use super::*;

const CLUSTER_VARIABLE: &str = "KAIROS_TEST_FORK_CLUSTER";
const ROUNDS: i64 = 40;

/// Runs the test called `name` again for each fabric, and there gives `case` the cluster file.
fn isolated(name: &str, case: impl FnOnce(&Path)) {
    if let Some(file) = std::env::var_os(CLUSTER_VARIABLE) {
        end_if_hung();
        return case(file.as_ref());
    }
    on_each_fabric(|setup| {
        let output = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", &format!("fork::{name}"), "--nocapture"])
            .env(CLUSTER_VARIABLE, &setup.local.file)
            .output()
            .unwrap();
        let said = [output.stdout, output.stderr].concat();
        let (fabric, said) = (setup.local.cluster.fabric, String::from_utf8_lossy(&said));
        assert!(
            output.status.success() && said.contains("1 passed"),
            "on {fabric}, {}: {said}",
            output.status
        );
    });
}

fn end_if_hung() {
    // SAFETY: this only sets a timer, whose signal ends the process.
    unsafe { libc::alarm(2 * PATIENCE.as_secs() as u32) };
}

#[must_use]
struct Child(libc::pid_t);

/// Returns `None` in the child, which must end through [`exit_after`].
fn fork() -> Option<Child> {
    // SAFETY: the child uses only the allocator, standard error and the client under test.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0, "{}", std::io::Error::last_os_error());
    (pid > 0).then_some(Child(pid))
}

fn exit_after(work: impl FnOnce()) -> ! {
    end_if_hung();
    let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
    // SAFETY: this ends the process, and so keeps it from returning to the test harness.
    unsafe { libc::_exit(failed.into()) }
}

fn in_child(work: impl FnOnce()) -> Child {
    fork().unwrap_or_else(|| exit_after(work))
}

impl Child {
    #[track_caller]
    fn succeeds(self) {
        let mut status = 0;
        // SAFETY: `status` outlives the call.
        assert_eq!(unsafe { libc::waitpid(self.0, &mut status, 0) }, self.0);
        assert_eq!(status, 0, "the child's wait status");
    }
}

/// A client that has all its links.
fn connect(file: &Path) -> Client {
    let client = Client::builder().timeout(PATIENCE).connect(file).unwrap();
    let nodes = Cluster::load(file).unwrap().nodes;
    let workers: usize = nodes.iter().map(|node| usize::from(node.workers)).sum();
    eventually("every link", || client.info().links.len() == workers);
    client
}

fn increment(client: &Client) -> Result<(), Error> {
    client.transact(|tx| {
        let count = number(tx.get("count")?);
        tx.put("count", (count + 1).to_string())
    })
}

fn work_as(client: &Client, name: &str) {
    for round in 0..ROUNDS {
        let value = format!("{name} {round}");
        client.put(name, &value).unwrap();
        assert_eq!(client.get(name).unwrap().unwrap(), value);
        increment(client).unwrap();
    }
}

/// What each entry of a folder in `/proc/self` says. Entries may vanish meanwhile.
fn own(folder: &str, read: impl Fn(&Path) -> Option<String>) -> BTreeSet<String> {
    let entries = std::fs::read_dir(Path::new("/proc/self").join(folder)).unwrap();
    entries.filter_map(|it| read(&it.ok()?.path())).collect()
}

fn sockets() -> BTreeSet<String> {
    own("fd", |path| {
        let target = path.read_link().ok()?.to_str()?.to_owned();
        target.starts_with("socket:").then_some(target)
    })
}

#[test]
fn three_generations_use_one_client_at_once() {
    isolated("three_generations_use_one_client_at_once", |file| {
        let client = connect(file);
        work_as(&client, "founder");
        let child = in_child(|| {
            work_as(&client.clone(), "child");
            let grandchild = in_child(|| work_as(&client, "grandchild"));
            work_as(&client, "child");
            grandchild.succeeds();
            assert_eq!(client.stats().commits, 6 * ROUNDS as u64);
            let threads = own("task", |it| std::fs::read_to_string(it.join("comm")).ok());
            for thread in ["kairos-client\n", "kairos-clock\n", "kairos-reaper\n"] {
                assert!(threads.contains(thread), "{threads:?}");
            }
        });
        work_as(&client, "parent");
        child.succeeds();
        assert_eq!(number(client.get("count").unwrap()), 5 * ROUNDS);
    });
}

#[test]
fn a_child_that_drops_the_client_leaves_the_parent_its_links() {
    let name = "a_child_that_drops_the_client_leaves_the_parent_its_links";
    isolated(name, |file| {
        let (client, keys) = (connect(file), keys(30));
        client.put("k", "v").unwrap();
        let (value, open) = (client.get("k").unwrap().unwrap(), client.begin());
        let before = sockets();
        let Some(child) = fork() else {
            exit_after(|| {
                drop((open, client));
                assert_eq!(value, "v");
            })
        };
        child.succeeds();
        let written = client.transact(|tx| keys.iter().try_for_each(|key| tx.put(key, "v")));
        assert_eq!((written, sockets()), (Ok(()), before));
    });
}

#[test]
fn a_child_that_drops_the_last_transaction_leaves_the_parent_its_links() {
    let name = "a_child_that_drops_the_last_transaction_leaves_the_parent_its_links";
    isolated(name, |file| {
        let mut open = connect(file).begin();
        let Some(child) = fork() else {
            exit_after(|| drop(open))
        };
        child.succeeds();
        open.put("k", "v").unwrap();
        open.commit().unwrap();
    });
}

#[test]
fn a_transaction_that_is_open_at_the_fork_is_the_parents_alone() {
    let name = "a_transaction_that_is_open_at_the_fork_is_the_parents_alone";
    isolated(name, |file| {
        let client = connect(file);
        let is_forked = |error: Error| assert!(error.to_string().contains("fork"), "{error}");
        let (mut open, mut sent) = (client.begin(), client.begin_async());
        open.put("open", "once").unwrap();
        sent.put("sent", "once").unwrap();
        let mut commit = Box::pin(sent.commit());
        let mut context = Context::from_waker(Waker::noop());
        let early = commit.as_mut().poll(&mut context);
        let Some(child) = fork() else {
            exit_after(|| {
                assert_eq!(client.get("open"), Ok(None));
                is_forked(open.get("k").unwrap_err());
                is_forked(open.put("k", "v").unwrap_err());
                is_forked(open.commit().unwrap_err());
                if early.is_pending() {
                    let error = block_on(commit).unwrap_err();
                    assert!(matches!(error, Error::Unknown(_)), "{error}");
                    is_forked(error);
                }
            })
        };
        child.succeeds();
        open.commit().unwrap();
        if early.is_pending() {
            block_on(commit).unwrap();
        }
        assert_eq!(client.get("sent").unwrap().unwrap(), "once");

        let mut forked = None;
        let result = client.transact(|tx| {
            let count = number(tx.get("count")?);
            forked.get_or_insert_with(fork);
            tx.put("count", (count + 1).to_string())
        });
        let Some(child) = forked.unwrap() else {
            exit_after(|| is_forked(result.unwrap_err()))
        };
        child.succeeds();
        assert_eq!((result, number(client.get("count").unwrap())), (Ok(()), 1));
    });
}

#[test]
fn a_snapshot_that_is_open_at_the_fork_is_the_parents_alone() {
    let name = "a_snapshot_that_is_open_at_the_fork_is_the_parents_alone";
    isolated(name, |file| {
        let client = connect(file);
        client.put("k", "old").unwrap();
        let mut view = client.begin_snapshot().unwrap();
        let Some(child) = fork() else {
            exit_after(|| {
                assert_eq!(view.get("k"), Err(Error::Forked));
                assert_eq!(Vec::from_iter(view.keys("")), [Err(Error::Forked)]);
                drop(view);
                client.put("k", "new").unwrap();
                assert_eq!(client.snapshot(|own| own.get("k")).unwrap().unwrap(), "new");
            })
        };
        child.succeeds();
        assert_eq!(view.get("k").unwrap().unwrap(), "old");
    });
}

/// A key that meets another thread twice when it is first looked at, which is under the client's lock.
struct Stalling(Once, Barrier);

impl AsRef<[u8]> for Stalling {
    fn as_ref(&self) -> &[u8] {
        self.0.call_once(|| _ = [self.1.wait(), self.1.wait()]);
        b"k"
    }
}

#[test]
fn a_lock_that_is_held_at_the_fork_does_not_stop_the_child() {
    let name = "a_lock_that_is_held_at_the_fork_does_not_stop_the_child";
    isolated(name, |file| {
        let (client, key) = (connect(file), Stalling(Once::new(), Barrier::new(2)));
        let open = client.begin();
        std::thread::scope(|scope| {
            scope.spawn(|| client.get(&key).unwrap());
            key.1.wait();
            let Some(child) = fork() else {
                exit_after(|| {
                    drop(open);
                    increment(&client).unwrap();
                })
            };
            key.1.wait();
            child.succeeds();
        });
        assert_eq!(number(client.get("count").unwrap()), 1);
    });
}

#[test]
fn a_fork_may_come_while_another_thread_connects() {
    isolated("a_fork_may_come_while_another_thread_connects", |file| {
        let (client, (running, stopped)) = (connect(file), mpsc::channel::<()>());
        std::thread::scope(|scope| {
            let _running = running;
            scope.spawn(move || {
                while stopped.try_recv() == Err(mpsc::TryRecvError::Empty) {
                    drop(Client::connect(file));
                }
            });
            for _ in 0..10 {
                in_child(|| increment(&client).unwrap()).succeeds();
            }
        });
        assert_eq!(number(client.get("count").unwrap()), 10);
    });
}

#[test]
fn a_child_starts_in_the_incarnation_that_its_parent_has_reached() {
    let name = "a_child_starts_in_the_incarnation_that_its_parent_has_reached";
    isolated(name, |_| {
        let mut setup = Setup::new(1, |_| {});
        let client = setup.client();
        setup.local.restart(0).unwrap();
        assert!(kairos_host::bootstrap(&setup.local.cluster).unwrap());
        eventually("the new cluster", || client.put("k", "new").is_ok());
        in_child(|| assert_eq!(client.get("k").unwrap().unwrap(), "new")).succeeds();
    });
}

#[test]
fn a_dead_parents_links_close_while_its_child_lives() {
    isolated("a_dead_parents_links_close_while_its_child_lives", |file| {
        let (mut released, mut release) = std::io::pipe().unwrap();
        let (mut report, mut reporter) = std::io::pipe().unwrap();
        in_child(|| {
            let client = connect(file);
            let _orphan = in_child(|| {
                released.read_exact(&mut [0]).unwrap();
                let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
                assert!(!maps.contains("memfd:kairos"), "{maps}");
                increment(&client).unwrap();
                reporter.write_all(b"done").unwrap();
            });
            // As in a crash, nothing says goodbye.
            std::mem::forget(client);
        })
        .succeeds();
        drop(reporter);

        let (contact, cluster) = Contact::open(&kairos_cluster::Target::File(file.into())).unwrap();
        eventually("the nodes to notice", || {
            let nodes = Overview::ask(&contact, &cluster).unwrap().nodes;
            nodes.iter().all(|node| node.up && node.client_links == 0)
        });
        release.write_all(&[0]).unwrap();
        let mut said = String::new();
        report.read_to_string(&mut said).unwrap();
        assert_eq!(said, "done");
    });
}
