//! Frames on the set-up socket, under one deadline: a tag, a four-byte length, and the body.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::Arc,
    time::{Duration, Instant},
};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockRef, Socket, Type};

use crate::{
    ConnectError, Error, Fabric, Result,
    error::During,
    fields::{Fields, fabric_code},
    fork::CloseOnFork,
};

/// The limit for every frame that does not carry the caller's payload.
pub(crate) const CONTROL_MAX_BYTES: usize = 128 << 10;
const READ_STEP_BYTES: usize = 64 << 10;
/// A host that vanishes sends no reset. The kernel probes an idle socket, and gives up on one that
/// has taken nothing for `SILENCE_MAX_MS`.
const KEEPALIVE_S: u32 = 2;
const SILENCE_MAX_MS: u32 = 20_000;
/// Keeps deadlines representable.
const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Tag {
    Challenge = 1,
    Proof,
    Denial,
    Request,
    Answer,
    Refusal,
    Offer,
    Step,
    Decline,
    Impossible,
    Welcome,
}

/// Why one fabric did not work out.
pub(crate) enum Setback {
    /// This end cannot; it must tell the other.
    Local(Error),
    /// The other end cannot.
    Declined { reason: String, permanent: bool },
    /// No other fabric can be tried either.
    Fatal(ConnectError),
}

pub(crate) type Attempt<T> = Result<T, Setback>;

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Local(error)
    }
}

impl From<ConnectError> for Setback {
    fn from(error: ConnectError) -> Self {
        Self::Fatal(error)
    }
}

pub(crate) fn is_permanent(error: &Error) -> bool {
    matches!(error, Error::Unavailable(_) | Error::Invalid(_))
}

pub(crate) struct Wire {
    /// Shared only with the listener, which may shut it down to make room.
    socket: Arc<CloseOnFork<TcpStream>>,
    pub addr: SocketAddr,
    timeout: Duration,
    deadline: Instant,
}

impl Wire {
    pub fn connect(addr: SocketAddr, timeout: Duration) -> Result<Self, ConnectError> {
        let start = Instant::now();
        let unreachable = |cause| ConnectError::Unreachable { addr, cause };
        // Opened apart from connecting, which takes too long to postpone a fork for.
        let open = || Socket::new(Domain::for_address(addr), Type::STREAM, None);
        let socket = CloseOnFork::open(|| open().map(TcpStream::from)).map_err(unreachable)?;
        SockRef::from(&*socket)
            .connect_timeout(&addr.into(), timeout.min(TIMEOUT_MAX))
            .map_err(unreachable)?;
        // Dialing a free local port can pick that same port as the source.
        if socket.local_addr().is_ok_and(|local| local == addr) {
            return Err(unreachable(io::ErrorKind::ConnectionRefused.into()));
        }
        Self::new(Arc::new(socket), addr, start, timeout)
    }

    pub fn new(
        socket: Arc<CloseOnFork<TcpStream>>,
        addr: SocketAddr,
        start: Instant,
        timeout: Duration,
    ) -> Result<Self, ConnectError> {
        let timeout = timeout.min(TIMEOUT_MAX);
        let wire = Self {
            socket,
            addr,
            timeout,
            deadline: start + timeout,
        };
        wire.socket
            .set_nodelay(true)
            .map_err(|cause| wire.broken(cause))?;
        Ok(wire)
    }

    /// Starts the timeout again, so that a slow handler does not use up the dialer's share.
    pub fn restart_deadline(&mut self) {
        self.deadline = Instant::now() + self.timeout;
    }

