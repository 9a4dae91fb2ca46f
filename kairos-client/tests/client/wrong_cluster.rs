//! Addresses that lead to another cluster than the one that was named.

use std::net::TcpListener;

use kairos_client::{Builder, Error};
use kairos_cluster::Address;
use kairos_node::Node;

use super::tunnel::Tunnel;
use super::*;

/// Founds a cluster of one node, which listens on `actual` and tells others that it is at `advertised`.
fn lone_node(actual: &Address, advertised: &Address) -> Node {
    let at = |address: &Address| {
        let mut node = kairos_cluster::Node::new("n1", address.clone());
        node.listen = Some(actual.clone());
        Cluster {
            memory: 64 << 20,
            ..Cluster::new(vec![node])
        }
    };
    let node = Node::start(at(advertised), "n1").unwrap();
    assert!(kairos_host::bootstrap(&at(actual)).unwrap());
    node
}

/// Stops a node, and gives its port to another cluster.
fn usurp(setup: &mut Setup, node: usize) -> Node {
    setup.local.stop(node);
    let address = &setup.local.cluster.nodes[node].address;
    lone_node(address, address)
}

fn address(setup: &Setup, node: usize) -> String {
    setup.local.cluster.nodes[node].address.to_string()
}

fn patient() -> Builder {
    Client::builder().timeout(PATIENCE)
}

#[test]
fn a_node_is_reached_where_it_answered_and_not_where_it_says_it_is() {
    let local = Setup::new(1, |_| {});
    let free = TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr());
    let given = free.unwrap().to_string();
    let remote = lone_node(
        &given.parse().unwrap(),
        &local.local.cluster.nodes[0].address,
    );

    let client = patient().connect(&given).unwrap();
    client.put("k", "remote").unwrap();
    assert_eq!(local.client().get("k"), Ok(None));
    assert_eq!(client.get("k").unwrap().unwrap(), "remote");
    // Its cluster file has only loopback addresses, but they may be another host's.
    assert_ne!(client.info().clock_error, Some(Duration::ZERO));

    let hasty = Client::builder().timeout(Duration::from_millis(500));
    let client = hasty.connect(&given).unwrap();
    drop(remote);
    eventually("an error that names the address", || {
        let error = client.put("k", "lost").unwrap_err();
        error.to_string().contains(&given)
    });
    assert_eq!(local.client().get("k"), Ok(None));
}

#[test]
fn a_client_outlives_its_tunnel_if_the_node_is_in_reach_without_it() {
    let setup = Setup::new(1, |_| {});
    let tunnel = Tunnel::to(&setup.local.cluster.nodes[0].address);
    let on_tcp = patient().fabric(kairos_client::Fabric::Tcp);
    let client = on_tcp.connect(tunnel.entrance.to_string()).unwrap();
    client.put("k", tunnel::FUSE).unwrap();
    assert!(tunnel.is_cut());
    assert_eq!(setup.client().get("k").unwrap().unwrap(), tunnel::FUSE);
}

#[test]
fn another_cluster_on_one_nodes_port_is_not_taken_for_a_successor() {
    let mut setup = Setup::new(3, |cluster| cluster.shards = 1);
    let hasty = || Client::builder().timeout(Duration::from_millis(500));
    let by_address = hasty().connect(address(&setup, 0)).unwrap();
    let by_file = hasty().connect(&setup.local.file).unwrap();
    setup.local.stop(0);
    setup.local.stop(1);
    setup.local.stop(2);
    // With the same names and size, it differs from a successor only in where its other nodes are.
    let taken = setup.local.cluster.nodes[2].address.clone();
    let mut stranger = Setup::new(3, |cluster| cluster.shards = 1);
    stranger.local.cluster.nodes[2].address = taken;
    stranger.local.restart(2).unwrap();

    for client in [by_address, by_file] {
        eventually("an error that names the cause", || {
            let error = client.put("k", "v").unwrap_err().to_string();
            error.contains(&format!("{} leads to", address(&setup, 2)))
        });
        assert_ne!(client.put("k", "v").unwrap_err(), Error::Restarted);
    }
    assert_eq!(stranger.client().get("k"), Ok(None));
}

#[test]
fn a_file_names_the_cluster_that_most_of_its_addresses_lead_to() {
    let mut setup = Setup::new(3, |_| {});
    setup.client().put("k", "ours").unwrap();
    let _stranger = usurp(&mut setup, 0);
    for _ in 0..5 {
        assert_eq!(setup.client().get("k").unwrap().unwrap(), "ours");
    }

    setup.local.stop(1);
    let error = Client::connect(&setup.local.file).unwrap_err();
    let names_both = |text: &str| [0, 2].iter().all(|&at| text.contains(&address(&setup, at)));
    assert!(
        matches!(&error, Error::Config(text) if text.contains("different clusters") && names_both(text)),
        "{error}"
    );
}
