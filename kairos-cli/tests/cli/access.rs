//! Who gets in to real nodes, and who can read their files.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use kairos_cluster::Cluster;
use kairos_core::types::SiteId;
use kairos_host::{Contact, Hello, Question};
use kairos_rdma::Role;
use nix::sys::signal::Signal;

use crate::harness::*;

const SECRETS: [(&str, &str); 3] = [
    ("client", "what the clients know"),
    ("peer", "what the nodes know"),
    ("wrong", "what a stranger guesses"),
];

/// Gives the default cluster secrets, and returns its settings.
fn guard(home: &Home) -> Cluster {
    drop(home.up("--nodes 2"));
    for (name, secret) in SECRETS {
        fs::write(home.path(name), secret).unwrap();
        fs::set_permissions(home.path(name), PermissionsExt::from_mode(0o600)).unwrap();
    }
    let mut cluster = Cluster::load(home.path("kairos")).unwrap();
    cluster.access.client_secret_file = Some(home.path("client"));
    cluster.access.peer_secret_file = Some(home.path("peer"));
    fs::write(home.path("kairos/cluster.toml"), cluster.to_toml()).unwrap();
    cluster
}

#[test]
fn a_node_will_not_listen_beyond_loopback_without_secrets() {
    let home = Home::new();
    let file = "[[node]]\nname = 'a'\naddress = '127.0.0.1:7400'\nlisten = '0.0.0.0:7400'\n";
    fs::write(home.path("cluster.toml"), file).unwrap();
    home.run("node --cluster . --name a")
        .fails_with("line 4: node a at 0.0.0.0:7400 is open to other hosts");
}

#[test]
fn a_new_local_cluster_admits_any_client_but_only_its_own_nodes() {
    let home = Home::new();
    let secret = |dir: &str| fs::read(home.path(dir).join("peer.secret")).unwrap();
    drop(home.up("--nodes 1 --dir other"));
    drop(home.up("--nodes 1"));
    let first = secret("kairos");
    let _up = home.up("--nodes 2");
    assert!(secret("kairos") == first && secret("other") != first);

    let cluster = Cluster::load(home.path("kairos")).unwrap();
    let address = &cluster.nodes[1].address;
    home.run(&format!("put k v --cluster {address}")).ok();
    let mut stranger = Contact::client(None, None).unwrap();
    stranger.role = Role::Peer;
    let error = stranger.describe(address).unwrap_err().to_string();
    assert!(error.contains("needs the peer secret"), "{error}");
}

#[test]
fn each_secret_opens_only_its_own_door_and_none_is_ever_printed() {
    let home = Home::new();
    guard(&home);
    let mut up = home.spawn_logged("up --log debug").ready();
    home.run("put k v").ok();
    let cluster = Cluster::load(home.path("kairos")).unwrap();
    let address = &cluster.nodes[1].address;

    let mut printed = home.json("status").to_string();
    for command in ["get k", "status", "dump", "keys"] {
        for (file, code) in [("", 2), ("wrong", 2), ("peer", 2), ("client", 0)] {
            let mut command = home.command(&format!("{command} --log debug --cluster {address}"));
            let output = command.env("KAIROS_SECRET_FILE", file).output().unwrap();
            let log = String::from_utf8(output.stderr).unwrap();
            assert_eq!(output.status.code(), Some(code), "{file}: {log}");
            assert!(code == 0 || (log.contains("secret") && output.stdout.is_empty()));
            printed += &(log + &String::from_utf8(output.stdout).unwrap());
        }
    }

    // With the client's secret: a replica's link under either role, and a bootstrap.
    let client = Contact::client(Some(&cluster), None).unwrap();
    let genesis = client.describe(address).unwrap().genesis.unwrap();
    let hello = Hello {
        incarnation: genesis.incarnation,
        to: SiteId(1),
        from: Some(SiteId(0)),
        timescale: Default::default(),
    };
    let mut impostor = client.clone();
    (impostor.role, impostor.options.peer_secret) =
        (Role::Peer, client.options.client_secret.clone());
    for (contact, reason) in [
        (&client, "a client cannot open"),
        (&impostor, "different peer secrets"),
    ] {
        let error = contact.dial(address, hello).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    let bootstrap = serde_json::json!({ "version": 5, "question": Question::Bootstrap(genesis) });
    let (addr, bootstrap) = (address.resolve().unwrap()[0], bootstrap.to_string());
    let refusal = kairos_rdma::ask(addr, &client.options, Role::Client, bootstrap.as_bytes());
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains("needs the peers' secret")
    );

    assert_eq!(home.run("get k").ok(), "v");
    assert_eq!(up.end(Signal::SIGTERM), Some(0));
    printed += &home.log();
    assert!(printed.contains("turned a dialer away"));
    for (_, secret) in SECRETS {
        let as_numbers = format!("{:?}", secret.as_bytes());
        assert!(!printed.contains(secret) && !printed.contains(&as_numbers));
    }
}

/// Returns how many files there are.
fn assert_private(path: &Path) -> usize {
    let metadata = path.metadata().unwrap();
    assert_eq!(metadata.mode() & 0o77, 0, "{}", path.display());
    let entries = fs::read_dir(path).into_iter().flatten();
    let below: usize = entries
        .map(|entry| assert_private(&entry.unwrap().path()))
        .sum();
    below + usize::from(metadata.is_file())
}

#[test]
fn everything_that_a_cluster_writes_is_its_owners_alone() {
    let home = Home::new();
    let _up = home.up("--dir d --durability disk --nodes 1 --shards 1");
    home.run("put k v --cluster d").ok();
    home.run("dump --cluster d --out d/dump").ok();
    assert!(assert_private(&home.path("d")) >= 4);
}
