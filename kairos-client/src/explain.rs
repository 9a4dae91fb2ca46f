//! Turning the coordinator's failures into errors.

use kairos_core::client::{Awaited, Failure, Handle};
use kairos_core::limits::PIN_LEASE_NS;
use kairos_core::types::{SECOND, ShardId, SiteId};

use crate::engine::Engine;
use crate::error::RECEIPT_INTRO;
use crate::{Error, Receipt};

impl Engine {
    /// Says what went wrong, in the names that the operator knows.
    #[cold]
    pub fn explain(&self, txn: Handle, failure: Failure) -> Error {
        let layout = self.coordinator.layout();
        let shard = |shard: ShardId| match layout.shards().any(|known| known == shard) {
            true => self.describe(layout.replicas(shard)),
            false => "the cluster was bootstrapped anew".into(),
        };
        match failure {
            Failure::Conflict => Error::Conflict,
            Failure::Restarted => Error::Restarted,
            Failure::Limit(limit) => Error::Limit(limit.to_string()),
            Failure::Full(ShardId(shard)) => Error::Full { shard },
            Failure::Unknown(id) => {
                let receipt = self.coordinator.receipt(txn).map(Receipt);
                let receipt = receipt.map_or(String::new(), |it| format!("{RECEIPT_INTRO}{it}"));
                Error::Unknown(format!(
                    "shard {id} gave no answer ({}){receipt}",
                    shard(id)
                ))
            }
            Failure::Forgotten(id) => Error::Unknown(format!(
                "shard {id} no longer remembers; read the transaction's keys to find out"
            )),
            // Only a query for an outcome ends so, and it takes that for its answer.
            Failure::Aborted => Error::Conflict,
            Failure::SnapshotLost(Some(id)) => Error::SnapshotLost(format!(
                "shard {id} no longer has what it held then. Either writers have used up its \
                 `history`, or its primary has restarted, or it has not heard from this client for {} s",
                PIN_LEASE_NS / SECOND
            )),
            Failure::SnapshotLost(None) => Error::SnapshotLost(
                "every node has restarted, or this client lost touch with all that it knew".into(),
            ),
            Failure::Unavailable(Awaited::Decision { shard: id, home }) => {
                Error::Unavailable(format!(
                    "shard {home} has yet to decide a write to a key of shard {id}: it needs a primary \
                 and a majority of its replicas ({}), unless that commit is only slow",
                    shard(home)
                ))
            }
            Failure::Unavailable(Awaited::Turn) => Error::Unavailable(
                "older transactions kept its keys reserved for too long; see whether one of them \
                 is slow, or raise the timeout"
                    .into(),
            ),
            Failure::Unavailable(Awaited::Shard(id)) => Error::Unavailable(format!(
                "shard {id} is unavailable: it needs a primary and a majority of its replicas ({})",
                shard(id)
            )),
            Failure::Unavailable(Awaited::Validator(id)) => Error::Unavailable(format!(
                "validator {id} is unavailable: it needs a node to run on ({}), and a majority of \
                 the replicas of shard {} ({})",
                self.describe(layout.validator_sites(id)),
                layout.metadata_shard(id),
                shard(layout.metadata_shard(id))
            )),
            Failure::Unavailable(Awaited::Timestamp) => Error::Unavailable(
                "no commit timestamp was accepted in time; check the load, and the clocks with \
                 `kairos status`"
                    .into(),
            ),
        }
    }

    fn describe(&self, sites: &[SiteId]) -> String {
        let describe = |&site: &SiteId| {
            let node = &self.nodes[self.coordinator.layout().locate(site).0];
            let name = &node.location.name;
            match &node.trouble {
                Some(trouble) if !self.is_linked(site) => format!("{name}: {trouble}"),
                _ if !self.is_linked(site) || self.coordinator.silent_ns(site) > SECOND => {
                    format!("{name} is silent")
                }
                _ => format!("{name} answers"),
            }
        };
        sites
            .iter()
            .take(7)
            .map(describe)
            .collect::<Vec<_>>()
            .join("; ")
    }
}
