//! Sealed memory files and their mappings.

use std::{
    ffi::CStr,
    fs::File,
    io,
    ops::Range,
    os::fd::{AsRawFd, OwnedFd},
    ptr::{self, NonNull},
    sync::atomic::{AtomicU64, Ordering, fence},
};

use nix::{
    errno::Errno,
    fcntl::{FcntlArg, SealFlag, fcntl},
    sys::memfd::{MFdFlags, memfd_create},
};

use crate::fork::{self, Generation};

/// The size of a huge page.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;
pub(crate) const CACHE_LINE_BYTES: usize = 64;
/// From Linux 6.1; not every C library names it yet.
const MADV_COLLAPSE: libc::c_int = 25;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    ReadWrite,
}

/// A mapping that other processes or a device may change at any moment. So it lends no slices:
/// bytes are copied in and out, and what is copied out may be torn.
///
/// A forked child does not get it, and so can neither write a ring nor keep a dead node's store.
pub(crate) struct Memory {
    start: NonNull<u8>,
    len: usize,
    access: Access,
    /// The address space that was set aside so that `start` could be aligned.
    reserved: (*mut libc::c_void, usize),
    generation: Generation,
}

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for Memory {}
// SAFETY: shared references only read, or use atomics.
unsafe impl Sync for Memory {}

