//! Clusters, clients and clocks that many tests use.

use kairos_core::client::Config;
use kairos_core::layout::NodeShape;
use kairos_sim::world::{Clock, Setup};

/// Three storage nodes, and one validator that runs on node 3 or else on node 4.
pub fn separate_validator() -> Setup {
    let node = |storage: bool| NodeShape {
        workers: 1,
        storage,
        validator: !storage,
    };
    Setup {
        nodes: [true, true, true, false, false].map(node).into(),
        validators: 1,
        ..Setup::default()
    }
}

/// One shard, which node 0 leads and validates.
pub fn one_shard(durable: bool) -> Setup {
    let mut setup = Setup {
        shards: 1,
        validators: 0,
        ..Setup::default()
    };
    setup.server.durable = durable;
    setup
}

/// A client's settings, without the cache.
pub fn uncached() -> Config {
    Config {
        policy: None,
        addresses: 64,
        ..Config::new(0)
    }
}

/// A clock that is off and claims no bound, so that its commits do not wait.
pub fn unbounded(offset_ns: i64) -> Clock {
    Clock {
        offset_ns,
        error_ns: None,
        ..Clock::default()
    }
}

/// The default cluster on disks, with checkpoints as often as may be.
pub fn checkpointing() -> Setup {
    let mut setup = Setup::default();
    (setup.server.durable, setup.server.journal_slack_bytes) = (true, 1 << 10);
    setup
}

/// Shard 1 is on nodes 3 to 5, and the first of those leads it. Shards 0 and 2 and the one validator
/// are on nodes 0 to 2.
pub fn six_nodes() -> Setup {
    let three = Setup::default();
    Setup {
        nodes: three.nodes.repeat(2),
        validators: 1,
        ..three
    }
}
