//! Listing every key of a cluster as it was at one instant.

use std::thread;
use std::time::{Duration, Instant};

use kairos_cluster::Cluster;
use kairos_core::layout::Layout;
use kairos_core::server::{Page, Scan};
use kairos_core::types::{ShardId, Timestamp};
use kairos_core::wire::List;

use crate::{Contact, Error, Question, Result};

/// How long a shard may be without a primary, or with a watermark that is held back.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

/// One attempt to list a cluster.
pub struct Dump<'a> {
    contact: &'a Contact,
    cluster: &'a Cluster,
    layout: Layout,
    at: Timestamp,
    /// About how many keys there are.
    pub keys_estimate: u64,
}

impl<'a> Dump<'a> {
    /// Picks an instant after every commit that has been acknowledged.
    pub fn begin(contact: &'a Contact, cluster: &'a Cluster) -> Result<Self> {
        let (_, member) = contact.identify(cluster)?;
        let genesis = member.genesis.expect("a member has a genesis");
        genesis.shape.check(cluster, "the running cluster")?;
        let statuses = contact.statuses(cluster);
        let members = (statuses.iter().flatten())
            .filter(|node| node.description.incarnation() == Some(genesis.incarnation));
        let workers = || members.clone().flat_map(|node| &node.workers);
        let time = workers().map(|worker| worker.server.time).max();
        let time = time.ok_or_else(|| Error::NotReady("no worker answers".into()))?;
        let shards = workers().flat_map(|worker| &worker.server.shards);
        let records = shards.filter(|s| s.leading).map(|s| s.records as u64);
        Ok(Self {
            contact,
            cluster,
            layout: genesis.layout()?,
            at: Scan::above_commits(time),
            keys_estimate: records.sum(),
        })
    }

    /// Gives `each` every key and value. If that is impossible because a shard has been written
    /// or has moved meanwhile, returns that shard, and what `each` was given is worthless.
    pub fn run<E: From<Error>>(
        &self,
        mut each: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<Option<ShardId>, E> {
        for shard in self.layout.shards() {
            if !self.list(shard, &mut each)? {
                return Ok(Some(shard));
            }
        }
        Ok(None)
    }

    fn list<E: From<Error>>(
        &self,
        shard: ShardId,
        each: &mut impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<bool, E> {
        let (at, cursor) = (self.at, None);
        let mut scan = Scan { shard, at, cursor };
        let (mut answer, node) = self.first_pages(scan)?;
        loop {
            for page in pages(&answer)?.iter() {
                let Page::Records(records, next) = page else {
                    return Ok(false);
                };
                for write in records.iter().map(|record| record.write) {
                    (write.value()).map_or(Ok(()), |value| each(write.key(), value))?;
                }
                scan.cursor = next;
            }
            if scan.cursor.is_none() {
                return Ok(true);
            }
            answer = self.ask(node, scan)?;
        }
    }

    fn ask(&self, node: usize, scan: Scan) -> Result<Vec<u8>> {
        let question = Question::Scan(self.layout.incarnation(), scan);
        let ask = |address: &_| self.contact.ask_bytes(address, &question);
        self.contact.reach(&self.cluster.nodes[node].address, ask)
    }

    /// Finds the primary, and waits for its watermark.
    fn first_pages(&self, scan: Scan) -> Result<(Vec<u8>, usize)> {
        let deadline = Instant::now() + PATIENCE;
        let mut cause = String::new();
        let mut sites = self.layout.replicas(scan.shard).iter().cycle().peekable();
        while let Some(&&site) = sites.peek().filter(|_| Instant::now() < deadline) {
            let (node, _) = self.layout.locate(site);
            let answer = self.ask(node, scan);
            let answer = answer.map_err(|error| cause = format!(" ({error})")).ok();
            let pages = answer.as_deref().map(pages).transpose()?;
            match pages.and_then(|pages| pages.iter().next()) {
                Some(Page::Early) => {}
                Some(Page::Moved) | None => _ = sites.next(),
                _ => return Ok((answer.unwrap_or_default(), node)),
            }
            thread::sleep(PAUSE);
        }
        Err(Error::NotReady(format!(
            "shard {} is unavailable{cause}; see `kairos status`",
            scan.shard
        )))
    }
}

fn pages(answer: &[u8]) -> Result<List<'_, Page<'_>>> {
    let pages = List::check(answer).ok().filter(|pages| !pages.is_empty());
    pages.ok_or_else(|| Error::Mismatch("a node gave a malformed page".into()))
}
