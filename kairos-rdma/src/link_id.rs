//! The name of a link.

/// Names a link in one [`Links`](crate::Links). A removed link's id never names a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

impl LinkId {
    /// A small number, unique among live links and reused afterwards, for indexing a `Vec`.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
}
