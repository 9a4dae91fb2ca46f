//! Why a node could not be reached, or this host not set up.

/// A result whose error is by default [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Every message is complete without its source.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The cluster file, or a file or host name in it.
    #[error(transparent)]
    Cluster(#[from] kairos_cluster::Error),
    /// The clock.
    #[error(transparent)]
    Clock(#[from] kairos_ptp::Error),
    /// This host's side of the fabric.
    #[error(transparent)]
    Fabric(#[from] kairos_rdma::Error),
    /// A connection.
    #[error(transparent)]
    Connect(#[from] kairos_rdma::ConnectError),
    /// A node's answer, or the cluster's state, rules the request out.
    #[error("{0}")]
    Mismatch(String),
    /// The nodes are not there yet.
    #[error("{0}")]
    NotReady(String),
}

impl Error {
    /// Whether trying again is pointless until someone changes something.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Connect(error) => error.is_permanent(),
            // A name that does not resolve now may do so later.
            Self::Cluster(_) | Self::NotReady(_) => false,
            Self::Clock(_) | Self::Fabric(_) | Self::Mismatch(_) => true,
        }
    }
}
