//! Messages between sites.

use serde::{Deserialize, Serialize};

use super::client::Resolve;
use super::codec::{Bytes, List};
use super::log::{Grant, GrantRequest};
use super::replica::{ReplicaMessage, Report};
use super::route::Route;
use crate::reference::Reference;
use crate::types::{Epoch, ShardId, SiteId, Timestamp, TxnId, ValidatorId};

/// What one site says to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PeerMessage<'a> {
    /// Says that the sender is alive, and what it knows.
    Heartbeat {
        /// The sender's own clock, if it trusts it.
        clock: Option<Timestamp>,
        /// What that clock's bound is relative to.
        reference: Reference,
        /// The sender's monotonic clock at that reading.
        sent_ns: u64,
        /// What the receiver's monotonic clock had reached by then, if the sender has heard.
        echo_ns: Option<u64>,
        /// The cluster's time at the sender.
        time: Timestamp,
        /// Who holds the roles.
        #[serde(borrow)]
        routes: List<'a, Route>,
        /// The state of the sender's replicas.
        #[serde(borrow)]
        reports: List<'a, Report>,
    },
    /// From one replica of a shard to another.
    Replica {
        /// The shard.
        shard: ShardId,
        /// The highest epoch that the sender has promised.
        epoch: Epoch,
        /// The message.
        #[serde(borrow)]
        message: ReplicaMessage<'a>,
    },
    /// A shard left with a staged attempt asks its home to settle it.
    Inquire {
        /// The home.
        home: ShardId,
        /// The shard that asks.
        shard: ShardId,
        /// The attempt.
        txn: TxnId,
    },
    /// Answers [`PeerMessage::Inquire`].
    Resolve(Resolve),
    /// A validator asks its metadata shard for its role, or for a higher ceiling.
    GrantRequest(GrantRequest),
    /// Answers [`PeerMessage::GrantRequest`] with the grant as it stands, whoever holds it.
    Granted(ValidatorId, Grant),
    /// One of the four messages above, by way of a third site, because its sender does not hear
    /// from its destination.
    Relay {
        /// The site that wrote it.
        from: SiteId,
        /// The site that it is for.
        to: SiteId,
        /// The encoded message.
        #[serde(borrow)]
        message: Bytes<'a>,
    },
}
