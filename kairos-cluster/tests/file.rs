//! Cluster files as people write them.

use std::fs;
use std::time::Duration;

use kairos_cluster::{Cluster, Control, Cores, Durability, FabricChoice, Node, PollingChoice};
use proptest::prelude::*;

const FULL: &str = include_str!("full.toml");
const A: &str = "[[node]]\nname = \"a\"\naddress = \"localhost:1\"\n";
const B: &str = "[[node]]\nname = \"b\"\naddress = \"localhost:2\"\n";

#[test]
fn every_key_is_read() {
    let cluster = Cluster::parse(FULL).unwrap();
    assert_eq!(
        (cluster.shards, cluster.replicas, cluster.validators),
        (5, 2, 4)
    );
    assert_eq!(
        (cluster.fabric, cluster.durability),
        (FabricChoice::Verbs, Durability::Disk)
    );
    assert_eq!(
        (cluster.memory, cluster.shard_memory()),
        (1536 << 20, (1536 << 20) / 5)
    );
    assert_eq!(cluster.shard_history(), 20 << 20);
    assert_eq!(cluster.failure_timeout, Duration::from_millis(1500));
    assert_eq!(cluster.resend_timeout, Duration::from_millis(70));
    assert_eq!(
        (cluster.device.as_deref(), cluster.gid_index),
        (Some("mlx5_0"), Some(3))
    );
    assert_eq!(
        (cluster.traffic_class, cluster.service_level),
        (Some(104), Some(5))
    );
    assert_eq!(cluster.pkey, Some(0x8001));
    let clock = &cluster.clock;
    assert_eq!(
        (&*clock.source, clock.error),
        ("eth0", Some(Duration::from_micros(160)))
    );
    assert_eq!(clock.hop_error, Some(Duration::from_nanos(250)));
    assert_eq!(
        (clock.ptp4l_socket.clone(), clock.ptp4l_domain),
        (Some("/run/ptp4l".into()), 24)
    );
    assert_eq!(
        cluster.control,
        Control::Etcd(vec!["http://db1:2379".into(), "[fd00::2]:2379".into()])
    );
    assert_eq!(
        cluster.access.client_secret_file,
        Some("client.secret".into())
    );
    assert_eq!(
        cluster.access.peer_secret_file,
        Some("/etc/kairos/peer.secret".into())
    );
    assert_eq!(
        cluster.nodes[0],
        Node {
            listen: "0.0.0.0:7401".parse().ok(),
            validator: false,
            workers: 2,
            cores: Cores::Listed(vec![2, 3]),
            data_dir: Some("données".into()),
            metrics: "127.0.0.1:9400".parse().ok(),
            clock: Some("system".into()),
            device: Some("rxe0".into()),
            gid_index: Some(1),
            ..Node::new("db1", "db1.example:7400".parse().unwrap())
        }
    );
    assert!(!cluster.nodes[2].storage && !cluster.is_one_host());
    assert_eq!(Cluster::parse(&cluster.to_toml()).unwrap(), cluster);
}

#[test]
fn nodes_alone_get_the_defaults() {
    let cluster = Cluster::parse(&format!("{A}{B}")).unwrap();
    assert_eq!(cluster, Cluster::new(cluster.nodes.clone()));
    assert_eq!(
        (cluster.shards, cluster.replicas, cluster.validators),
        (3, 2, 3)
    );
    assert_eq!(
        (cluster.memory, cluster.failure_timeout.as_millis()),
        (1 << 30, 400)
    );
    assert_eq!(cluster.shard_history(), cluster.shard_memory() / 2);
    assert!(cluster.is_one_host());
}

#[test]
fn polling_is_written_only_when_it_is_busy() {
    for polling in [PollingChoice::Adaptive, PollingChoice::Busy] {
        let cluster = Cluster::parse(&Cluster::template(&["localhost"], polling).unwrap()).unwrap();
        assert_eq!(cluster.polling, polling);
        let text = cluster.to_toml();
        assert_eq!(text.contains("polling"), polling == PollingChoice::Busy);
        assert_eq!(Cluster::parse(&text).unwrap(), cluster);
    }
    let error = Cluster::parse(&format!("polling = \"fast\"\n{A}")).unwrap_err();
    assert!(
        error.to_string().contains("use adaptive or busy"),
        "{error}"
    );
}

