use kairos_client::Error;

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
