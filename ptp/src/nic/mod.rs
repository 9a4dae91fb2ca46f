//! This host's network interfaces, and which PTP hardware clocks belong to them.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use crate::config::is_interface_name;
use crate::{ClockIdentity, Error, Source, sys};

/// How long a search of all interfaces is remembered. A container host has hundreds.
const SEARCH_PERIOD: Duration = Duration::from_secs(2);

/// The device of an interface's PTP hardware clock. A bond has that of its active port.
pub fn interface_phc(interface: &str) -> Result<PathBuf, Error> {
    Nics::default().phc(interface)
}

pub(crate) fn phc_path(index: u32) -> PathBuf {
    format!("/dev/ptp{index}").into()
}

pub(crate) struct Nics {
    /// `/sys/class`.
    classes: PathBuf,
    phc_index: fn(&str) -> io::Result<Option<u32>>,
    last_search: Option<(ClockIdentity, Instant, Vec<String>)>,
}

impl Default for Nics {
    fn default() -> Self {
        Self::new("/sys/class".into(), sys::phc_index)
    }
}

impl Nics {
    pub fn new(classes: PathBuf, phc_index: fn(&str) -> io::Result<Option<u32>>) -> Self {
        Self {
            classes,
            phc_index,
            last_search: None,
        }
    }

    pub fn phc(&self, interface: &str) -> Result<PathBuf, Error> {
        // Before Linux 5.17 a bond does not pass the question on.
        let port = self.attribute(interface, "bonding/active_slave");
        match (self.phc_index)(port.as_deref().unwrap_or(interface)) {
            Ok(Some(index)) => Ok(phc_path(index)),
            Err(e) if e.raw_os_error() != Some(libc::EOPNOTSUPP) => {
                Err(Error::Interface(interface.into(), e))
            }
            _ => Err(Error::NoPhc(interface.into())),
        }
    }

    /// The clock that an interface stands for: its PHC, or the virtual clock on top of that which
    /// ptp4l steers.
    pub fn clock(&self, interface: &str, steered: Option<&Path>) -> Option<PathBuf> {
        let phc = self.phc(interface).ok()?;
        let mut virtual_clocks = self.virtual_clocks(&phc).into_iter();
        Some((virtual_clocks.find(|clock| Some(&**clock) == steered)).unwrap_or(phc))
    }

    /// The interface's PHC, for a stated error. Nobody can steer one that has virtual clocks.
    pub fn steerable_phc(&self, interface: &str) -> Result<PathBuf, Error> {
        let phc = self.phc(interface)?;
        match self.virtual_clocks(&phc) {
            clocks if clocks.is_empty() => Ok(phc),
            clocks => Err(Error::VirtualClocks(interface.into(), clocks)),
        }
    }

    /// The name for a steered clock that is likeliest to stay right after a reboot or a failover.
    pub fn source(&self, interface: &str, steered: &Path) -> Source {
        if self.clock(interface, Some(steered)).as_deref() != Some(steered) {
            return Source::Device(steered.into());
        }
        // ptp4l names a bond's active port, not the bond.
        let master = fs::read_link(self.classes.join("net").join(interface).join("master"));
        let bond = (master.ok())
            .and_then(|path| Some(path.file_name()?.to_str()?.to_owned()))
            .filter(|bond| {
                self.attribute(bond, "bonding/active_slave").as_deref() == Some(interface)
            });
        Source::Interface(bond.unwrap_or_else(|| interface.into()))
    }

    /// The interface from whose address ptp4l made its identity, and its PHC, unless ptp4l could be
    /// using another: a bond's ports share an address, and virtual clocks have none.
    pub fn identify(&mut self, identity: ClockIdentity) -> Option<(String, PathBuf)> {
        let mut clocks = (self.search(identity).into_iter())
            .filter_map(|name| self.phc(&name).ok().map(|phc| (name, phc)));
        let (name, phc) = clocks.next()?;
        (clocks.all(|(_, other)| other == phc) && self.virtual_clocks(&phc).is_empty())
            .then_some((name, phc))
    }

    fn search(&mut self, identity: ClockIdentity) -> Vec<String> {
        match &self.last_search {
            Some((sought, at, found)) if *sought == identity && at.elapsed() < SEARCH_PERIOD => {
                found.clone()
            }
            _ => {
                let mut found = names_in(&self.classes.join("net"));
                found.retain(|name| {
                    let address = self.attribute(name, "address");
                    address.as_deref().and_then(identity_of) == Some(identity)
                });
                self.last_search = Some((identity, Instant::now(), found.clone()));
                found
            }
        }
    }

    fn virtual_clocks(&self, phc: &Path) -> Vec<PathBuf> {
        let folder = (self.classes.join("ptp")).join(phc.file_name().unwrap_or_default());
        (names_in(&folder).iter())
            .filter_map(|name| name.strip_prefix("ptp")?.parse().ok())
            .map(phc_path)
            .collect()
    }

    fn attribute(&self, interface: &str, file: &str) -> Option<String> {
        let path =
            is_interface_name(interface).then(|| self.classes.join("net").join(interface))?;
        let text = fs::read_to_string(path.join(file)).ok()?;
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    }
}

/// Sorted, and empty if the folder cannot be read.
fn names_in(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> = (fs::read_dir(folder).into_iter().flatten())
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}

/// ptp4l puts `fffe` into the middle of an Ethernet address, and takes InfiniBand's port GUID.
fn identity_of(address: &str) -> Option<ClockIdentity> {
    let bytes: Vec<u8> = (address.split(':'))
        .map(|byte| u8::from_str_radix(byte, 16).ok())
        .collect::<Option<_>>()?;
    let identity = match bytes[..] {
        [a, b, c, d, e, f] => [a, b, c, 0xFF, 0xFE, d, e, f],
        _ => bytes.get(12..)?.try_into().ok()?,
    };
    Some(ClockIdentity(u64::from_be_bytes(identity)))
}

#[cfg(test)]
pub(crate) mod tests;