#[test]
fn cores_are_chosen_listed_or_not_pinned() {
    for (text, cores) in [
        ("[]", Cores::Auto),
        ("\"auto\"", Cores::Auto),
        ("\"None\"", Cores::Unpinned),
        ("3", Cores::Listed(vec![3])),
        ("\"3\"", Cores::Listed(vec![3])),
    ] {
        let cluster = Cluster::parse(&format!("{A}cores = {text}")).unwrap();
        assert_eq!(cluster.nodes[0].cores, cores);
        assert_eq!(Cluster::parse(&cluster.to_toml()).unwrap(), cluster);
    }
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let dir = tempfile::tempdir().unwrap();
    let load = |bytes: &[u8]| {
        fs::write(dir.path().join("cluster.toml"), bytes).unwrap();
        Cluster::load(dir.path())
    };
    let plain = load(FULL.as_bytes()).unwrap();
    assert_eq!(plain.nodes[0].data_dir, Some(dir.path().join("données")));
    assert_eq!(
        plain.access.peer_secret_file,
        Some("/etc/kairos/peer.secret".into())
    );
    let windows = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let little: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<_> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [windows.as_bytes(), &little, &big] {
        assert_eq!(load(bytes).unwrap(), plain);
    }
    assert!(
        load(&little[..99])
            .unwrap_err()
            .to_string()
            .contains("damaged")
    );
    assert!(
        load(b"s\0h\0")
            .unwrap_err()
            .to_string()
            .contains("byte-order mark")
    );
    assert!(
        load(b"\n# caf\xe9")
            .unwrap_err()
            .to_string()
            .contains("cluster.toml, line 2: this is not UTF-8")
    );
}

#[test]
fn each_mistake_gets_its_line_and_a_remedy() {
    let remote = A.replace("localhost", "db1");
    let cases = [
        (format!("\nshard = 3\n{A}"), 2, "did you mean shards?"),
        (
            format!("{A}colour = 1"),
            4,
            "the keys here are name, address",
        ),
        (format!("{A}shards = 3"), 4, "move it to the top"),
        (format!("shards = 3\nShards = 4\n{A}"), 2, "keep one"),
        (
            format!("shards = 3\nshards = 4\n{A}"),
            2,
            "set each key once",
        ),
        (format!("shards = 70000\n{A}"), 1, "from 1 to 128"),
        (format!("memory = 2GiB\n{A}"), 1, "double quotes"),
        (format!("memory = “2GiB”\n{A}"), 1, "plain quotes"),
        (format!("history = \"25%\"\n{A}"), 1, "not a size"),
        (format!("memory = \"35MiB\"\n{A}"), 1, "at least 36MiB"),
        (format!("pkey = 0\n{A}"), 1, "not its index"),
        (format!("pkey = 0x8000\n{A}"), 1, "no partition"),
        (format!("pkey = 0x18001\n{A}"), 1, "16-bit key"),
        (format!("pkey = \"ffff\"\n{A}"), 1, "such as 0x8001"),
        (format!("service_level = 16\n{A}"), 1, "0 to 15"),
        (format!("failure_timeout = 400\n{A}"), 1, "as in 160us"),
        (format!("failure_timeout = \"4us\"\n{A}"), 1, "use 10ms to"),
        (format!("resend_timeout = \"1m\"\n{A}"), 1, "to 5s"),
        (
            format!("fabric = \"rdma\"\n{A}"),
            1,
            "auto, verbs, shm or tcp",
        ),
        (format!("clock = \"eth0\"\n{A}"), 1, "write [clock]"),
        (format!("replicas = 3\n{A}{B}"), 1, "set replicas to 2"),
        (format!("durability = \"disk\"\n{A}"), 2, "add data_dir"),
        (
            format!("{A}{}", B.replace("\"b\"", "\"A\"")),
            5,
            "rename one",
        ),
        (
            format!("{A}{}", B.replace("localhost:2", "127.0.0.1:1")),
            6,
            "another port",
        ),
        (
            format!("{A}{B}metrics = \"0.0.0.0:1\""),
            7,
            "both listen on port 1",
        ),
        (format!("{A}metrics = \"localhost:1\""), 4, "another port"),
        (
            format!("{A}data_dir = \"d\"\n{B}data_dir = \"d\""),
            8,
            "each its own",
        ),
        (format!("{A}data_dir = \"~/d\""), 4, "the whole path"),
        (format!("{A}[[node]]\nname = \"b\""), 4, "add address"),
        (A.replace("\"a\"", "\"../a\""), 2, "cannot name a node"),
        (A.replace("localhost", "0.0.0.0"), 3, "in listen"),
        (A.replace(":1", ":0"), 3, "fixed port"),
        (format!("{A}roles = []"), 4, "has no role"),
        (
            format!("{A}roles = [\n\"storage\",\n\"leader\"]"),
            6,
            "not a role",
        ),
        (format!("{A}roles = \"validator\""), 4, "no node stores"),
        (
            format!("{A}roles = [\"storage\"]"),
            4,
            "set validators to 0",
        ),
        (
            format!("{A}cores = \"all\""),
            4,
            "use auto, none, or a list",
        ),
        (format!("{A}cores = [0, 1]"), 4, "one core for each worker"),
        (format!("{remote}{B}"), 6, "other hosts cannot reach node b"),
        (remote, 3, "insecure = true"),
        (format!("{A}listen = \"[::]:1\""), 4, "insecure = true"),
        (
            format!("{A}listen = \"[::]:1\"\n[access]\npeer_secret_file = \"s\""),
            4,
            "set client_secret_file",
        ),
        (
            format!("{A}[access]\nclient_secret_file = \"s\""),
            5,
            "set both",
        ),
        (
            format!("{A}[access]\nclient_secret_file = \"s\"\npeer_secret_file = \"s\""),
            6,
            "two files",
        ),
        (
            format!("{A}[control]\netcd = [\"https://e:2379\"]"),
            5,
            "TLS is not supported",
        ),
        (format!("{A}[control]\netcd = []"), 5, "no endpoints"),
        (
            format!("{A}[control]\nfile = \"f\"\netcd = \"e:1\""),
            5,
            "keep one",
        ),
    ];
    for (text, line, remedy) in cases {
        let error = Cluster::parse(&text).expect_err(&text);
        assert!(
            error.line() == Some(line) && error.to_string().contains(remedy),
            "{text}\n{error}"
        );
    }
}

