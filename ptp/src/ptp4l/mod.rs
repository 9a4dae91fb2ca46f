//! Asking ptp4l for its state, over its management socket.

mod round;
#[cfg(test)]
mod tests;
mod wire;

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::socket::{UnixAddr, bind};

use crate::nic::Nics;
use crate::{Config, Error, Ptp4lStatus};
use wire::Reply;

/// The read-write sockets come first: only they say which clock ptp4l steers.
const USUAL_SOCKETS: [&str; 4] = [
    "/var/run/ptp4l",
    "/var/run/ptp/ptp4l",
    "/var/run/ptp4lro",
    "/var/run/ptp/ptp4lro",
];
const TIMEOUT: Duration = Duration::from_secs(1);
/// Far more than the ports of any host send in a round.
const DATAGRAMS_MAX: usize = 1024;

/// Asks ptp4l once, on the socket and domain in `config`. A silent socket takes a second.
pub fn query_ptp4l(config: &Config) -> Result<Ptp4lStatus, Error> {
    Client::new(config).query()
}

pub(crate) struct Client {
    paths: Vec<PathBuf>,
    domain: u8,
    sequence: u16,
    nics: Nics,
    /// The read-write socket that answered last.
    link: Option<(PathBuf, UnixDatagram)>,
}

impl Client {
    pub fn new(config: &Config) -> Self {
        let paths = match &config.ptp4l_socket {
            Some(path) => vec![path.clone()],
            None => USUAL_SOCKETS.map(PathBuf::from).into(),
        };
        Self {
            paths,
            domain: config.ptp4l_domain,
            sequence: 0,
            nics: Nics::default(),
            link: None,
        }
    }

    pub fn query(&mut self) -> Result<Ptp4lStatus, Error> {
        if let Some((path, socket)) = self.link.take() {
            match self.ask(path, socket) {
                // ptp4l may have restarted, on a new socket of the same name.
                Err(Error::Ptp4lSocket(..)) => {}
                answer => return answer,
            }
        }
        let mut failure = None;
        for path in self.paths.clone() {
            let error = match connect(&path) {
                Ok(socket) => match self.ask(path, socket) {
                    Ok(status) => return Ok(status),
                    Err(error) => error,
                },
                Err(e)
                    if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
                {
                    continue;
                }
                Err(e) => Error::Ptp4lSocket(path, e),
            };
            failure.get_or_insert(error);
        }
        Err(failure.unwrap_or_else(|| Error::Ptp4lAbsent(self.paths.clone())))
    }

    fn ask(&mut self, path: PathBuf, socket: UnixDatagram) -> Result<Ptp4lStatus, Error> {
        self.sequence = self.sequence.wrapping_add(1);
        let replies = self.exchange(&socket).map_err(|e| match e.kind() {
            ErrorKind::WouldBlock => Error::Ptp4lSilent(path.clone(), self.domain),
            _ => Error::Ptp4lSocket(path.clone(), e),
        })?;
        let Some(status) = round::assemble(path.clone(), &replies, &mut self.nics) else {
            return Err(Error::Ptp4lSocket(
                path,
                io::Error::other("its answer is incomplete"),
            ));
        };
        // Access to the read-write socket is granted after ptp4l has started, so it is tried again.
        self.link = round::is_read_write(&replies).then_some((path, socket));
        Ok(status)
    }

    fn exchange(&self, socket: &UnixDatagram) -> io::Result<Vec<Reply>> {
        for id in wire::QUESTIONS {
            uninterrupted(|| socket.send(&wire::request(self.domain, self.sequence, id)))?;
        }
        let mut replies = Vec::new();
        let mut buffer = [0; 1500];
        for _ in 0..DATAGRAMS_MAX {
            let length = uninterrupted(|| socket.recv(&mut buffer))?;
            if let Some((sequence, reply)) = wire::decode(&buffer[..length])
                && sequence == self.sequence
            {
                replies.push(reply);
                if let Some(Reply::TimeStatus { .. }) = replies.last() {
                    break;
                }
            }
        }
        Ok(replies)
    }
}

fn connect(path: &std::path::Path) -> io::Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    // ptp4l needs an address to answer. The kernel picks an abstract one, which leaves no file.
    bind(socket.as_raw_fd(), &UnixAddr::new_unnamed())?;
    socket.connect(path)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

/// A socket with a timeout is interrupted by any signal, even SIGCONT.
fn uninterrupted(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(e) if e.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
