//! The fabrics, by name.

use std::fmt;

/// A way of moving bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Fabric {
    /// Reliable-connected RDMA.
    Verbs,
    /// Shared memory, on one host.
    Shm,
    /// TCP, which has no one-sided reads.
    Tcp,
}

impl Fabric {
    /// Every fabric, in the order that an automatic choice tries them.
    pub const ALL: [Self; 3] = [Self::Shm, Self::Verbs, Self::Tcp];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Verbs => "verbs",
            Self::Shm => "shm",
            Self::Tcp => "tcp",
        }
    }
}

impl fmt::Display for Fabric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