#[test]
fn a_cluster_built_in_code_meets_the_same_rules() {
    let node = |n: u16| Node::new(format!("n{n}"), format!("db{n}:1").parse().unwrap());
    let check = |nodes: u16, change: fn(&mut Cluster)| {
        let mut cluster = Cluster::new((0..nodes).map(node).collect());
        cluster.access.insecure = true;
        change(&mut cluster);
        cluster.check().map_err(|error| error.to_string())
    };
    assert_eq!(check(256, |_| ()), Ok(()));
    assert!(check(257, |_| ()).unwrap_err().contains("at most 256"));
    assert!(check(0, |_| ()).unwrap_err().contains("no nodes"));
    assert!(check(1, |c| c.shards = 0).unwrap_err().contains("1 to 128"));
    assert!(check(9, |c| c.replicas = 8).unwrap_err().contains("1 to 7"));
    assert!(
        check(1, |c| c.nodes[0].workers = 0)
            .unwrap_err()
            .contains("1 to 64")
    );
    assert!(
        check(1, |c| c.access.insecure = false)
            .unwrap_err()
            .contains("open to other hosts")
    );
}

#[test]
fn the_template_is_a_valid_file_for_its_hosts() {
    let text = Cluster::template(
        &["db1", "db1:7400", "fd00::1", "[fd00::2]", "10.0.0.1:9"],
        PollingChoice::Adaptive,
    )
    .unwrap();
    let cluster = Cluster::parse(&text).unwrap();
    let addresses: Vec<_> = cluster
        .nodes
        .iter()
        .map(|node| node.address.to_string())
        .collect();
    assert_eq!(
        addresses,
        [
            "db1:7401",
            "db1:7400",
            "[fd00::1]:7400",
            "[fd00::2]:7400",
            "10.0.0.1:9"
        ]
    );
    assert!(cluster.access.peer_secret_file.is_some() && !cluster.access.insecure);

    let local =
        Cluster::parse(&Cluster::template(&["localhost"; 2], PollingChoice::Adaptive).unwrap())
            .unwrap();
    assert_eq!(local, Cluster::new(local.nodes.clone()));
    assert!(
        Cluster::template(&["db 1"], PollingChoice::Adaptive)
            .unwrap_err()
            .to_string()
            .contains("not a host")
    );
}

#[test]
fn the_manual_shows_valid_files() {
    let examples: Vec<_> = include_str!("../../docs/configuration.md")
        .split("```toml")
        .skip(1)
        .collect();
    assert!(!examples.is_empty());
    for example in examples {
        Cluster::parse(example.split("```").next().unwrap()).unwrap();
    }
}

#[test]
fn a_mistyped_address_is_explained_as_one() {
    assert!(
        Cluster::load("localhost:99999")
            .unwrap_err()
            .to_string()
            .contains("up to 65535")
    );
}

proptest! {
    #[test]
    fn any_path_and_amount_survives_a_round_trip(path in "[a-z](?s:.){0,20}[a-z]", memory in 1u64 << 30.., error_ns: u64) {
        let mut cluster = Cluster::parse(A).unwrap();
        cluster.control = Control::File(path.into());
        cluster.memory = memory;
        cluster.clock.error = Some(Duration::from_nanos(error_ns));
        prop_assert_eq!(Cluster::parse(&cluster.to_toml()), Ok(cluster));
    }

    #[test]
    fn a_damaged_file_is_refused_or_valid(at in 0..FULL.chars().count(), cut in 0..9usize, noise in "[ -~\nµ]{0,4}") {
        let text: String = FULL.chars().take(at).chain(noise.chars()).chain(FULL.chars().skip(at + cut)).collect();
        if let Ok(cluster) = Cluster::parse(&text) {
            prop_assert_eq!(Cluster::parse(&cluster.to_toml()), Ok(cluster));
        }
    }
}

#[test]
fn a_nodes_own_address_is_the_one_that_it_listens_on() {
    let mut node = Node::new("a", "192.0.2.1:7400".parse().unwrap());
    for (listen, own) in [("0.0.0.0:1", "192.0.2.1"), ("192.0.2.9:1", "192.0.2.9")] {
        node.listen = Some(listen.parse().unwrap());
        assert_eq!(node.local_ip().unwrap().to_string(), own);
    }
}
