//! What can go wrong, and what mends it.

use std::io;
use std::path::PathBuf;

/// A failure to reach a clock or ptp4l. It prints as its cause and then its remedy.
#[derive(Debug, thiserror::Error)]
#[error("{}; {}", self.cause(), self.remedy())]
#[non_exhaustive]
pub enum Error {
    /// The text names no [`Source`](crate::Source).
    BadSource(String),
    /// The interface could not be asked for its clock.
    Interface(String, io::Error),
    /// The interface has no hardware clock.
    NoPhc(String),
    /// The error is stated, so nothing says which of this interface's virtual clocks is steered.
    VirtualClocks(String, Vec<PathBuf>),
    /// The device could not be opened.
    Open(PathBuf, io::Error),
    /// The device is no PTP clock, or would not tell the time.
    Read(PathBuf, io::Error),
    /// No ptp4l listens on any of these sockets.
    Ptp4lAbsent(Vec<PathBuf>),
    /// ptp4l's socket could not be used.
    Ptp4lSocket(PathBuf, io::Error),
    /// ptp4l did not answer on this socket, for this domain.
    Ptp4lSilent(PathBuf, u8),
    /// The background thread could not be started.
    Sampler(io::Error),
}

fn alternatives(paths: &[PathBuf]) -> String {
    let paths: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
    paths.join(" or ")
}

impl Error {
    /// What failed.
    pub fn cause(&self) -> String {
        match self {
            Self::BadSource(text) => format!("{text:?} does not name a clock"),
            Self::Interface(name, e) => format!("cannot find the clock of interface {name}: {e}"),
            Self::NoPhc(name) => format!("interface {name} has no PTP hardware clock"),
            Self::VirtualClocks(name, _) => {
                format!("the PHC of interface {name} runs free, beneath virtual clocks")
            }
            Self::Open(path, e) => format!("cannot open {}: {e}", path.display()),
            Self::Read(path, e) => format!("cannot read {} as a PTP clock: {e}", path.display()),
            Self::Ptp4lAbsent(paths) => format!("no ptp4l listens on {}", alternatives(paths)),
            Self::Ptp4lSocket(path, e) => format!("cannot ask ptp4l on {}: {e}", path.display()),
            Self::Ptp4lSilent(path, domain) => {
                format!("ptp4l is silent on {} for domain {domain}", path.display())
            }
            Self::Sampler(e) => format!("cannot start the clock's sampler: {e}"),
        }
    }

    /// What to do about it, with the command.
    pub fn remedy(&self) -> String {
        let denied = |e: &io::Error| e.kind() == io::ErrorKind::PermissionDenied;
        match self {
            Self::BadSource(_) => "give `system`, a path such as /dev/ptp0, or an interface".into(),
            Self::Interface(..) => "list the interfaces with `ip -brief link`".into(),
            Self::NoPhc(name) => format!(
                "use the clock `system`, after \
                 `sudo /usr/share/kairos/scripts/host/clock-sync.sh start -i {name}`"
            ),
            Self::VirtualClocks(_, clocks) => format!(
                "with a stated error, name the one that ptp4l steers: {}",
                alternatives(clocks)
            ),
            Self::Open(_, e) if denied(e) => {
                "join the group `kairos`, or let every user read PHCs: \
                 `sudo cp /usr/share/kairos/deploy/ptp/99-kairos-ptp.rules /etc/udev/rules.d/ && \
                 sudo udevadm trigger -s ptp`"
                    .into()
            }
            Self::Open(..) | Self::Read(..) => {
                "list the clocks with `ls /sys/class/ptp`, or name the interface instead".into()
            }
            Self::Ptp4lAbsent(_) => {
                "start it with `sudo /usr/share/kairos/scripts/host/clock-sync.sh start -i IFACE`, \
                 or state an error bound"
                    .into()
            }
            Self::Ptp4lSocket(path, e) if denied(e) => format!(
                "let this user use it: `sudo setfacl -m u:{}:rw {}`",
                nix::unistd::geteuid(),
                path.display()
            ),
            Self::Ptp4lSocket(path, _) => format!(
                "check it with `sudo pmc -u -b 0 -s {} 'GET PORT_DATA_SET'`",
                path.display()
            ),
            Self::Ptp4lSilent(path, domain) => format!(
                "it must have that domainNumber and share this network namespace: \
                 try `sudo pmc -u -b 0 -s {} -d {domain} 'GET PORT_DATA_SET'`",
                path.display()
            ),
            Self::Sampler(_) => "raise the limits shown by `ulimit -u -n`".into(),
        }
    }
}
