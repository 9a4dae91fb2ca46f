//! A local cluster with a process for each node, as `kairos up` and the benchmarks run it.

use std::fs::{self, File, Permissions, TryLockError};
use std::net::TcpListener;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use kairos_cluster::{CLUSTER_FILE, Cluster};
use kairos_host::{Contact, Overview};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::{Error, Recipe, Result, recipe};

const POLL: Duration = Duration::from_millis(10);
/// Nodes may have a great deal to read from their disks.
const START_TIMEOUT: Duration = Duration::from_secs(600);
const REPORT_EVERY: Duration = Duration::from_secs(5);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// Node processes. They end when this is dropped, and also when this process is killed.
pub struct Fleet {
    /// The settings.
    pub cluster: Cluster,
    /// The cluster file.
    pub file: PathBuf,
    /// The `kairos` program, and the flags that go before `node`.
    launcher: (PathBuf, Vec<String>),
    children: Vec<Option<Child>>,
    _lock: File,
    _scratch: Option<TempDir>,
}

impl Fleet {
    /// Starts the nodes of the cluster in `dir`, or of a new one in a temporary folder, by running
    /// `program` with `flags`. The cluster serves after [`Fleet::await_whole`].
    pub fn spawn(
        program: &Path,
        flags: &[&str],
        dir: Option<&Path>,
        recipe: &Recipe,
    ) -> Result<Self> {
        let (dir, scratch) = match dir {
            Some(dir) => (dir.to_owned(), None),
            None => {
                let scratch = tempfile::Builder::new()
                    .prefix("kairos-")
                    .permissions(Permissions::from_mode(0o700))
                    .tempdir();
                let scratch = scratch.map_err(|cause| Error::Os("make a folder", cause))?;
                (scratch.path().to_owned(), Some(scratch))
            }
        };
        let (dir, lock) = claim(&dir)?;
        let mut fleet = Self {
            cluster: recipe.load_or_create(&dir)?,
            file: dir.join(CLUSTER_FILE),
            launcher: (program.into(), flags.iter().map(|&f| f.into()).collect()),
            children: Vec::new(),
            _lock: lock,
            _scratch: scratch,
        };
        fleet.move_off_taken_ports()?;
        fleet
            .children
            .resize_with(fleet.cluster.nodes.len(), || None);
        (0..fleet.children.len()).try_for_each(|index| fleet.restart(index))?;
        Ok(fleet)
    }

    /// [`Fleet::spawn`] in a temporary folder with only warnings logged, then [`Fleet::await_whole`].
    pub fn temporary(program: &Path, recipe: &Recipe) -> Result<Self> {
        let mut fleet = Self::spawn(program, &["--log", "warn"], None, recipe)?;
        fleet.await_whole(|| false)?;
        Ok(fleet)
    }

    fn contact(&self) -> Result<Contact> {
        Ok(Contact::client(Some(&self.cluster), None)?)
    }

    fn move_off_taken_ports(&mut self) -> Result<()> {
        let (contact, mut held, mut moved) = (self.contact()?, Vec::new(), false);
        for node in &mut self.cluster.nodes {
            if let Ok(socket) = TcpListener::bind(node.address.resolve()?[0]) {
                held.push(socket);
            } else if (contact.describe(&node.address)).is_ok_and(|other| other.name == node.name) {
                return Err(Error::Settings(format!(
                    "node {} is already running at {}; stop it first (`kairos status` has its pid)",
                    node.name, node.address
                )));
            } else {
                let (address, socket) = recipe::free_address()?;
                (node.address, node.listen, moved) = (address, None, true);
                held.push(socket);
            }
        }
        if moved {
            let written = recipe::write(&self.cluster, &self.file);
            written.map_err(|cause| Error::Os("write the cluster file", cause))?;
        }
        Ok(())
    }

