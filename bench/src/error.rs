//! Why a benchmark could not run.

/// A result whose error is by default [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Every message is complete without its source.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings cannot be run.
    #[error("{0}")]
    Settings(String),
    /// The run gave no result.
    #[error("{0}")]
    Failed(String),
    /// The user asked to stop.
    #[error("interrupted")]
    Interrupted,
    /// A client failed.
    #[error(transparent)]
    Client(#[from] kairos_client::Error),
    /// The local cluster failed.
    #[error(transparent)]
    Node(#[from] kairos_node::Error),
    /// A node could not be reached.
    #[error(transparent)]
    Host(#[from] kairos_host::Error),
    /// The operating system refused.
    #[error("cannot {0}: {1}")]
    Os(&'static str, std::io::Error),
}
