//! Commits whose answer is lost.

use futures_executor::block_on;
use kairos_client::{Fabric, Outcome, Receipt};

use super::tunnel::{FUSE, LATE_FUSE, Tunnel};
use super::*;

fn tunneled(setup: &Setup, timeout: Duration) -> (Tunnel, Client) {
    let tunnel = Tunnel::to(&setup.local.cluster.nodes[0].address);
    let mut cluster = setup.local.cluster.clone();
    cluster.nodes[0].address = tunnel.entrance.into();
    let file = setup.local.file.with_file_name("tunneled.toml");
    std::fs::write(&file, cluster.to_toml()).unwrap();
    let builder = Client::builder().timeout(timeout).fabric(Fabric::Tcp);
    (tunnel, builder.connect(&file).unwrap())
}

#[test]
fn any_client_settles_a_receipt_as_the_keys_show_even_after_a_sweep() {
    let setup = Setup::new(1, |cluster| cluster.shards = 1);
    let (other, mut settled) = (setup.client(), Vec::new());
    for (fuse, wanted) in [(FUSE, Outcome::Aborted), (LATE_FUSE, Outcome::Committed)] {
        // On a busy host the deadline may pass before the decide is sent, or that may come late.
        eventually("an unknown outcome", || {
            other.delete("k").unwrap();
            let (_tunnel, client) = tunneled(&setup, Duration::from_millis(500));
            let Some(receipt) = client.put("k", fuse).unwrap_err().receipt() else {
                return false;
            };
            let receipt: Receipt = receipt.to_string().parse().unwrap();
            let outcome = other.outcome(receipt).unwrap();
            assert_eq!(
                outcome == Outcome::Committed,
                other.get("k").unwrap().is_some()
            );
            settled.push((receipt, outcome));
            outcome == wanted
        });
    }
    eventually("the commit to be left unclaimed", || {
        other.put("later", "").unwrap();
        let workers = setup.local.node(0).unwrap().status().workers;
        workers[0].server.shards[0].unclaimed_commits > 0
    });
    for (receipt, outcome) in settled {
        assert_eq!(block_on(other.outcome_async(receipt)), Ok(outcome));
    }
}

#[test]
fn transact_settles_a_lost_answer_by_itself_and_takes_effect_once() {
    let setup = Setup::new(1, |cluster| cluster.shards = 1);
    let (tunnel, client) = tunneled(&setup, PATIENCE);
    std::thread::scope(|scope| {
        let commit = scope.spawn(|| {
            client.transact(|tx| {
                let count = number(tx.get("count")?);
                tx.put("fuse", LATE_FUSE)?;
                tx.put("count", (count + 1).to_string())
            })
        });
        eventually("the decide to be sent", || tunnel.is_cut());
        eventually("the commit to end", || {
            tunnel.mend();
            commit.is_finished()
        });
        assert_eq!(commit.join().unwrap(), Ok(()));
    });
    assert_eq!(number(setup.client().get("count").unwrap()), 1);
}

#[test]
fn a_client_that_closes_leaves_no_commit_unclaimed() {
    let setup = Setup::new(1, |cluster| cluster.shards = 1);
    (0..3).for_each(|_| setup.client().put("k", "v").unwrap());
    let shard = || {
        setup.local.node(0).unwrap().status().workers[0]
            .server
            .shards[0]
            .clone()
    };
    eventually("the decisions to be swept", || shard().decisions == 0);
    assert_eq!(shard().unclaimed_commits, 0);
}
