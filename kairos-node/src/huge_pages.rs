//! Moves the filled parts of a worker's regions onto huge pages, on a thread of its own.
//!
//! Reads land all over a region, so on small pages nearly each one misses the TLB. Only pages that
//! are wholly in use are moved, which costs no memory.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use kairos_core::server::Server;
use kairos_rdma::{Export, HUGE_PAGE_BYTES};

use crate::Result;
use crate::supervisor::Supervisor;

const QUEUE: usize = 64;

pub(crate) struct HugePages {
    /// A region's number, and pages in it.
    work: Sender<(usize, Range<usize>)>,
    /// The pages of each region that have not been handed over.
    small: Vec<Range<usize>>,
}

impl HugePages {
    /// The thread ends once this is dropped.
    pub fn start(supervisor: &Arc<Supervisor>, regions: Vec<Export>) -> Result<Self> {
        let (work, queue) = crossbeam_channel::bounded::<(usize, Range<usize>)>(QUEUE);
        let pages = |region: &Export| 0..region.size() / HUGE_PAGE_BYTES;
        let small = regions.iter().map(pages).collect();
        supervisor.spawn("pager", move |supervisor| {
            for (region, pages) in queue {
                let pages = pages.take_while(|_| supervisor.pause(Duration::ZERO));
                let refused = pages
                    .filter(|&page| !regions[region].make_huge(page))
                    .count();
                if refused > 0 {
                    tracing::debug!(refused, "the kernel gave no huge pages");
                }
            }
            Ok(())
        })?;
        Ok(Self { work, small })
    }

    /// Hands the thread the pages that have filled since the last call.
    pub fn promote_filled(&mut self, server: &Server) {
        for (region, (small, untouched)) in
            self.small.iter_mut().zip(server.untouched()).enumerate()
        {
            let hand_over = |pages: Range<usize>| {
                !pages.is_empty() && self.work.try_send((region, pages)).is_ok()
            };
            let start = (untouched.start / HUGE_PAGE_BYTES).min(small.end);
            if hand_over(small.start..start) {
                small.start = start;
            }
            let end = untouched.end.div_ceil(HUGE_PAGE_BYTES).max(small.start);
            if hand_over(end..small.end) {
                small.end = end;
            }
        }
    }
}
