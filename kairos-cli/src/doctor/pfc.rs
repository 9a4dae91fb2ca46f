//! Asks the kernel which priorities an interface keeps lossless by priority flow control (PFC).
//!
//! The numbers and layouts are those of `linux/netlink.h` and `linux/dcbnl.h`.

use std::fs;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, recv, send, socket};

const NLMSG_ERROR: u16 = 2;
const RTM_GETDCB: u16 = 78;
const NLM_F_REQUEST: u16 = 1;
const DCB_CMD_IEEE_GET: u8 = 21;
const DCB_ATTR_IFNAME: u16 = 1;
const DCB_ATTR_IEEE: u16 = 13;
const DCB_ATTR_IEEE_PFC: u16 = 2;
const DCB_ATTR_IEEE_APP_TABLE: u16 = 3;
const DCB_ATTR_IEEE_APP: u16 = 1;
const SELECTOR_DSCP: u8 = 5;
/// Netlink's header, and then DCB's.
const HEADERS_BYTES: usize = 16 + 4;

#[derive(Debug, PartialEq)]
pub struct Pfc {
    pub interface: String,
    /// A bit for each priority.
    pub lossless: u8,
    /// Each DSCP that the NIC maps, with its priority.
    pub dscp_priorities: Vec<(u16, u8)>,
}

impl Pfc {
    /// `None` if the driver does not say. A VLAN or a bond is asked through an interface below it.
    pub fn of(interface: &str) -> Option<Self> {
        let own = ask(interface).ok();
        own.and_then(|reply| Self::parse(interface, &reply))
            .or_else(|| {
                let entries = fs::read_dir(format!("/sys/class/net/{interface}")).ok()?;
                (entries.flatten())
                    .find_map(|it| Self::of(it.file_name().to_str()?.strip_prefix("lower_")?))
            })
    }

    fn parse(interface: &str, reply: &[u8]) -> Option<Self> {
        let ieee = attributes(reply.get(HEADERS_BYTES..)?, DCB_ATTR_IEEE).next()?;
        let tables = attributes(ieee, DCB_ATTR_IEEE_APP_TABLE);
        let entries = tables.flat_map(|table| attributes(table, DCB_ATTR_IEEE_APP));
        let dscp_priority = |entry: &[u8]| match *entry {
            [SELECTOR_DSCP, priority, a, b] => Some((u16::from_ne_bytes([a, b]), priority)),
            _ => None,
        };
        Some(Self {
            interface: interface.into(),
            lossless: *attributes(ieee, DCB_ATTR_IEEE_PFC).next()?.get(1)?,
            dscp_priorities: entries.filter_map(dscp_priority).collect(),
        })
    }

    /// The priority of RoCE packets: their DSCP's if the NIC maps it, and else their service level.
    pub fn priority(&self, traffic_class: u8, service_level: u8) -> u8 {
        let mut mapped = self.dscp_priorities.iter();
        let mapped = mapped.find(|(dscp, _)| *dscp == u16::from(traffic_class >> 2));
        mapped.map_or(service_level, |&(_, priority)| priority) & 7
    }
}

fn ask(interface: &str) -> nix::Result<Vec<u8>> {
    let name = attribute(DCB_ATTR_IFNAME, &[interface.as_bytes(), &[0]].concat());
    let (family, flags) = (AddressFamily::Netlink, SockFlag::SOCK_CLOEXEC);
    let kernel = socket(family, SockType::Raw, flags, None)?;
    send(kernel.as_raw_fd(), &message(&name), MsgFlags::empty())?;
    // The kernel has answered by the time that `send` returns.
    let mut reply = vec![0; 32 << 10];
    let len = recv(kernel.as_raw_fd(), &mut reply, MsgFlags::MSG_DONTWAIT)?;
    if reply[4..6] == NLMSG_ERROR.to_ne_bytes() {
        let code = i32::from_ne_bytes([reply[16], reply[17], reply[18], reply[19]]);
        return Err(Errno::from_raw(-code));
    }
    reply.truncate(len);
    Ok(reply)
}

fn message(attributes: &[u8]) -> Vec<u8> {
    let (len, sequence_and_port) = ((HEADERS_BYTES + attributes.len()) as u32, [0; 8]);
    [
        &len.to_ne_bytes()[..],
        &RTM_GETDCB.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &sequence_and_port,
        &[0, DCB_CMD_IEEE_GET, 0, 0],
        attributes,
    ]
    .concat()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len();
    let mut bytes = [&(len as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(len.next_multiple_of(4), 0);
    bytes
}

/// The values of the attributes of one kind. The top two bits of a kind are flags.
fn attributes(mut bytes: &[u8], wanted: u16) -> impl Iterator<Item = &[u8]> {
    let all = std::iter::from_fn(move || {
        let &[a, b, c, d] = bytes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(4..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & 0x3fff, value))
    });
    all.filter_map(move |(kind, value)| (kind == wanted).then_some(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As `dcbnl_ieee_fill` lays it out, for a NIC that keeps priority 3 lossless.
    fn reply() -> Vec<u8> {
        let app = |selector, priority, protocol: u16| {
            let entry = [[selector, priority], protocol.to_ne_bytes()];
            attribute(1, &entry.concat())
        };
        let mut pfc = [0; 136];
        (pfc[0], pfc[1]) = (8, 1 << 3);
        let table = [app(1, 6, 26), app(5, 3, 26), app(5, 0, 0)].concat();
        let ieee = [
            attribute(1, &[0; 59]),
            attribute(2, &pfc),
            attribute(3, &table),
        ];
        let top = [attribute(1, b"eth2\0"), attribute(13, &ieee.concat())];
        message(&top.concat())
    }

    #[test]
    fn a_reply_gives_the_lossless_priorities_and_that_of_a_class() {
        let pfc = Pfc::parse("eth2", &reply()).unwrap();
        assert_eq!(pfc.lossless, 1 << 3);
        let priorities =
            [(106, 0), (0, 3), (8, 5)].map(|(class, level)| pfc.priority(class, level));
        assert_eq!(priorities, [3, 0, 5]);
    }

    #[test]
    fn a_reply_that_is_cut_short_says_nothing() {
        let reply = reply();
        assert!((0..reply.len()).all(|len| Pfc::parse("eth2", &reply[..len]).is_none()));
    }

    /// The kernel looks for the interface only in a request that is well formed.
    #[test]
    fn the_kernel_understands_the_request() {
        use std::io::Write;
        assert_eq!(Pfc::of("lo"), None);
        match ask("kairos-absent") {
            Err(Errno::EOPNOTSUPP) => {
                _ = writeln!(std::io::stderr(), "SKIPPED: this kernel has no DCB");
            }
            answer => assert_eq!(answer, Err(Errno::ENODEV)),
        }
    }
}
