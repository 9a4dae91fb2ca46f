//! Epochs in etcd, under `/kairos/INCARNATION/shards/SHARD`.
//!
//! A claim reads the key, and then writes it in a transaction that succeeds only if the key's
//! revision is still the one that was read. Of two claims that read the same revision, one therefore
//! fails, reads again, and finds the other's epoch.

use std::time::Instant;

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use serde::Deserialize;
use serde_json::json;

use crate::claim::{Claim, epoch_of, nonce};
use crate::gateway::Gateway;
use crate::{Error, Result};

#[derive(Debug)]
pub(crate) struct Etcd {
    gateway: Gateway,
    incarnation: u64,
}

/// A reply to a range or a transaction. The gateway leaves out empty and false fields.
#[derive(Deserialize)]
struct Reply {
    /// Required, so that another service's `{}` is not read as "never claimed".
    #[serde(rename = "header")]
    _header: Header,
    #[serde(default)]
    kvs: Vec<Pair>,
    #[serde(default)]
    succeeded: bool,
}

#[derive(Deserialize)]
struct Header {
    #[serde(rename = "revision")]
    _revision: String,
}

#[derive(Deserialize)]
struct Pair {
    mod_revision: String,
    #[serde(default)]
    value: String,
}

struct Stored {
    epoch: u64,
    record: String,
    /// etcd compares an absent key as revision 0.
    revision: String,
}

impl Etcd {
    pub fn new(endpoints: &[String], incarnation: u64) -> Self {
        Self {
            gateway: Gateway::new(endpoints),
            incarnation,
        }
    }

    pub fn epoch(&self, shard: u16, deadline: Instant) -> Result<u64> {
        Ok(self.read(shard, deadline)?.epoch)
    }

    pub fn claim(
        &self,
        shard: u16,
        seen: u64,
        epoch: u64,
        node: &str,
        deadline: Instant,
    ) -> Result<Claim> {
        // A swap whose reply was lost is sent again, and fails against itself. The nonce lets
        // this call know its own record. The node's name would not do: a restarted node must
        // not win the epoch of its former self.
        let record = format!("{epoch}_{node}_{:016x}", nonce());
        let key = BASE64.encode(self.key(shard));
        loop {
            let stored = self.read(shard, deadline)?;
            if stored.record == record {
                return Ok(Claim::Won);
            }
            if stored.epoch > seen {
                return Ok(Claim::Lost {
                    epoch: stored.epoch,
                });
            }
            let swap = json!({
                "compare": [{"key": key, "target": "MOD", "result": "EQUAL", "mod_revision": stored.revision}],
                "success": [{"request_put": {"key": key, "value": BASE64.encode(&record)}}],
            });
            if self
                .gateway
                .post::<Reply>("txn", &swap, deadline)?
                .succeeded
            {
                return Ok(Claim::Won);
            }
        }
    }

    fn key(&self, shard: u16) -> String {
        format!("/kairos/{:016x}/shards/{shard}", self.incarnation)
    }

    /// A range is linearizable unless it asks not to be.
    fn read(&self, shard: u16, deadline: Instant) -> Result<Stored> {
        let key = self.key(shard);
        let mut reply: Reply =
            self.gateway
                .post("range", &json!({"key": BASE64.encode(&key)}), deadline)?;
        let Some(pair) = reply.kvs.pop() else {
            return Ok(Stored {
                epoch: 0,
                record: String::new(),
                revision: "0".to_owned(),
            });
        };
        let parse = || {
            let record = String::from_utf8(BASE64.decode(pair.value).ok()?).ok()?;
            Some(Stored {
                epoch: epoch_of(&record)?,
                record,
                revision: pair.mod_revision,
            })
        };
        parse().ok_or_else(|| Error::Damaged(format!("the etcd key {key}")))
    }
}
