//! Which clock to read, and where its error bound comes from.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::Error;

/// The clock to read. Parses from, and prints as, `system`, `/dev/ptpN` or an interface name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Source {
    /// `CLOCK_REALTIME`.
    #[default]
    System,
    /// A PTP hardware clock by path. The numbers can swap between boots.
    Device(PathBuf),
    /// The PTP hardware clock of a network interface, or the virtual clock on it that ptp4l steers.
    /// It follows a bond from port to port.
    Interface(String),
}

impl FromStr for Source {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.eq_ignore_ascii_case("system") {
            Ok(Self::System)
        } else if text.starts_with('/') {
            Ok(Self::Device(text.into()))
        } else if is_interface_name(text) {
            Ok(Self::Interface(text.into()))
        } else {
            Err(Error::BadSource(text.into()))
        }
    }
}

/// The kernel's rule for interface names.
pub(crate) fn is_interface_name(text: &str) -> bool {
    (1..libc::IFNAMSIZ).contains(&text.len())
        && !matches!(text, "." | "..")
        && !text.contains(|c: char| c.is_whitespace() || matches!(c, '/' | ':' | '\0'))
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System => f.pad("system"),
            Self::Device(path) => path.display().fmt(f),
            Self::Interface(name) => f.pad(name),
        }
    }
}

impl serde::Serialize for Source {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Source {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(serde::de::Error::custom)
    }
}

/// How to open a [`Clock`](crate::Clock).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// The clock to read.
    pub source: Source,
    /// The operator's bound on the clock's error, used instead of asking ptp4l. Steps, freezes
    /// and odd rates still withdraw it. For a PHC, the error of reading it is added.
    pub stated_error: Option<Duration>,
    /// The error allowed for each boundary clock between this host and the grandmaster. `None`
    /// allows as much as ptp4l measures on the last hop, and at least a microsecond.
    pub hop_error: Option<Duration>,
    /// ptp4l's management socket. `None` tries the usual places.
    pub ptp4l_socket: Option<PathBuf>,
    /// ptp4l's `domainNumber`. It ignores questions for any other domain.
    pub ptp4l_domain: u8,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_source_parses_and_prints() {
        for (text, source) in [
            ("system", Source::System),
            ("/dev/ptp1", Source::Device("/dev/ptp1".into())),
            ("eth0.7", Source::Interface("eth0.7".into())),
        ] {
            assert_eq!(text.parse::<Source>().unwrap(), source);
            assert_eq!(source.to_string(), text);
        }
        assert_eq!("SyStem".parse::<Source>().unwrap(), Source::System);
    }

    #[test]
    fn text_that_names_no_clock_is_refused() {
        for text in ["", "..", "dev/ptp0", "eth 0", "e\0", "sixteen-letters!"] {
            assert!(text.parse::<Source>().is_err(), "{text:?}");
        }
    }
}
