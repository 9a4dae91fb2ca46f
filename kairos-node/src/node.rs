//! The life of a node: start, join, serve, stop.

use std::fs::File;
use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use kairos_cluster::{Cluster, Durability};
use kairos_core::types::Timestamp;
use kairos_host::{Contact, Description, Genesis, NodeStatus, random_id};
use kairos_ptp::Clock;
use kairos_rdma::{Listener, Serving};

use crate::descriptors::Allowance;
use crate::disk::Folder;
use crate::member::{Member, Plan};
use crate::{Error, Result, gate, monitor};

/// A running node. Dropping it stops it.
pub struct Node {
    shared: Arc<Shared>,
    serving: Option<Serving>,
    /// On the data folder. It is released once the threads that write there have ended.
    _lock: Option<File>,
}

/// What all of a node's threads share.
pub(crate) struct Shared {
    pub cluster: Cluster,
    /// This node's place in the cluster file.
    pub index: usize,
    /// Tells this life of the node from every other that has joined a cluster.
    pub boot: u64,
    pub clock: Clock,
    pub contact: Contact,
    pub allowance: Allowance,
    /// `None` unless the node stores replicas on disk.
    pub folder: Option<Folder>,
    pub member: OnceLock<Member>,
    /// What the workers start from. Joining a cluster takes it.
    plan: Mutex<Option<Plan>>,
    life: Mutex<Life>,
    ended: Condvar,
}

#[derive(Default)]
struct Life {
    stopping: bool,
    failure: Option<Error>,
    /// The threads that end promptly once told to.
    workers: Vec<JoinHandle<()>>,
}

impl Node {
    /// Starts the node called `name`. It serves once it has joined a cluster.
    pub fn start(cluster: Cluster, name: &str) -> Result<Self> {
        Self::start_on(cluster, name, None)
    }

    /// Like [`Node::start`], but on a socket that is already listening, if there is one.
    pub(crate) fn start_on(
        cluster: Cluster,
        name: &str,
        socket: Option<TcpListener>,
    ) -> Result<Self> {
        cluster.check()?;
        let index = index_of(&cluster, name)?;
        let allowance = Allowance::new(&cluster, index)?;
        let me = &cluster.nodes[index];
        let contact = Contact::peer(&cluster, kairos_host::fabric_options(&cluster, Some(me)))?;
        kairos_rdma::check(&contact.options)?;
        let clock = kairos_host::open_clock(&cluster, me.clock.as_deref())?;
        let durable = cluster.durability == Durability::Disk && me.storage;
        let open = |path: &PathBuf| Folder::open(path, &cluster, &me.name);
        let opened = me.data_dir.as_ref().filter(|_| durable).map(open);
        let (folder, _lock) = opened.transpose()?.unzip();
        let options = contact.options.clone();
        let listener = match socket {
            Some(socket) => Listener::from_std(socket, options)?,
            None => {
                let address = me.listen.as_ref().unwrap_or(&me.address);
                Listener::bind(address.resolve()?[0], options)?
            }
        };
        let plan = Plan::new(&cluster, index, &contact.options)?;
        tracing::info!(node = me.name, address = %listener.local_addr(), "listening");
        let shared = Arc::new(Shared {
            cluster,
            index,
            boot: (folder.as_ref().and_then(|folder| folder.newcomer)).unwrap_or_else(random_id),
            clock,
            contact,
            allowance,
            folder,
            member: OnceLock::new(),
            plan: Mutex::new(Some(plan)),
            life: Mutex::default(),
            ended: Condvar::new(),
        });
        let gate = Arc::clone(&shared);
        let mut node = Self {
            shared,
            serving: None,
            _lock,
        };
        monitor::start(&gate)?;
        // Before anyone can ask, or the node would seem free to be bootstrapped.
        if let Some(genesis) = gate.folder.as_ref().and_then(|f| f.genesis.clone()) {
            let time = genesis.time;
            gate.join(genesis, time);
            node.watch(Duration::ZERO)?;
            gate.spawn("join", Shared::confirm_cluster)?;
        } else {
            gate.spawn("join", Shared::seek_cluster)?;
        }
        node.serving = Some(listener.serve(move |request| gate::admit(&gate, request)));
        Ok(node)
    }

    /// Waits up to `timeout` for the node to fail, and returns the cause if it has.
    pub fn watch(&self, timeout: Duration) -> Result<()> {
        self.shared.pause(timeout);
        self.shared.life().failure.take().map_or(Ok(()), Err)
    }

    /// Its state. This waits briefly for each worker.
    pub fn status(&self) -> NodeStatus {
        gate::status(&self.shared)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.serving = None;
        self.shared.stop(None);
        // Taking the plan waits for a join that is under way, and rules out a later one.
        drop(lock(&self.shared.plan).take());
        if let Some(member) = self.shared.member.get() {
            member.stop();
        }
        let workers = std::mem::take(&mut self.shared.life().workers);
        for worker in workers {
            let _ = worker.join();
        }
    }
}

fn index_of(cluster: &Cluster, name: &str) -> Result<usize> {
    let names = || cluster.nodes.iter().map(|node| node.name.as_str());
    names()
        .position(|known| known.eq_ignore_ascii_case(name))
        .ok_or_else(|| {
            let names = names().collect::<Vec<_>>().join(", ");
            Error::Settings(format!(
                "the cluster has no node named {name:?}; it has {names}"
            ))
        })
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    pub fn me(&self) -> &kairos_cluster::Node {
        &self.cluster.nodes[self.index]
    }

    fn life(&self) -> MutexGuard<'_, Life> {
        lock(&self.life)
    }

    fn stop(&self, failure: Option<Error>) {
        let mut life = self.life();
        if !std::mem::replace(&mut life.stopping, true) {
            life.failure = failure;
        }
        self.ended.notify_all();
    }

    /// Sleeps, and returns whether the node is still running.
    pub fn pause(&self, duration: Duration) -> bool {
        let waited = (self.ended).wait_timeout_while(self.life(), duration, |life| !life.stopping);
        !waited.unwrap_or_else(PoisonError::into_inner).0.stopping
    }

    /// Starts a thread whose failure stops the node.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce(&Arc<Self>) -> Result<()> + Send + 'static,
    ) -> Result<JoinHandle<()>> {
        let (shared, name) = (Arc::clone(self), name.to_owned());
        let thread = thread::Builder::new().name(format!("kairos-{name}"));
        let guarded = move || match catch_unwind(AssertUnwindSafe(|| run(&shared))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => shared.stop(Some(error)),
            Err(_) => shared.stop(Some(Error::Panicked(name))),
        };
        thread
            .spawn(guarded)
            .map_err(|cause| Error::Os("start a thread", cause))
    }

    /// Has the node wait for this thread when it stops.
    pub fn adopt(&self, worker: JoinHandle<()>) {
        self.life().workers.push(worker);
    }

    pub fn describe(&self) -> Description {
        let (member, now) = (self.member.get(), kairos_host::now(&self.clock));
        Description {
            name: self.me().name.clone(),
            boot: self.boot,
            cluster: self.cluster.to_toml(),
            genesis: member.map(|member| member.genesis.clone()),
            time: member.map(Member::time).or(now.trusted.then_some(now.time)),
        }
    }

    /// Joins the cluster, unless this node has one already. `time` is the cluster's.
    pub fn join(self: &Arc<Self>, genesis: Genesis, time: Timestamp) {
        let mut plan = lock(&self.plan);
        if let Some(plan) = plan.take()
            && let Err(error) = plan.start(self, genesis, time)
        {
            self.stop(Some(error));
        }
    }
}
