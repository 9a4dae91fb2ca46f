//! Listing the keys of a snapshot, a page at a time and one shard after another.

use super::claims::Bookmark;
use super::txn::Phase;
use super::{Coordinator, Failure, Handle};
use crate::limits::{KEY_MAX_BYTES, Limit};
use crate::types::{MILLISECOND, ShardId};
use crate::wire::{Bytes, List, Page, Request, Scan, Write};

/// While a shard is being written, a scan takes short pages, and rests so many times as long as the
/// last one took.
const REST_FACTOR: u64 = 16;
/// A page that takes much longer than this allows for was mostly on its way, and cost writers no more.
const REST_MAX_NS: u64 = 5 * MILLISECOND;

impl Coordinator {
    /// Starts the step that fetches one page of the keys that begin with `prefix`.
    pub fn scan(
        &mut self,
        Handle(index): Handle,
        prefix: &[u8],
        with_values: bool,
        from: Bookmark,
    ) {
        let txn = &mut self.txns[index];
        if !txn.may_start_step() {
            return;
        }
        txn.keys.stop_fetching();
        let Some(pin) = &mut txn.pin else {
            return self.finish(index, Some(Failure::SnapshotLost(None)));
        };
        if prefix.len() > KEY_MAX_BYTES {
            return self.finish(index, Some(Limit::Key(prefix.len()).into()));
        }
        let page = &mut pin.page;
        prefix.clone_into(&mut page.prefix);
        (page.with_values, page.from, page.token) = (with_values, from, 0);
        page.is_short = from.cursor.is_none() || page.contended_ns > 0;
        let rest_ns = (REST_FACTOR * std::mem::take(&mut page.contended_ns)).min(REST_MAX_NS);
        self.start_timer(index);
        if rest_ns == 0 {
            return self.request_page(index);
        }
        self.enter(index, Phase::Scanning);
        self.wake_in(index, rest_ns);
    }

    /// Whether a step is bulk work, for which nobody should spin.
    pub fn is_scanning(&self, Handle(index): Handle) -> bool {
        self.txns[index].phase == Phase::Scanning
    }

    /// The keys that the last step listed, and where the listing goes on unless it has ended.
    pub fn page(&self, Handle(index): Handle) -> (List<'_, Write<'_>>, Option<Bookmark>) {
        let page = self.txns[index].pin.as_ref().map(|pin| &pin.page);
        match page {
            Some(page) => (List::from_checked(&page.keys), page.next),
            // The pin has gone since, and the page with it. The next step fails for that.
            None => (List::EMPTY, Some(Bookmark::default())),
        }
    }

    pub(super) fn request_page(&mut self, index: usize) {
        let (token, now_ns) = (self.next_number(index), self.now.monotonic_ns);
        self.enter(index, Phase::Scanning);
        let Some(pin) = &mut self.txns[index].pin else {
            return self.lose_snapshot(index, None);
        };
        let page = &mut pin.page;
        // A repeat keeps the token, so that a slow answer to the first request still counts.
        if page.token == 0 {
            page.token = token;
        }
        page.sent_ns = now_ns;
        let request = Request::Scan(Scan {
            shard: page.from.shard,
            token: page.token,
            at: pin.id.ts,
            cursor: page.from.cursor,
            prefix: Bytes(&page.prefix),
            with_values: page.with_values,
            is_short: page.is_short,
        });
        if !self
            .sites
            .send(now_ns, self.sites.primary(page.from.shard), &request)
        {
            self.retry_soon(index);
        }
    }

    pub(super) fn handle_page(&mut self, token: u64, answer: Page<'_>) {
        let now_ns = self.now.monotonic_ns;
        let Some((index, txn)) = self.txns.numbered(token) else {
            return;
        };
        let page = txn.pin.as_mut().map(|pin| &mut pin.page);
        let Some(page) = page.filter(|page| page.token == token && txn.phase == Phase::Scanning)
        else {
            return;
        };
        let shard = page.from.shard;
        match answer {
            Page::Keys { keys, next, newest } => {
                keys.as_bytes().clone_into(&mut page.keys);
                let next_shard = self.sites.layout.shards().find(|&next| next > shard);
                let bookmark = |shard: ShardId| Bookmark {
                    shard,
                    cursor: next,
                };
                page.next = next.map(|_| shard).or(next_shard).map(bookmark);
                let earlier = std::mem::replace(&mut page.newest, newest);
                if page.from.cursor.is_some() && newest != earlier {
                    page.contended_ns = now_ns - page.sent_ns;
                }
                self.finish(index, None);
            }
            Page::Blocked(home) => {
                txn.attempt.blocked = Some((shard, home, now_ns));
                self.retry_soon(index);
            }
            Page::Lost => self.lose_snapshot(index, Some(shard)),
            Page::Unavailable => self.retry_soon(index),
        }
    }
}
