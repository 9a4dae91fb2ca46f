//! Memory that one process writes and its dialers read.

use std::{
    fmt,
    net::IpAddr,
    ops::{Deref, DerefMut},
    os::fd::OwnedFd,
    slice,
    sync::Arc,
};

use crate::{
    Error, Fabric, Options, Result,
    error::During,
    fallback::report_fallback,
    memory::{Access, HUGE_PAGE_BYTES, Memory},
    verbs,
};

/// Zeroed memory that dialers can read without this process's help.
///
/// Pages are committed when first touched, or all at once by verbs. Readers are not synchronised
/// with the writer and can see torn bytes.
#[derive(Debug)]
pub struct Region(Export);

/// A handle that keeps a [`Region`]'s memory alive, for [`Request::accept`](crate::Request::accept).
#[derive(Clone)]
pub struct Export {
    pub(crate) memory: Arc<verbs::Exported>,
    pub(crate) file: Arc<OwnedFd>,
}

impl Region {
    /// Reserves `len` bytes.
    pub fn new(len: usize) -> Result<Self> {
        if len == 0 {
            return Err(Error::Invalid("a region cannot be empty".into()));
        }
        let (memory, file) = Memory::create(c"kairos-region", len, Access::Read)
            .during(&format!("reserve {len} bytes of shared memory"))?;
        Ok(Self(Export {
            memory: Arc::new(verbs::Exported::new(memory)),
            file: Arc::new(file),
        }))
    }

    /// A handle for offering this region to dialers.
    pub fn export(&self) -> Export {
        self.0.clone()
    }
}

impl Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let memory = &self.0.memory;
        // SAFETY: the memory is mapped and initialised. Seals and read-only registration leave
        // `deref_mut` as the only way to change it.
        unsafe { slice::from_raw_parts(memory.at(0, 0), memory.len()) }
    }
}

impl DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let memory = &self.0.memory;
        // SAFETY: there is one `Region` for a mapping, and an `Export` never touches its bytes.
        unsafe { slice::from_raw_parts_mut(memory.at(0, 0), memory.len()) }
    }
}

impl Export {
    /// Pins and registers the region now, if links to a listener at `local` are likely to use
    /// verbs. Otherwise that waits for the first verbs link, and takes from its set-up time.
    ///
    /// A failure is an error if `options` name verbs, and a warning under an automatic choice.
    pub fn register(&self, options: &Options, local: Option<IpAddr>) -> Result<()> {
        match options.fabric {
            Some(Fabric::Verbs) => verbs::register(&self.memory, options, local),
            Some(Fabric::Shm | Fabric::Tcp) => Ok(()),
            None => {
                if crate::devices::likely_route(options, local).is_some()
                    && let Err(error) = verbs::register(&self.memory, options, local)
                {
                    report_fallback(&error.to_string());
                }
                Ok(())
            }
        }
    }

    /// Takes the region's pages from this NUMA node, unless the process has a memory policy of its
    /// own. Call it before the region is touched or registered.
    pub fn prefer_numa_node(&self, node: usize) -> Result<()> {
        (self.memory.prefer_numa_node(node)).during(&format!("place memory on NUMA node {node}"))
    }

    /// The region's length in bytes.
    pub fn size(&self) -> usize {
        self.memory.len()
    }

    /// Turns the page of [`HUGE_PAGE_BYTES`] with this number into a huge page, keeping its
    /// contents, and returns whether the kernel did.
    ///
    /// A region gets huge pages by itself only where `transparent_hugepage/shmem_enabled` allows,
    /// and most distributions set it to `never`. This works regardless, from Linux 6.1. It copies
    /// the page, so call it off the polling thread.
    pub fn make_huge(&self, page: usize) -> bool {
        page < self.size() / HUGE_PAGE_BYTES && self.memory.make_huge(page * HUGE_PAGE_BYTES)
    }
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Export({} bytes)", self.memory.len())
    }
}
