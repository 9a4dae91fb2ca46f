//! Brings the links to one node back to verbs, after an automatic choice has settled for TCP.
//!
//! An attempt can take seconds to fail, so it has a thread of its own and never delays the dialing
//! of a lost link.

use std::collections::BTreeSet;
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use kairos_core::types::SiteId;
use kairos_rdma::Comeback;

/// A local site, and the site that it dials.
pub(crate) type Pair = (SiteId, SiteId);

/// What the dialing thread tells of a pair's link.
pub(crate) enum News {
    FellBack(Pair),
    Lost(Pair),
}

/// `replace` dials a pair's link on verbs, and returns whether that worked. This ends with `news`.
pub(crate) fn run(news: &Receiver<News>, mut replace: impl FnMut(Pair) -> bool) {
    let (mut waiting, mut comeback) = (BTreeSet::new(), Comeback::default());
    loop {
        let received = match comeback.due() {
            Some(due) => news.recv_deadline(due),
            None => news.recv().map_err(RecvTimeoutError::from),
        };
        match received {
            Ok(News::FellBack(pair)) => {
                waiting.insert(pair);
                comeback.begin(Instant::now());
            }
            Ok(News::Lost(pair)) => _ = waiting.remove(&pair),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => match waiting.first() {
                Some(&pair) if replace(pair) => _ = waiting.remove(&pair),
                Some(_) => comeback.postpone(Instant::now()),
                None => comeback.end(Instant::now()),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_link_that_is_still_on_tcp_is_tried_until_it_is_replaced() {
        let [first, lost, last] = [1, 2, 3].map(|to| (SiteId(0), SiteId(to)));
        let (sender, news) = crossbeam_channel::unbounded();
        for pair in [first, lost, last] {
            sender.send(News::FellBack(pair)).unwrap();
        }
        sender.send(News::Lost(lost)).unwrap();
        let (mut sender, mut tried) = (Some(sender), Vec::new());
        run(&news, |pair| {
            tried.push(pair);
            sender.take_if(|_| pair == last);
            tried.len() > 1
        });
        assert_eq!(tried, [first, first, last]);
    }
}