impl Memory {
    /// Makes zeroed memory, and a file that gives its holders `others` access and no way to resize.
    pub fn create(name: &CStr, len: usize, others: Access) -> io::Result<(Self, OwnedFd)> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(name, flags)?);
        file.set_len(len as u64)?;
        let memory = Self::map(&file, len, Access::ReadWrite)?;
        let mut seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        if others == Access::Read {
            seals |= SealFlag::F_SEAL_FUTURE_WRITE;
        }
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok((memory, file.into()))
    }

    /// Maps another process's file, unless it could shrink: touching the lost part would be fatal.
    pub fn open(file: OwnedFd, access: Access) -> io::Result<Self> {
        if fcntl(&file, FcntlArg::F_GET_SEALS)? & libc::F_SEAL_SHRINK == 0 {
            return Err(io::Error::other("the memory is not sealed"));
        }
        let file = File::from(file);
        let len = usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?;
        Self::map(&file, len, access)
    }

    fn map(file: &File, len: usize, access: Access) -> io::Result<Self> {
        let slack = if len >= HUGE_PAGE_BYTES {
            HUGE_PAGE_BYTES
        } else {
            0
        };
        let span = len.checked_add(slack).ok_or(io::ErrorKind::OutOfMemory)?;
        let _postponement = fork::postpone();
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the kernel picks an unused range.
        let base = unsafe { libc::mmap(ptr::null_mut(), span, libc::PROT_NONE, flags, -1, 0) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = base.map_addr(|base| base.next_multiple_of(slack.max(1)));
        let memory = Self {
            start: NonNull::new(start.cast()).expect("mmap never picks address zero"),
            len,
            access,
            reserved: (base, span),
            generation: Generation::current(),
        };
        let protection = match access {
            Access::Read => libc::PROT_READ,
            Access::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
        };
        let flags = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: this replaces only a part of the range that was reserved above.
        let mapped = unsafe { libc::mmap(start, len, protection, flags, file.as_raw_fd(), 0) };
        if mapped == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        memory.advise(0..len, libc::MADV_DONTFORK);
        if slack > 0 {
            memory.advise(0..len, libc::MADV_HUGEPAGE);
            // A core dump would commit every page, and hold all of the user's data.
            memory.advise(0..len, libc::MADV_DONTDUMP);
        }
        Ok(memory)
    }

    /// Commits the huge page at `offset`, keeping its contents. False if the kernel will not.
    pub fn make_huge(&self, offset: usize) -> bool {
        // The kernel does not collapse a range that is all hole.
        self.advise(offset..offset + 1, libc::MADV_POPULATE_READ)
            && self.advise(offset..offset + HUGE_PAGE_BYTES, MADV_COLLAPSE)
    }

    /// Has pages that are not yet committed come from this NUMA node while it has room, whichever
    /// thread touches them. A policy that the process was started with, as by `numactl`, stands.
    pub fn prefer_numa_node(&self, node: usize) -> io::Result<()> {
        const WORD_BITS: usize = libc::c_ulong::BITS as usize;
        let (mut policy, none) = (libc::MPOL_DEFAULT, 0_usize);
        // SAFETY: the call writes only `policy`.
        Errno::result(unsafe {
            libc::syscall(
                libc::SYS_get_mempolicy,
                &raw mut policy,
                none,
                none,
                none,
                none,
            )
        })?;
        if policy != libc::MPOL_DEFAULT {
            return Ok(());
        }
        let mut nodes: Vec<libc::c_ulong> = vec![0; node / WORD_BITS + 1];
        nodes[node / WORD_BITS] = 1 << (node % WORD_BITS);
        // The kernel reads one bit fewer than it is told.
        let (mask, bits) = (nodes.as_ptr(), nodes.len() * WORD_BITS + 1);
        let (start, policy) = (self.start.as_ptr(), libc::MPOL_PREFERRED as usize);
        // SAFETY: the range is mapped, `mask` has that many bits, and no contents change.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_mbind, start, self.len, policy, mask, bits, none)
        })?;
        Ok(())
    }

    fn advise(&self, range: Range<usize>, advice: libc::c_int) -> bool {
        let start = self.at(range.start, range.len());
        // SAFETY: the range is mapped, and none of the advice given in this file changes contents.
        unsafe { libc::madvise(start.cast(), range.len(), advice) == 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The address of a range. Panics unless all of it is mapped.
    #[inline]
    pub fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.as_ptr().wrapping_add(offset)
    }

    /// The fences order this copy after earlier ones and before later ones, and stop the compiler
    /// from reading the source again in place of `into`.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let from = self.at(offset, into.len());
        fence(Ordering::Acquire);
        // SAFETY: the range is mapped and cannot shrink, `into` is exclusive, and any bits are
        // valid bytes.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) };
        fence(Ordering::Acquire);
    }

    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(self.access == Access::ReadWrite);
        // SAFETY: the range is mapped and writable, and `&mut self` excludes other users of it.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), self.at(offset, bytes.len()), bytes.len())
        };
    }

    /// Writes `head`, and `bytes` just after it.
    #[inline]
    pub fn write_after<const N: usize>(&mut self, offset: usize, head: [u8; N], bytes: &[u8]) {
        assert!(self.access == Access::ReadWrite);
        let to = self.at(offset, N + bytes.len());
        // SAFETY: the range is mapped and writable, and `&mut self` excludes other users of it.
        unsafe {
            to.cast::<[u8; N]>().write(head);
            ptr::copy_nonoverlapping(bytes.as_ptr(), to.add(N), bytes.len());
        }
    }

    #[inline]
    pub fn atomic(&self, offset: usize) -> &AtomicU64 {
        assert!(self.access == Access::ReadWrite && offset.is_multiple_of(8));
        // SAFETY: the word is aligned, writable and mapped for as long as `self` is borrowed.
        unsafe { AtomicU64::from_ptr(self.at(offset, 8).cast()) }
    }

    /// Starts loading a range into the cache.
    #[inline]
    pub fn prefetch(&self, offset: usize, len: usize) {
        let (mut at, end) = (offset - offset % CACHE_LINE_BYTES, offset + len);
        while at + 3 * CACHE_LINE_BYTES < end {
            self.prefetch_lines::<4>(at);
            at += 4 * CACHE_LINE_BYTES;
        }
        while at < end {
            self.prefetch_lines::<1>(at);
            at += CACHE_LINE_BYTES;
        }
    }

    /// Starts loading `N` cache lines. A prefetch never faults, so they need not be mapped.
    #[inline]
    pub fn prefetch_lines<const N: usize>(&self, offset: usize) {
        let first = self.start.as_ptr().wrapping_add(offset);
        for line in 0..N {
            branches::prefetch_read_data::<u8, 0>(first.wrapping_add(line * CACHE_LINE_BYTES));
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // A child may have mapped something else there.
        if self.generation.is_current() {
            // SAFETY: this value owns the range, and nothing borrows from it any more.
            unsafe { libc::munmap(self.reserved.0, self.reserved.1) };
        }
    }
}