    /// Bootstraps the cluster if it is new, and waits until every role is filled. Meanwhile it logs
    /// what is missing. Returns `None` once `cancelled` says so.
    pub fn await_whole(&mut self, cancelled: impl Fn() -> bool) -> Result<Option<Overview>> {
        let (contact, deadline) = (self.contact()?, Instant::now() + START_TIMEOUT);
        let mut reported = Instant::now();
        while !cancelled() {
            if let Some((name, status)) = self.reap() {
                return Err(Error::Settings(format!(
                    "node {name} ended while starting ({status}); its log has the cause"
                )));
            }
            let missing = match Overview::ask(&contact, &self.cluster) {
                Ok(overview) if overview.is_whole() => return Ok(Some(overview)),
                Ok(Overview {
                    incarnation: None,
                    nodes,
                    ..
                }) if nodes.iter().all(|node| node.up) => {
                    kairos_host::bootstrap(&self.cluster)?;
                    continue;
                }
                Ok(overview) => overview.missing().join("; "),
                Err(error) if error.is_permanent() => return Err(error.into()),
                Err(_) => "no node answers".into(),
            };
            if Instant::now() > deadline {
                return Err(Error::Settings(format!(
                    "the cluster did not become ready ({missing}); the nodes' logs have the cause"
                )));
            }
            if reported.elapsed() >= REPORT_EVERY {
                tracing::warn!("still waiting: {missing}");
                reported = Instant::now();
            }
            thread::sleep(POLL);
        }
        Ok(None)
    }

    /// A node that has ended by itself since the last call, and how.
    pub fn reap(&mut self) -> Option<(String, ExitStatus)> {
        let mut nodes = self.cluster.nodes.iter().zip(&mut self.children);
        nodes.find_map(|(node, child)| {
            let status = child.as_mut()?.try_wait().ok()??;
            *child = None;
            Some((node.name.clone(), status))
        })
    }

    /// A node's process, unless it has ended.
    pub fn pid(&self, index: usize) -> Option<u32> {
        self.children[index].as_ref().map(Child::id)
    }

    /// Stops a node with SIGSTOP, or lets it go on.
    pub fn set_paused(&self, index: usize, paused: bool) {
        self.signal(
            index,
            if paused {
                Signal::SIGSTOP
            } else {
                Signal::SIGCONT
            },
        );
    }

    fn signal(&self, index: usize, signal: Signal) {
        // A child that has not been waited for keeps its id, so this reaches no other process.
        if let Some(pid) = self.pid(index) {
            let _ = kill(Pid::from_raw(pid as i32), signal);
        }
    }

    /// Ends nodes with SIGKILL, all at once.
    pub fn kill(&mut self, indices: impl Iterator<Item = usize> + Clone) {
        (indices.clone()).for_each(|index| self.signal(index, Signal::SIGKILL));
        for mut child in indices.filter_map(|index| self.children[index].take()) {
            let _ = child.wait();
        }
    }

    /// Starts a node, after killing it if it runs.
    pub fn restart(&mut self, index: usize) -> Result<()> {
        self.kill(index..=index);
        let (program, flags) = &self.launcher;
        let child = Command::new(program)
            .args(flags)
            .args(["node", "--name", &self.cluster.nodes[index].name])
            .args(["--until-stdin-closes", "--cluster"])
            .arg(&self.file)
            // Ctrl-C reaches only this process, which decides when the nodes end.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn();
        self.children[index] = Some(child.map_err(|cause| Error::Os("start a node", cause))?);
        Ok(())
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        let all = 0..self.children.len();
        for index in all.clone() {
            self.signal(index, Signal::SIGTERM);
            self.set_paused(index, false);
        }
        let deadline = Instant::now() + STOP_TIMEOUT;
        while self.children.iter().any(Option::is_some) && Instant::now() < deadline {
            if self.reap().is_none() {
                thread::sleep(POLL);
            }
        }
        self.kill(all);
    }
}

/// Makes the folder, for its owner alone, and locks it against a second fleet.
fn claim(dir: &Path) -> Result<(PathBuf, File)> {
    let unusable = |cause| Error::Settings(format!("cannot use {}: {cause}", dir.display()));
    let made = fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir);
    let dir = made.and_then(|()| dir.canonicalize()).map_err(unusable)?;
    let lock = File::open(&dir).map_err(unusable)?;
    match lock.try_lock() {
        Ok(()) => Ok((dir, lock)),
        Err(TryLockError::Error(cause)) => Err(unusable(cause)),
        Err(TryLockError::WouldBlock) => Err(Error::Settings(format!(
            "a cluster is already running in {}; stop it, or give another --dir",
            dir.display()
        ))),
    }
}
