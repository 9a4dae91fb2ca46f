//! From the text of a cluster file to a [`Cluster`].
//!
//! People write this file by hand, so every error gives its line. A mistake in one value is caught
//! as that value is read. A mistake between values is caught afterwards by [`rules`], which names
//! the table and key to blame, and the line is looked up from those.

use std::path::Path;

use toml::de::DeTable;

use crate::rules::{self, Table};
use crate::section::{Field, Section};
use crate::text::{self, line_at};
use crate::units::{parse_duration, parse_size};
use crate::{
    Access, Address, CLUSTER_FILE, ClockSettings, Cluster, Control, Cores, Error, Node, Result,
};

const TOP: &[&str] = &[
    "shards",
    "replicas",
    "validators",
    "fabric",
    "polling",
    "durability",
    "memory",
    "history",
    "failure_timeout",
    "resend_timeout",
    "device",
    "gid_index",
    "pkey",
    "traffic_class",
    "service_level",
    "clock",
    "control",
    "access",
    "node",
];
const CLOCK: &[&str] = &[
    "source",
    "error",
    "hop_error",
    "ptp4l_socket",
    "ptp4l_domain",
];
const CONTROL: &[&str] = &["file", "etcd"];
const ACCESS: &[&str] = &["client_secret_file", "peer_secret_file", "insecure"];
const NODE: &[&str] = &[
    "name",
    "address",
    "listen",
    "roles",
    "workers",
    "cores",
    "data_dir",
    "metrics",
    "clock",
    "device",
    "gid_index",
];

/// In TOML a key belongs to the last header above it, so good keys often land in the wrong table.
fn home_of(key: &str) -> Option<&'static str> {
    let homes = [
        (TOP, "to the top of the file, above the first [section]"),
        (CLOCK, "under [clock]"),
        (CONTROL, "under [control]"),
        (ACCESS, "under [access]"),
        (NODE, "under a [[node]]"),
    ];
    homes
        .into_iter()
        .find(|(keys, _)| keys.contains(&key))
        .map(|(_, home)| home)
}

impl Cluster {
    /// Reads and checks a cluster file, or the `cluster.toml` in a directory.
    ///
    /// Relative paths in the file start at its directory, and come back absolute.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let mut path = path.as_ref().to_owned();
        if path.is_dir() {
            path.push(CLUSTER_FILE);
        }
        if let Ok(false) = path.try_exists() {
            return Err(missing(&path));
        }
        let text = text::read(&path)?;
        std::path::absolute(&path)
            .map_err(|cause| Error::new(format!("cannot find the file's directory: {cause}")))
            .and_then(|file| read_cluster(&text, file.parent().unwrap_or(&file)))
            .map_err(|error| error.in_file(&path))
    }

    /// Parses and checks the text of a cluster file. Relative paths stay relative.
    pub fn parse(text: &str) -> Result<Self> {
        read_cluster(&text::normalize(text), Path::new(""))
    }
}

/// A mistyped address is taken for a path, so the error covers both readings.
fn missing(path: &Path) -> Error {
    let name = path.to_string_lossy();
    let message = match name.parse::<Address>() {
        Err(cause) if name.contains(':') => format!("no such cluster file, and {cause}"),
        _ => "no such cluster file; check the path, or make one with `kairos up` or `kairos init`"
            .to_owned(),
    };
    Error::new(message).in_file(path)
}

