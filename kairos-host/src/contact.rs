//! Calling on nodes. Every call blocks, for at most the options' timeout an address.

use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread;

use kairos_cluster::{Access, Address, Cluster, Target};
use kairos_rdma::{ConnectError, Link, Options, Role, Secret};
use serde::de::DeserializeOwned;

use crate::{Description, Error, Hello, NodeStatus, Question, Result};

/// Names the file with the clients' secret, for those who have no cluster file.
const SECRET_FILE_VARIABLE: &str = "KAIROS_SECRET_FILE";

/// How to call on a cluster's nodes, and in which role.
#[derive(Clone, Debug)]
pub struct Contact {
    /// The fabric, the secrets and the timeout.
    pub options: Options,
    /// What the caller claims to be.
    pub role: Role,
}

impl Contact {
    /// A client. Unless it is given the secret, it reads the file that `cluster` names, or
    /// without one, the file that `$KAIROS_SECRET_FILE` names.
    pub fn client(cluster: Option<&Cluster>, secret: Option<Secret>) -> Result<Self> {
        let named = || Access {
            client_secret_file: (std::env::var_os(SECRET_FILE_VARIABLE))
                .filter(|path| !path.is_empty())
                .map(Into::into),
            ..Access::default()
        };
        let access = cluster.map_or_else(named, |cluster| cluster.access.clone());
        let client_secret = match secret {
            None => access.client_secret()?.map(Secret::new),
            given => given,
        };
        let options = Options {
            client_secret,
            ..Options::default()
        };
        Ok(Self {
            options,
            role: Role::Client,
        })
    }

    /// A node, or an operator who has the nodes' secret.
    pub fn peer(cluster: &Cluster, options: Options) -> Result<Self> {
        let options = Options {
            client_secret: cluster.access.client_secret()?.map(Secret::new),
            peer_secret: cluster.access.peer_secret()?.map(Secret::new),
            ..options
        };
        Ok(Self {
            options,
            role: Role::Peer,
        })
    }

    /// A client of `target`, and its cluster file: the local one, or else the node's.
    pub fn open(target: &Target) -> Result<(Self, Cluster)> {
        match target {
            Target::File(path) => {
                let cluster = Cluster::load(path)?;
                Ok((Self::client(Some(&cluster), None)?, cluster))
            }
            Target::Address(address) => {
                let contact = Self::client(None, None)?;
                let cluster = contact.describe(address)?.cluster()?;
                Ok((contact, cluster))
            }
        }
    }

    /// Asks a node who it is.
    pub fn describe(&self, address: &Address) -> Result<Description> {
        self.ask(address, &Question::Describe)
    }

    /// Asks every node of `cluster` who it is, all at once.
    pub fn describe_all(&self, cluster: &Cluster) -> Vec<Result<Description>> {
        self.ask_all(cluster, &Question::Describe)
    }

    /// Asks every node of `cluster` for its state, all at once.
    pub fn statuses(&self, cluster: &Cluster) -> Vec<Result<NodeStatus>> {
        self.ask_all(cluster, &Question::Status)
    }

    /// Asks all the nodes at once, and returns the first answer from one that has joined a cluster.
    pub fn find_member<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a Address>,
    ) -> Result<Description> {
        let (answer, answers) = mpsc::channel();
        for address in addresses {
            let (contact, address, answer) = (self.clone(), address.clone(), answer.clone());
            // Not joined, because a node that is silent must not delay the first answer.
            thread::spawn(move || drop(answer.send(contact.describe(&address))));
        }
        drop(answer);
        let (mut waiting, mut errors) = (None, Vec::new());
        for answer in answers {
            match answer {
                Ok(description) if description.genesis.is_some() => return Ok(description),
                Ok(description) => waiting = Some(description.name),
                Err(error) => errors.push(error),
            }
        }
        match waiting {
            Some(name) if !errors.iter().any(Error::is_permanent) => Err(Error::NotReady(format!(
                "node {name} is running but belongs to no cluster yet; once every node is up, \
                 run `kairos bootstrap`"
            ))),
            _ => Err(unreachable(errors)),
        }
    }

    /// Opens a link to one of a node's workers.
    pub fn dial(&self, address: &Address, hello: Hello) -> Result<Link> {
        let hello = Question::Link(hello).encode();
        let dial = |addr| kairos_rdma::dial(addr, &self.options, self.role, &hello);
        at_any(address, dial)
    }

    pub(crate) fn ask_bytes(&self, address: &Address, question: &Question) -> Result<Vec<u8>> {
        let question = question.encode();
        let ask = |addr| kairos_rdma::ask(addr, &self.options, self.role, &question);
        at_any(address, ask).map_err(|error| match error {
            Error::Connect(refusal @ ConnectError::Refused { .. }) => {
                Error::Mismatch(refusal.to_string())
            }
            error => error,
        })
    }

    pub(crate) fn ask<T: DeserializeOwned>(
        &self,
        address: &Address,
        question: &Question,
    ) -> Result<T> {
        let answer = self.ask_bytes(address, question)?;
        serde_json::from_slice(&answer)
            .map_err(|cause| Error::Mismatch(format!("{address} gave a malformed answer: {cause}")))
    }

    pub(crate) fn ask_all<T: DeserializeOwned + Send>(
        &self,
        cluster: &Cluster,
        question: &Question,
    ) -> Vec<Result<T>> {
        thread::scope(|scope| {
            let asking: Vec<_> = (cluster.nodes.iter())
                .map(|node| scope.spawn(|| self.ask(&node.address, question)))
                .collect();
            let answers = asking.into_iter().map(|thread| thread.join());
            answers
                .map(|answer| answer.expect("asking does not panic"))
                .collect()
        })
    }
}

/// Sums up why no node answered.
pub(crate) fn unreachable(mut errors: Vec<Error>) -> Error {
    if let Some(at) = errors.iter().position(Error::is_permanent) {
        return errors.swap_remove(at);
    }
    let causes: Vec<_> = errors.iter().take(3).map(Error::to_string).collect();
    Error::NotReady(format!(
        "the cluster is unreachable ({}); start it with `kairos up` or `kairos node`",
        causes.join("; ")
    ))
}

/// Tries each address of a host until one is reachable.
fn at_any<T>(address: &Address, call: impl Fn(SocketAddr) -> Result<T, ConnectError>) -> Result<T> {
    let mut result = Err(Error::NotReady(format!("{address} has no address")));
    for addr in address.resolve()? {
        result = call(addr).map_err(Error::from);
        if !matches!(
            result,
            Err(Error::Connect(ConnectError::Unreachable { .. }))
        ) {
            break;
        }
    }
    result
}
