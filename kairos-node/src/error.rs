//! Why a node cannot run.

/// A result whose error is by default [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Every message is complete without its source.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings, the clock, the fabric or another node.
    #[error(transparent)]
    Host(#[from] kairos_host::Error),
    /// The node cannot do what its settings ask.
    #[error("{0}")]
    Settings(String),
    /// The data folder.
    #[error("{0}")]
    Disk(String),
    /// The operating system refused.
    #[error("cannot {0}: {1}")]
    Os(&'static str, std::io::Error),
    /// A thread panicked, which is a bug.
    #[error("the node's {0} thread failed; please report this, with the log")]
    Panicked(String),
}

impl From<kairos_rdma::Error> for Error {
    fn from(error: kairos_rdma::Error) -> Self {
        Self::Host(error.into())
    }
}

impl From<kairos_cluster::Error> for Error {
    fn from(error: kairos_cluster::Error) -> Self {
        Self::Host(error.into())
    }
}