fn read_cluster(text: &str, base: &Path) -> Result<Cluster> {
    let document = DeTable::parse(text).map_err(|cause| syntax_error(text, &cause))?;
    let top = Section::top(text, document.get_ref());
    top.allow(TOP, home_of)?;
    let clock = top.get("clock", |f| {
        section(f, CLOCK, "[clock], and below it source = \"...\"")
    })?;
    let control = top.get("control", |f| {
        section(
            f,
            CONTROL,
            "[control], and below it etcd = [...] or file = \"...\"",
        )
    })?;
    let access = top.get("access", |f| {
        section(f, ACCESS, "[access], and below it the secret files")
    })?;
    let nodes = top
        .get("node", |f| {
            f.list(|f| section(f, NODE, "[[node]], and below it name and address"))
        })?
        .unwrap_or_default();

    let default = Cluster::new(
        nodes
            .iter()
            .map(|s| read_node(s, base))
            .collect::<Result<_>>()?,
    );
    let cluster = Cluster {
        shards: top
            .get("shards", |f| f.number(&rules::SHARDS))?
            .unwrap_or(default.shards),
        replicas: top
            .get("replicas", |f| f.number(&rules::REPLICAS))?
            .unwrap_or(default.replicas),
        validators: top
            .get("validators", |f| f.number(&rules::VALIDATORS))?
            .unwrap_or(default.validators),
        fabric: top
            .get("fabric", |f| f.parsed(str::parse))?
            .unwrap_or(default.fabric),
        polling: top
            .get("polling", |f| f.parsed(str::parse))?
            .unwrap_or(default.polling),
        durability: top
            .get("durability", |f| f.parsed(str::parse))?
            .unwrap_or(default.durability),
        memory: top
            .get("memory", |f| f.parsed(parse_size))?
            .unwrap_or(default.memory),
        history: top.get("history", |f| f.parsed(parse_size))?,
        failure_timeout: top
            .get("failure_timeout", |f| f.parsed(parse_duration))?
            .unwrap_or(default.failure_timeout),
        resend_timeout: top
            .get("resend_timeout", |f| f.parsed(parse_duration))?
            .unwrap_or(default.resend_timeout),
        clock: clock
            .as_ref()
            .map_or(Ok(default.clock), |s| read_clock(s, base))?,
        control: control
            .as_ref()
            .map_or(Ok(default.control), |s| read_control(s, base))?,
        access: access
            .as_ref()
            .map_or(Ok(default.access), |s| read_access(s, base))?,
        device: top.get("device", Field::string)?,
        gid_index: top.get("gid_index", byte)?,
        pkey: top.get("pkey", |f| f.parsed(partition_key))?,
        traffic_class: top.get("traffic_class", byte)?,
        service_level: top.get("service_level", |f| f.number(&rules::SERVICE_LEVELS))?,
        nodes: default.nodes,
    };
    rules::check(&cluster).map_err(|fault| {
        let section = match fault.table {
            Table::Top => Some(&top),
            Table::Clock => clock.as_ref(),
            Table::Control => control.as_ref(),
            Table::Access => access.as_ref(),
            Table::Node(index) => nodes.get(index),
        };
        Error::new(fault.message).on_line(section.and_then(|section| section.line_of(fault.key)))
    })?;
    Ok(cluster)
}

fn syntax_error(text: &str, cause: &toml::de::Error) -> Error {
    let line = cause.span().map(|span| line_at(text, span.start));
    let written = line
        .and_then(|line| text.lines().nth(line - 1))
        .unwrap_or_default();
    let remedy = if cause.message().contains("duplicate") {
        "set each key once, and start each node with [[node]]"
    } else if written.starts_with("```") {
        "remove the Markdown fence"
    } else if written.contains(['“', '”', '‘', '’', '\u{a0}']) {
        "retype the line with plain quotes and spaces"
    } else {
        "write key = value, with text and units in double quotes, as in memory = \"2GiB\""
    };
    Error::new(format!("not valid TOML ({}); {remedy}", cause.message())).on_line(line)
}

fn section<'a>(field: Field<'a>, keys: &[&str], example: &str) -> Result<Section<'a>> {
    let section = field.section(example)?;
    section.allow(keys, home_of)?;
    Ok(section)
}

fn byte(field: Field<'_>) -> Result<u8> {
    field.number(&(0..=u8::MAX))
}

