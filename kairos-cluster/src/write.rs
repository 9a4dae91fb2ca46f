//! From a [`Cluster`], or a list of hosts, to the text of a cluster file.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use toml_writer::ToTomlValue;

use crate::units::{format_duration, format_size};
use crate::{
    Access, Address, ClockSettings, Cluster, Control, Cores, Error, Node, PollingChoice, Result,
};

const FIRST_PORT: u16 = 7400;

struct Document(String);

impl Document {
    fn header(&mut self, header: &str) {
        self.0 += &format!("\n{header}\n");
    }

    fn set(&mut self, key: &str, value: impl ToTomlValue) {
        self.0 += &format!("{key} = {}\n", value.to_toml_value());
    }

    fn maybe(&mut self, key: &str, value: Option<impl ToTomlValue>) {
        if let Some(value) = value {
            self.set(key, value);
        }
    }

    fn path(&mut self, key: &str, path: Option<&PathBuf>) {
        self.maybe(key, path.map(|path| path.display().to_string()));
    }

    fn node(&mut self, node: &Node) {
        self.header("[[node]]");
        self.set("name", &node.name);
        self.set("address", node.address.to_string());
        self.maybe("listen", node.listen.as_ref().map(Address::to_string));
        let roles = [
            node.storage.then_some("storage"),
            node.validator.then_some("validator"),
        ];
        let roles: Vec<_> = roles.into_iter().flatten().collect();
        self.maybe("roles", (roles.len() < 2).then_some(roles));
        self.maybe("workers", (node.workers != 1).then_some(node.workers));
        match &node.cores {
            Cores::Auto => {}
            Cores::Unpinned => self.set("cores", "none"),
            Cores::Listed(cores) => {
                self.set("cores", Vec::from_iter(cores.iter().map(|&it| it as u64)));
            }
        }
        self.path("data_dir", node.data_dir.as_ref());
        self.maybe("metrics", node.metrics.as_ref().map(Address::to_string));
        self.maybe("clock", node.clock.as_ref());
        self.maybe("device", node.device.as_ref());
        self.maybe("gid_index", node.gid_index);
    }
}

impl Cluster {
    /// The text of a cluster file that parses back to `self`.
    pub fn to_toml(&self) -> String {
        cluster(self)
    }

    /// A commented cluster file with a node for each of `hosts`, which may have ports.
    pub fn template(hosts: &[impl AsRef<str>], polling: PollingChoice) -> Result<String> {
        template(hosts.iter().map(AsRef::as_ref), polling)
    }
}

fn cluster(cluster: &Cluster) -> String {
    let Cluster { clock, access, .. } = cluster;
    let mut out = Document(String::new());
    out.set("shards", cluster.shards);
    out.set("replicas", cluster.replicas);
    out.set("validators", cluster.validators);
    out.set("fabric", cluster.fabric.to_string());
    if cluster.polling != PollingChoice::default() {
        out.set("polling", cluster.polling.to_string());
    }
    out.set("durability", cluster.durability.to_string());
    out.set("memory", format_size(cluster.memory));
    out.maybe("history", cluster.history.map(format_size));
    out.set("failure_timeout", format_duration(cluster.failure_timeout));
    out.set("resend_timeout", format_duration(cluster.resend_timeout));
    out.maybe("device", cluster.device.as_ref());
    out.maybe("gid_index", cluster.gid_index);
    out.maybe("pkey", cluster.pkey.map(|key| format!("{key:#06x}")));
    out.maybe("traffic_class", cluster.traffic_class);
    out.maybe("service_level", cluster.service_level);
    if *clock != ClockSettings::default() {
        out.header("[clock]");
        out.set("source", &clock.source);
        out.maybe("error", clock.error.map(format_duration));
        out.maybe("hop_error", clock.hop_error.map(format_duration));
        out.path("ptp4l_socket", clock.ptp4l_socket.as_ref());
        out.set("ptp4l_domain", clock.ptp4l_domain);
    }
    if cluster.control != Control::None {
        out.header("[control]");
    }
    match &cluster.control {
        Control::None => {}
        Control::File(path) => out.path("file", Some(path)),
        Control::Etcd(endpoints) => out.set("etcd", endpoints),
    }
    if *access != Access::default() {
        out.header("[access]");
        out.path("client_secret_file", access.client_secret_file.as_ref());
        out.path("peer_secret_file", access.peer_secret_file.as_ref());
        out.maybe("insecure", access.insecure.then_some(true));
    }
    cluster.nodes.iter().for_each(|node| out.node(node));
    out.0
}

fn template<'a>(hosts: impl Iterator<Item = &'a str>, polling: PollingChoice) -> Result<String> {
    let mut addresses = hosts.map(host_address).collect::<Result<Vec<_>>>()?;
    for index in 0..addresses.len() {
        let host = &addresses[index];
        let free = |port: &u16| {
            !addresses
                .iter()
                .any(|other| other.same_host(host) && other.port() == *port)
        };
        if let (0, Some(port)) = (host.port(), (FIRST_PORT..=u16::MAX).find(free)) {
            addresses[index] = host.with_port(port);
        }
    }
    let nodes = addresses
        .into_iter()
        .zip(1..)
        .map(|(address, n)| Node::new(format!("node{n}"), address));
    let mut cluster = Cluster::new(nodes.collect());
    // The text names secrets whenever they are needed.
    cluster.access.insecure = true;
    cluster.check()?;

    let polling = match polling {
        PollingChoice::Adaptive => "# ",
        PollingChoice::Busy => "",
    };
    let mut out = Document(
        include_str!("template.toml")
            .replace("{replicas}", &cluster.replicas.to_string())
            .replace("{polling}", polling)
            .replace("{secrets}", if cluster.is_one_host() { "# " } else { "" }),
    );
    cluster.nodes.iter().for_each(|node| out.node(node));
    Ok(out.0)
}

/// Port 0 stands for a host that was given without one.
fn host_address(host: &str) -> Result<Address> {
    let host = host.trim();
    if host.parse::<Ipv6Addr>().is_ok() {
        format!("[{host}]:0").parse()
    } else if host.ends_with(']') || !host.contains(':') {
        format!("{host}:0").parse().map_err(|_| {
            Error::new(format!(
                "{host:?} is not a host; give a host name or an IP address"
            ))
        })
    } else {
        host.parse()
    }
}
