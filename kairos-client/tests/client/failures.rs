use kairos_client::{Error, Fabric};

use super::tunnel::{FUSE, Tunnel};
use super::*;

fn is_whole(setup: &Setup, node: usize) -> bool {
    let workers = setup.local.node(node).unwrap().status().workers;
    let mut shards = workers.iter().flat_map(|worker| &worker.server.shards);
    !workers.is_empty() && shards.all(|shard| shard.caught_up)
}

#[test]
fn every_node_can_be_replaced_in_turn_under_one_client() {
    on_each_fabric(|setup| {
        let (client, keys) = (setup.client(), keys(300));
        let bump = || {
            let body = |tx: &mut kairos_client::Transaction| {
                let counts = tx.get_all(&keys)?.into_iter().map(number);
                keys.iter()
                    .zip(counts)
                    .try_for_each(|(key, count)| tx.put(key, (count + 1).to_string()))
            };
            client.transact(body).unwrap();
        };
        for node in 0..3 {
            bump();
            setup.local.stop(node);
            bump();
            setup.local.restart(node).unwrap();
            eventually("the node to catch up", || is_whole(setup, node));
        }
        let counts = setup.client().transact(|tx| tx.get_all(&keys)).unwrap();
        assert!(counts.into_iter().all(|count| number(count) == 6));
    });
}

#[test]
fn a_shard_without_a_majority_names_itself() {
    let mut setup = Setup::new(3, |cluster| cluster.shards = 1);
    let hasty = Client::builder().timeout(Duration::from_millis(500));
    let client = hasty.connect(&setup.local.file).unwrap();
    setup.local.stop(1);
    setup.local.stop(2);
    let error = client.put("k", "v").unwrap_err();
    assert!(
        matches!(error, Error::Unavailable(_) | Error::Unknown(_)),
        "{error}"
    );
    assert!(
        error.to_string().contains("shard 0") && error.to_string().contains("n2: "),
        "{error}"
    );
}

#[test]
fn a_new_incarnation_drops_the_cache_and_the_open_transactions() {
    let mut setup = Setup::new(1, |_| {});
    let client = setup.client();
    client.put("k", "old").unwrap();
    eventually("a cached value", || {
        client.get("k").is_ok() && client.stats().hits > 0
    });
    let mut open = client.begin();
    assert_eq!(open.get("k").unwrap().unwrap(), "old");

    setup.local.stop(0);
    let error = Client::connect(&setup.local.file).unwrap_err();
    assert!(error.to_string().contains("unreachable"), "{error}");
    setup.local.restart(0).unwrap();
    let error = Client::connect(&setup.local.file).unwrap_err();
    assert!(error.to_string().contains("kairos bootstrap"), "{error}");
    assert!(kairos_host::bootstrap(&setup.local.cluster).unwrap());
    assert!(!kairos_host::bootstrap(&setup.local.cluster).unwrap());

    assert_eq!(open.commit(), Err(Error::Restarted));
    assert_eq!(client.get("k"), Ok(None));
}

#[test]
fn a_commit_whose_shard_is_gone_after_a_new_bootstrap_is_unknown() {
    let mut setup = Setup::new(1, |cluster| cluster.shards = 4);
    let tunnel = Tunnel::to(&setup.local.cluster.nodes[0].address);
    let mut tunneled = setup.local.cluster.clone();
    tunneled.nodes[0].address = tunnel.entrance.to_string().parse().unwrap();
    let file = setup.local.file.with_file_name("tunneled.toml");
    std::fs::write(&file, tunneled.to_toml()).unwrap();
    let on_tcp = Client::builder().timeout(PATIENCE).fabric(Fabric::Tcp);
    let client = on_tcp.connect(&file).unwrap();

    let genesis = setup.local.node(0).unwrap().status().description.genesis;
    let layout = genesis.unwrap().layout().unwrap();
    let is_on_last_shard = |key: &String| layout.shard_of(layout.hash(key.as_bytes())).0 == 3;
    let key = keys(1000).into_iter().find(is_on_last_shard).unwrap();
    let error = std::thread::scope(|scope| {
        let commit = scope.spawn(|| client.put(&key, FUSE));
        eventually("the decide to be sent", || tunnel.is_cut());
        setup.local.cluster.shards = 1;
        setup.local.restart(0).unwrap();
        assert!(kairos_host::bootstrap(&setup.local.cluster).unwrap());
        tunnel.mend();
        commit.join().unwrap().unwrap_err()
    });
    let cause = "shard 3 gave no answer (the cluster was bootstrapped anew)";
    assert!(error.to_string().contains(cause), "{error}");
    assert_eq!(
        client.outcome(error.receipt().unwrap()),
        Err(Error::Restarted)
    );
    client.put(&key, "new").unwrap();
    assert_eq!(client.get(&key).unwrap().unwrap(), "new");
}