/// Tools print a key in hexadecimal, and it may be pasted with quotes.
fn partition_key(text: &str) -> Result<u16> {
    let key = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16),
        None => text.parse(),
    };
    key.map_err(|_| Error::new(format!("{text:?} is not allowed; {}", rules::PKEY_REMEDY)))
}

/// Only `system` is a keyword. Devices and interfaces keep their letter case.
fn clock_source(field: Field<'_>) -> Result<String> {
    let source = field.string()?;
    Ok(if source.eq_ignore_ascii_case("system") {
        source.to_ascii_lowercase()
    } else {
        source
    })
}

fn read_clock(section: &Section<'_>, base: &Path) -> Result<ClockSettings> {
    let default = ClockSettings::default();
    Ok(ClockSettings {
        source: section
            .get("source", clock_source)?
            .unwrap_or(default.source),
        error: section.get("error", |f| f.parsed(parse_duration))?,
        hop_error: section.get("hop_error", |f| f.parsed(parse_duration))?,
        ptp4l_socket: section.get("ptp4l_socket", |f| f.path(base))?,
        ptp4l_domain: section
            .get("ptp4l_domain", byte)?
            .unwrap_or(default.ptp4l_domain),
    })
}

fn read_control(section: &Section<'_>, base: &Path) -> Result<Control> {
    match (section.field("file"), section.field("etcd")) {
        (Some(file), Some(_)) => Err(file.error("etcd is set too; keep one of the two")),
        (Some(file), None) => file.path(base).map(Control::File),
        (None, Some(etcd)) => etcd.list(Field::string).map(Control::Etcd),
        (None, None) => Ok(Control::None),
    }
}

fn read_access(section: &Section<'_>, base: &Path) -> Result<Access> {
    Ok(Access {
        client_secret_file: section.get("client_secret_file", |f| f.path(base))?,
        peer_secret_file: section.get("peer_secret_file", |f| f.path(base))?,
        insecure: section.get("insecure", Field::boolean)?.unwrap_or(false),
    })
}

fn role(field: Field<'_>) -> Result<String> {
    let role = field.string()?.to_ascii_lowercase();
    match role.as_str() {
        "storage" | "validator" => Ok(role),
        _ => Err(field.error(format!(
            "{role:?} is not a role; use \"storage\", \"validator\" or both"
        ))),
    }
}

fn cores(field: Field<'_>) -> Result<Cores> {
    if field.string().is_ok() {
        return field.parsed(str::parse);
    }
    let listed = field.list(|f| f.number(&rules::CORES))?;
    Ok(match listed.is_empty() {
        true => Cores::Auto,
        false => Cores::Listed(listed),
    })
}

fn read_node(section: &Section<'_>, base: &Path) -> Result<Node> {
    let required = |key, example| {
        section.field(key).ok_or_else(|| {
            Error::new(format!("this node has no {key}; add {key} = \"{example}\""))
                .on_line(section.line_of(key))
        })
    };
    let default = Node::new(
        required("name", "db1")?.string()?,
        required("address", "db1:7400")?.parsed(str::parse)?,
    );
    let roles = section.get("roles", |f| f.list(role))?;
    let has = |role: &str| {
        roles
            .as_ref()
            .is_none_or(|roles| roles.iter().any(|r| r == role))
    };
    Ok(Node {
        listen: section.get("listen", |f| f.parsed(str::parse))?,
        storage: has("storage"),
        validator: has("validator"),
        workers: section
            .get("workers", |f| f.number(&rules::WORKERS))?
            .unwrap_or(default.workers),
        cores: section.get("cores", cores)?.unwrap_or_default(),
        data_dir: section.get("data_dir", |f| f.path(base))?,
        metrics: section.get("metrics", |f| f.parsed(str::parse))?,
        clock: section.get("clock", clock_source)?,
        device: section.get("device", Field::string)?,
        gid_index: section.get("gid_index", byte)?,
        ..default
    })
}
