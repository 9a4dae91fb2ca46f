//! The life of a node: start, join, serve, stop.

use std::fs::File;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use kairos_cluster::{Cluster, Durability};
use kairos_host::{Contact, NodeStatus, random_id};
use kairos_rdma::{Listener, Serving};

use crate::context::Context;
use crate::descriptors::ClientLimit;
use crate::disk::Folder;
use crate::gate::Gate;
use crate::membership::Membership;
use crate::startup::Reservation;
use crate::supervisor::Supervisor;
use crate::{Error, Result, discovery, monitor, status};

/// A running node. Dropping it stops it.
pub struct Node {
    supervisor: Arc<Supervisor>,
    membership: Arc<Membership>,
    serving: Option<Serving>,
    /// On the data folder. It is released once the threads that write there have ended.
    _lock: Option<File>,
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
        let client_limit = ClientLimit::new(&cluster, index)?;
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
        let reservation = Reservation::new(&cluster, index, &contact.options)?;
        tracing::info!(node = me.name, address = %listener.local_addr(), "listening");
        let first_boot = folder.as_ref().and_then(|folder| folder.first_boot);
        let context = Arc::new(Context {
            cluster,
            index,
            boot: first_boot.unwrap_or_else(random_id),
            clock,
            contact,
        });
        let supervisor = Arc::new(Supervisor::default());
        let membership = Arc::new(Membership::new(&context, &supervisor, folder, reservation));
        // From here on, a failure drops the node, which stops the threads that have started.
        let mut node = Self {
            supervisor: Arc::clone(&supervisor),
            membership: Arc::clone(&membership),
            serving: None,
            _lock,
        };
        monitor::start(&supervisor, &membership)?;
        let gate = Gate::new(&membership, client_limit);
        // Before anyone can ask, or the node would seem free to be bootstrapped.
        if let Some(genesis) = membership.folder().and_then(|f| f.genesis.clone()) {
            let time = genesis.time;
            membership.join(genesis, time);
            node.watch(Duration::ZERO)?;
            supervisor.spawn("join", move |supervisor| {
                discovery::confirm_cluster(&membership, supervisor)
            })?;
        } else {
            supervisor.spawn("join", move |supervisor| {
                discovery::seek_cluster(&membership, supervisor)
            })?;
        }
        node.serving = Some(listener.serve(move |request| gate.admit(request)));
        Ok(node)
    }

    /// Waits up to `timeout` for the node to fail, and returns the cause if it has.
    pub fn watch(&self, timeout: Duration) -> Result<()> {
        self.supervisor.pause(timeout);
        self.supervisor.take_failure().map_or(Ok(()), Err)
    }

    /// Its state. This waits briefly for each worker.
    pub fn status(&self) -> NodeStatus {
        status::collect(self.membership.context(), self.membership.member())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.serving = None;
        self.supervisor.stop(None);
        self.membership.leave();
        self.supervisor.join_threads();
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