/// Gives a range of this process's addresses all its pages now, and huge ones where the kernel
/// will. It takes a few milliseconds for each ten megabytes.
pub fn make_huge(addresses: Range<usize>) {
    const PAGE_BYTES: usize = 4 << 10;
    let advise = |start: usize, len: usize, advice| {
        // SAFETY: neither advice below changes contents, and both fail where nothing is mapped.
        unsafe { libc::madvise(ptr::without_provenance_mut(start), len, advice) };
    };
    let whole = |size| addresses.start.next_multiple_of(size)..addresses.end / size * size;
    // One at a time, since the kernel stops at the first that it refuses.
    for page in whole(HUGE_PAGE_BYTES).step_by(HUGE_PAGE_BYTES) {
        // It does not collapse a range that has no page at all.
        advise(page, PAGE_BYTES, libc::MADV_POPULATE_WRITE);
        advise(page, HUGE_PAGE_BYTES, MADV_COLLAPSE);
    }
    let pages = whole(PAGE_BYTES);
    advise(pages.start, pages.len(), libc::MADV_POPULATE_WRITE);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_holder_of_a_read_only_file_can_neither_write_nor_resize_it() {
        use std::io::Write;
        let (mut memory, file) = Memory::create(c"test", 8192, Access::Read).unwrap();
        let copy = || file.try_clone().unwrap();
        assert!(Memory::open(copy(), Access::ReadWrite).is_err());
        assert!(File::from(copy()).write(b"x").is_err());
        assert!(File::from(copy()).set_len(0).is_err());

        let (view, mut seen) = (Memory::open(copy(), Access::Read).unwrap(), [0; 2]);
        memory.write(5000, b"ok");
        view.read(5000, &mut seen);
        assert_eq!(&seen, b"ok");
    }

    #[test]
    fn making_a_range_huge_keeps_its_contents_whatever_its_ends() {
        let mut table = vec![0u8; 3 * HUGE_PAGE_BYTES];
        table[HUGE_PAGE_BYTES + 1] = 7;
        let start = table.as_ptr().addr();
        for len in [0, 1, 5_000, table.len()] {
            make_huge(start..start + len);
        }
        assert_eq!(
            table.iter().position(|&byte| byte > 0),
            Some(HUGE_PAGE_BYTES + 1)
        );
    }

    #[test]
    fn memory_prefers_a_numa_node_unless_the_process_has_a_policy() {
        let policy = || {
            let (memory, _) = Memory::create(c"test", 4096, Access::Read).unwrap();
            match memory.prefer_numa_node(0) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => {
                    return None;
                }
                placed => placed.unwrap(),
            }
            let maps = std::fs::read_to_string("/proc/thread-self/numa_maps").ok()?;
            let start = format!("{:x} ", memory.start.addr());
            let line = maps.lines().find_map(|line| line.strip_prefix(&start));
            Some(line.unwrap().split(' ').next().unwrap().to_owned())
        };
        let Some(placed) = policy() else {
            let line = b"SKIPPED: memory policies are not available here\n";
            return io::Write::write_all(&mut io::stderr(), line).unwrap();
        };
        assert_eq!(placed, "prefer:0");
        let (mode, nodes) = (libc::MPOL_INTERLEAVE as usize, [1 as libc::c_ulong]);
        // SAFETY: the mask has those bits, and the policy is only this test's thread's.
        let code = unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, nodes.as_ptr(), 2_usize) };
        assert_eq!((code, policy().unwrap().as_str()), (0, "interleave:0"));
    }

    #[test]
    fn a_file_that_could_shrink_is_not_mapped() {
        let file = File::from(memfd_create(c"test", MFdFlags::MFD_CLOEXEC).unwrap());
        file.set_len(4096).unwrap();
        assert!(Memory::open(file.into(), Access::Read).is_err());
    }
}
