//! Telling the cluster that the user named from any other.
//!
//! A node advertises the addresses in its own cluster file. Seen through a tunnel or from another
//! host, those may lead to a different cluster, whose nodes may well have the same names. Only the
//! incarnation tells two clusters apart, so it is taken from addresses that the user named, and
//! every other answer is held against it.

use kairos_cluster::Address;

use crate::{Description, Error, Result};

/// The node that answered at the one address that the user gave.
#[derive(Clone, Debug)]
pub(crate) struct Seed {
    name: String,
    pub given: Address,
    pub advertised: Address,
    incarnation: Option<u64>,
}

impl Seed {
    pub fn new(given: &Address, node: &Description) -> Result<Self> {
        let mut nodes = node.cluster()?.nodes.into_iter();
        let listed = nodes.find(|listed| listed.name == node.name);
        Ok(Self {
            name: node.name.clone(),
            given: given.clone(),
            advertised: listed.map_or_else(|| given.clone(), |listed| listed.address),
            incarnation: node.incarnation(),
        })
    }

    /// Fails unless the node that answered at `address` can stand beside this one.
    pub fn check(&self, address: &Address, node: &Description) -> Result<()> {
        let Self { name, given, .. } = self;
        match (self.incarnation, node.incarnation()) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(another_cluster(address, node)),
            (None, Some(_)) if address != given => Err(Error::NotReady(format!(
                "node {name} at {given} belongs to no cluster yet, so the one at {address} may be \
                 another; wait for {name} to join, or run `kairos bootstrap`"
            ))),
            // A name or a load balancer can stand for several nodes.
            _ if address == given && node.name != *name => Err(Error::NotReady(format!(
                "{given} led to node {name}, and now leads to node {}",
                node.name
            ))),
            _ => Ok(()),
        }
    }
}

/// The error for an address at which a node of another cluster answers.
pub fn another_cluster(address: &Address, node: &Description) -> Error {
    Error::Mismatch(format!(
        "{address} leads to node {} of another cluster (incarnation {:016x}); use a cluster file \
         whose addresses reach the right nodes from this host",
        node.name,
        node.incarnation().unwrap_or_default()
    ))
}

/// Whether a node that answered at `given` may be on another host than its `advertised` address
/// suggests: a loopback address says nothing about a node behind a tunnel or a forwarded port.
pub fn is_forwarded(given: &Address, advertised: &Address) -> bool {
    advertised.is_loopback() && !(given.is_loopback() && given.port() == advertised.port())
}

/// The incarnations that a cluster file's addresses lead to.
pub(crate) struct Tally {
    addresses: usize,
    members: Vec<(Address, u64)>,
}

impl Tally {
    pub fn new(addresses: usize) -> Self {
        Self {
            addresses,
            members: Vec::new(),
        }
    }

    pub fn count(&mut self, address: &Address, node: &Description) {
        let member = node.incarnation().map(|theirs| (address.clone(), theirs));
        self.members.extend(member);
    }

    fn incarnations(&self) -> impl Iterator<Item = u64> {
        self.members.iter().map(|&(_, incarnation)| incarnation)
    }

    /// The incarnation at more than half of the addresses.
    pub fn majority(&self) -> Option<u64> {
        let count = |one| self.incarnations().filter(|&other| other == one).count();
        self.incarnations()
            .find(|&one| 2 * count(one) > self.addresses)
    }

    /// The majority's incarnation, or else the only one. Fails if there are several to choose from.
    pub fn verdict(&self) -> Result<Option<u64>> {
        let first = self.incarnations().next();
        if self.majority().is_some() || self.incarnations().all(|one| Some(one) == first) {
            return Ok(self.majority().or(first));
        }
        let describe = |(address, one): &(Address, u64)| format!("{address} to {one:016x}");
        let members: Vec<_> = self.members.iter().map(describe).collect();
        Err(Error::Mismatch(format!(
            "the cluster file's addresses lead to different clusters ({}); correct the file, or \
             stop the nodes that do not belong there",
            members.join(", ")
        )))
    }
}
