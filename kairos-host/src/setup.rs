//! What is said to a node before a link exists, or instead of making one. It is JSON, so that
//! two releases can at least tell each other their versions.

use kairos_cluster::Cluster;
use kairos_core::types::{SiteId, Timestamp};
use kairos_ptp::Timescale;
use serde::{Deserialize, Serialize};

use crate::{Genesis, Result};

/// Covers these messages and those of `kairos_core::wire`.
const PROTOCOL_VERSION: u32 = 5;

/// A request to a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    /// Answered with a [`Description`].
    Describe,
    /// Answered with a [`NodeStatus`](crate::NodeStatus).
    Status,
    /// Founds a cluster, if the node has none. Answered with a [`Description`]. For peers only.
    Bootstrap(Genesis),
    /// Opens a link.
    Link(Hello),
}

/// Who wants a link, and to which worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// The dialer's incarnation of the cluster.
    pub incarnation: u64,
    /// The worker that is wanted.
    pub to: SiteId,
    /// The dialing worker, or `None` for a client.
    pub from: Option<SiteId>,
    /// What the dialer's clock counts in.
    pub timescale: Timescale,
}

/// What a node knows without asking its workers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Its name.
    pub name: String,
    /// Tells this life of the node from every other.
    pub boot: u64,
    /// The text of its cluster file.
    pub cluster: String,
    /// `None` until it has joined a cluster.
    pub genesis: Option<Genesis>,
    /// The cluster's time there, or before it has joined, its clock's if that is trusted.
    pub time: Option<Timestamp>,
}

impl Description {
    /// The answer to [`Question::Describe`].
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every field is plain data")
    }

    /// Which cluster it belongs to, once it has joined one.
    pub fn incarnation(&self) -> Option<u64> {
        self.genesis.as_ref().map(|genesis| genesis.incarnation)
    }

    /// The node's cluster file.
    pub fn cluster(&self) -> Result<Cluster> {
        Ok(Cluster::parse(&self.cluster)?)
    }
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    question: T,
}

impl Question {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let envelope = Envelope {
            version: PROTOCOL_VERSION,
            question: self,
        };
        serde_json::to_vec(&envelope).expect("every field is plain data")
    }

    /// The error is for the dialer to read.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let malformed = |cause| format!("the request is malformed: {cause}");
        let Envelope::<serde::de::IgnoredAny> { version, .. } =
            serde_json::from_slice(bytes).map_err(malformed)?;
        if version != PROTOCOL_VERSION {
            return Err(format!(
                "the node speaks protocol version {PROTOCOL_VERSION} and the dialer version \
                 {version}; run the same Kairos release on both"
            ));
        }
        let envelope: Envelope<Self> = serde_json::from_slice(bytes).map_err(malformed)?;
        Ok(envelope.question)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_is_named_even_if_its_question_is_unknown() {
        let error = Question::decode(br#"{"version":9,"question":{"Novel":1}}"#).unwrap_err();
        assert!(
            error.contains("version 5 and the dialer version 9"),
            "{error}"
        );
        assert_eq!(
            Question::decode(&Question::Status.encode()),
            Ok(Question::Status)
        );
    }
}
