//! Which cluster a client was asked for, and where its nodes are.

use kairos_cluster::{Address, Cluster, Target};
use kairos_core::layout::Layout;
use kairos_host::{Contact, Description, Result, Shape};

/// How the application named the cluster. Only these addresses can say which cluster is meant;
/// those that nodes advertise may lead anywhere from here.
pub(crate) enum Named {
    Address(Address),
    File(Box<Cluster>),
}

/// One incarnation of the cluster, as seen from this host.
#[derive(Clone)]
pub(crate) struct Survey {
    pub layout: Layout,
    pub nodes: Vec<Location>,
}

/// Where a node is.
#[derive(Clone)]
pub(crate) struct Location {
    pub name: String,
    pub address: Address,
    /// What it advertises, if that is not the one address that was given. It is tried second.
    pub fallback: Option<Address>,
}

impl Named {
    pub fn load(target: Target) -> Result<Self> {
        Ok(match target {
            Target::Address(address) => Self::Address(address),
            Target::File(path) => Self::File(Box::new(Cluster::load(path)?)),
        })
    }

    pub fn file(&self) -> Option<&Cluster> {
        match self {
            Self::Address(_) => None,
            Self::File(file) => Some(file),
        }
    }

    /// A member of the cluster, and the address at which it answered.
    pub fn find_member(&self, contact: &Contact) -> Result<(Address, Description)> {
        match self {
            Self::Address(given) => Ok((given.clone(), contact.find_member([given])?)),
            Self::File(file) => contact.identify(file),
        }
    }

    /// Whether the name now stands for the cluster of `member`, which answered at `address`.
    /// A bootstrap needs every node, so a successor is at most of a file's addresses.
    pub fn has_passed_to(
        &self,
        contact: &Contact,
        address: &Address,
        member: &Description,
    ) -> bool {
        match self {
            Self::Address(given) => given == address,
            Self::File(file) => contact.majority(file) == member.incarnation(),
        }
    }

    /// The cluster of `member`, which answered at `answered`. An address that the application
    /// named comes before one that is advertised.
    pub fn survey(&self, answered: &Address, member: &Description) -> Result<Survey> {
        let cluster = member.cluster()?;
        let locate = |node: &kairos_cluster::Node| {
            let (address, fallback) = match self {
                Self::Address(_) if node.name == member.name && node.address != *answered => {
                    (answered, Some(&node.address))
                }
                Self::Address(_) => (&node.address, None),
                Self::File(file) => match file.nodes.iter().find(|own| own.name == node.name) {
                    Some(own) => (&own.address, None),
                    None if node.name == member.name => (answered, Some(&node.address)),
                    None => (&node.address, None),
                },
            };
            Location {
                name: node.name.clone(),
                address: address.clone(),
                fallback: fallback.cloned(),
            }
        };
        Ok(Survey {
            layout: Shape::of(&cluster).layout(member.incarnation().unwrap_or_default())?,
            nodes: cluster.nodes.iter().map(locate).collect(),
        })
    }
}

impl Survey {
    /// Whether some node is reached through a tunnel or a forwarded port.
    pub fn is_forwarded(&self) -> bool {
        self.nodes.iter().any(|node| {
            let advertised = node.fallback.as_ref();
            advertised.is_some_and(|it| kairos_host::is_forwarded(&node.address, it))
        })
    }
}