    pub fn time_left(&self) -> Result<Duration, ConnectError> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            let cause = format!("it did not answer within {:?}", self.timeout);
            return Err(self.broken(io::Error::new(io::ErrorKind::TimedOut, cause)));
        }
        Ok(left)
    }

    pub fn local_ip(&self) -> Option<std::net::IpAddr> {
        Some(self.socket.local_addr().ok()?.ip())
    }

    /// The socket, for a link to keep. This wire can still finish the set-up.
    pub fn lasting_socket(&self) -> Result<CloseOnFork<TcpStream>> {
        let socket =
            CloseOnFork::open(|| self.socket.try_clone()).during("keep the set-up socket")?;
        setsockopt(&*socket, sockopt::KeepAlive, &true)
            .and_then(|()| setsockopt(&*socket, sockopt::TcpKeepIdle, &KEEPALIVE_S))
            .and_then(|()| setsockopt(&*socket, sockopt::TcpKeepInterval, &KEEPALIVE_S))
            .and_then(|()| setsockopt(&*socket, sockopt::TcpUserTimeout, &SILENCE_MAX_MS))
            .during("turn on TCP keepalive")?;
        Ok(socket)
    }

    /// Ends the set-up. A [`Self::lasting_socket`] no longer blocks after this.
    pub fn finish(self) -> Result<(), ConnectError> {
        self.socket
            .set_nonblocking(true)
            .map_err(|cause| self.broken(cause))
    }

    fn broken(&self, cause: io::Error) -> ConnectError {
        ConnectError::Unreachable {
            addr: self.addr,
            cause,
        }
    }

    pub fn violation(&self, reason: impl Into<String>) -> ConnectError {
        ConnectError::Protocol {
            addr: self.addr,
            reason: reason.into(),
        }
    }

    /// Repeats `transfer` from each offset that it reaches, until `len` bytes have moved.
    fn transfer(
        &self,
        len: usize,
        mut transfer: impl FnMut(&TcpStream, usize, Duration) -> io::Result<usize>,
    ) -> Result<(), ConnectError> {
        use io::ErrorKind::{Interrupted, TimedOut, UnexpectedEof, WouldBlock};
        let mut done = 0;
        while done < len {
            match transfer(&self.socket, done, self.time_left()?) {
                Ok(0) => {
                    let cause =
                        io::Error::new(UnexpectedEof, "it closed the connection during set-up");
                    return Err(self.broken(cause));
                }
                Ok(moved) => done += moved,
                Err(error) if matches!(error.kind(), Interrupted | WouldBlock | TimedOut) => {}
                Err(error) => return Err(self.broken(error)),
            }
        }
        Ok(())
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), ConnectError> {
        self.transfer(bytes.len(), |mut socket, done, left| {
            socket.set_write_timeout(Some(left))?;
            socket.write(&bytes[done..])
        })
    }

    pub fn read(&mut self, bytes: &mut [u8]) -> Result<(), ConnectError> {
        self.transfer(bytes.len(), |mut socket, done, left| {
            socket.set_read_timeout(Some(left))?;
            socket.read(&mut bytes[done..])
        })
    }

    pub fn send(&mut self, tag: Tag, parts: &[&[u8]]) -> Result<(), ConnectError> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let mut frame = Vec::with_capacity(5 + len);
        frame.push(tag as u8);
        frame.extend((len as u32).to_le_bytes());
        parts.iter().for_each(|part| frame.extend_from_slice(part));
        self.write(&frame)
    }

    /// Reads exactly one frame: what follows the last one belongs to the link.
    pub fn receive(
        &mut self,
        expected: &[Tag],
        max: usize,
    ) -> Result<(Tag, Vec<u8>), ConnectError> {
        let mut header = [0; 5];
        self.read(&mut header)?;
        let [code, len @ ..] = header;
        let len = u32::from_le_bytes(len) as usize;
        let Some(&tag) = expected.iter().find(|&&tag| tag as u8 == code) else {
            return Err(self.violation(format!("it sent frame {code} in place of {expected:?}")));
        };
        if len > max {
            return Err(self.violation(format!("it announced {len} bytes, and the limit is {max}")));
        }
        let mut body = Vec::new();
        while body.len() < len {
            let start = body.len();
            body.resize(len.min(start + READ_STEP_BYTES), 0);
            self.read(&mut body[start..])?;
        }
        Ok((tag, body))
    }

    /// Decodes all of `body`.
    pub fn parse<'a, T>(
        &self,
        body: &'a [u8],
        decode: impl FnOnce(&mut Fields<'a>) -> Option<T>,
    ) -> Result<T, ConnectError> {
        let mut fields = Fields(body);
        let value = decode(&mut fields).filter(|_| fields.0.is_empty());
        value.ok_or_else(|| self.violation("it sent a malformed set-up frame"))
    }

    pub fn offer(&mut self, fabric: Fabric) -> Result<(), ConnectError> {
        self.send(Tag::Offer, &[&[fabric_code(Some(fabric))]])
    }

    pub fn step(&mut self, body: &[u8]) -> Result<(), ConnectError> {
        self.send(Tag::Step, &[body])
    }

    pub fn decline(&mut self, error: &Error) -> Result<(), ConnectError> {
        self.send(
            Tag::Decline,
            &[&[is_permanent(error).into()], error.to_string().as_bytes()],
        )
    }

    pub fn await_step(&mut self) -> Attempt<Vec<u8>> {
        match self.receive(&[Tag::Step, Tag::Decline], CONTROL_MAX_BYTES)? {
            (Tag::Step, body) => Ok(body),
            (_, body) => Err(self.parse(&body, |fields| {
                Some(Setback::Declined {
                    permanent: fields.flag()?,
                    reason: fields.text(),
                })
            })?),
        }
    }
}
