//! Where a node is reached.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use crate::{Error, Result};

/// A host name or IP address, and a port: `db1:7400`, `10.0.0.1:7400` or `[fd00::1]:7400`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name in lower case, or an IP address in its shortest form, without brackets.
    host: String,
    port: u16,
}

impl Address {
    /// The host name or IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Looks the host up, which may block. The list is never empty.
    pub fn resolve(&self) -> Result<Vec<SocketAddr>> {
        let failed = |cause: &dyn fmt::Display| {
            Error::new(format!(
                "cannot resolve {self}: {cause}; check the spelling, or use an IP address"
            ))
        };
        let found = (self.host(), self.port)
            .to_socket_addrs()
            .map_err(|cause| failed(&cause))?;
        // `localhost` is exempt from secrets, so no resolver may point it elsewhere.
        let found: Vec<_> = found
            .filter(|found| !self.is_loopback() || found.ip().to_canonical().is_loopback())
            .collect();
        if found.is_empty() {
            Err(failed(&"the name has no usable address"))
        } else {
            Ok(found)
        }
    }

    /// Whether this is `localhost` or a loopback IP address. No name is looked up.
    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.ip().is_some_and(|ip| ip.is_loopback())
    }

    /// Whether this is `0.0.0.0` or `::`, which can be listened on but not connected to.
    pub(crate) fn is_wildcard(&self) -> bool {
        self.ip().is_some_and(|ip| ip.is_unspecified())
    }

    /// Whether the two hosts are known to be the same without a lookup.
    pub(crate) fn same_host(&self, other: &Self) -> bool {
        let alias =
            |a: &Self, b: &Self| a.host == "localhost" && matches!(b.host(), "127.0.0.1" | "::1");
        self.host == other.host || alias(self, other) || alias(other, self)
    }

    pub(crate) fn with_port(&self, port: u16) -> Self {
        Self {
            host: self.host.clone(),
            port,
        }
    }

    fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok().map(|ip: IpAddr| ip.to_canonical())
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        let host = match address {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => format!("{}%{}", v6.ip(), v6.scope_id()),
            _ => address.ip().to_string(),
        };
        Self {
            host,
            port: address.port(),
        }
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let bad = |remedy: &str| Error::new(format!("{text:?} is not an address; {remedy}"));
        if text.contains("://") {
            return Err(bad("write host:port, without a scheme"));
        }
        let (host, port) = text
            .rsplit_once(':')
            .filter(|_| !text.ends_with(']'))
            .ok_or_else(|| bad("add a port, as in db1:7400"))?;
        let host = match host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'))
        {
            Some(inner) => {
                ipv6(inner).ok_or_else(|| bad("only an IPv6 address goes in brackets"))?
            }
            None if host.contains(':') => {
                return Err(bad("put an IPv6 address in brackets, as in [fd00::1]:7400"));
            }
            None if is_host(host) => host.to_ascii_lowercase(),
            None => return Err(bad("put a host name or an IP address before the colon")),
        };
        let port = port
            .parse()
            .map_err(|_| bad("the port must be a number up to 65535"))?;
        Ok(Self { host, port })
    }
}

fn is_label(label: &str) -> bool {
    !label.is_empty()
        && label
            .bytes()
            .all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
}

fn is_host(host: &str) -> bool {
    // The resolver would read `10.1` as 10.0.0.1, and `010.0.0.1` as 8.0.0.1.
    if host.bytes().all(|c| c.is_ascii_digit() || c == b'.') {
        return host.parse::<IpAddr>().is_ok();
    }
    host.len() <= 253
        && host
            .strip_suffix('.')
            .unwrap_or(host)
            .split('.')
            .all(is_label)
}

fn ipv6(text: &str) -> Option<String> {
    let shortest = |ip: &str| ip.parse::<Ipv6Addr>().ok().map(|ip| ip.to_string());
    match text.split_once('%') {
        Some((ip, zone)) if zone.split('.').all(is_label) => {
            Some(format!("{}%{zone}", shortest(ip)?))
        }
        _ => shortest(text),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        f.pad(&if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        })
    }
}
