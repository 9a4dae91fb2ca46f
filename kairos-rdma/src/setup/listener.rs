//! Accepts connections, and gives each set-up a thread of its own, up to a bound.
//!
//! At the bound, the oldest set-up that has had its fair time makes way for the newcomer. So
//! connections that stall delay others briefly and never shut them out. One that has proved its
//! secret and made its request makes way only if all the others have too.

use std::{
    io,
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    os::fd::{AsFd, AsRawFd},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        eventfd::{EfdFlags, EventFd},
        socket::{self, Backlog},
    },
};

use super::request::Request;
use crate::{ConnectError, Error, Options, Result, error::During, fork::CloseOnFork, wire::Wire};

const SETUPS_MAX: usize = 256;
/// The time that a set-up is sure of, before and after its request has arrived.
const STRANGER_GRACE: Duration = Duration::from_millis(250);
const REQUEST_GRACE: Duration = Duration::from_secs(2);
const RETRY_PAUSE_MS: u8 = 2;

/// A TCP port on which links and questions arrive.
pub struct Listener {
    socket: TcpListener,
    addr: SocketAddr,
    options: Arc<Options>,
    stop: Arc<EventFd>,
}

/// A running [`Listener`]. Dropping it frees the port and turns away those still greeting.
/// Handlers that are running, and links, live on.
#[must_use = "the listener stops when this is dropped"]
pub struct Serving {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

struct Setup {
    thread: JoinHandle<()>,
    /// Dead once the set-up is over.
    socket: Weak<CloseOnFork<TcpStream>>,
    started: Instant,
    has_request: Arc<AtomicBool>,
    is_broken_off: bool,
}

impl Listener {
    /// Listens on `addr`, even if connections of an earlier process linger there.
    pub fn bind(addr: SocketAddr, options: Options) -> Result<Self> {
        // The standard library sets SO_REUSEADDR.
        Self::from_std(
            TcpListener::bind(addr).during(&format!("listen on {addr}"))?,
            options,
        )
    }

    /// Takes over a socket that is already listening.
    pub fn from_std(socket: TcpListener, options: Options) -> Result<Self> {
        if options.client_secret.is_some() && options.client_secret == options.peer_secret {
            return Err(Error::Invalid(
                "the client and peer secrets are the same, so a client could act as a node; make them differ"
                    .into(),
            ));
        }
        socket::listen(&socket, Backlog::MAXCONN).during("lengthen the listen queue")?;
        socket
            .set_nonblocking(true)
            .during("configure the listening socket")?;
        Ok(Self {
            addr: socket.local_addr().during("find the listening address")?,
            socket,
            options: Arc::new(options),
            stop: Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC).during("create an eventfd")?),
        })
    }

    /// The address that was bound, with its actual port.
    pub fn local_addr(&self) -> SocketAddr {
        self.addr
    }

    /// Calls `handler` for each authenticated request, on that request's own thread.
    ///
    /// # Panics
    /// If no thread can be started.
    pub fn serve(self, handler: impl Fn(Request) + Send + Sync + 'static) -> Serving {
        let stop = self.stop.clone();
        let thread = thread::Builder::new().name("kairos-listener".into());
        let thread = thread
            .spawn(move || self.run(Arc::new(handler)))
            .expect("cannot start the listener's thread");
        Serving {
            stop,
            thread: Some(thread),
        }
    }

    fn run(self, handler: Arc<dyn Fn(Request) + Send + Sync>) {
        let mut setups: Vec<Setup> = Vec::new();
        let mut is_pressed = false;
        while self.wait(is_pressed) {
            setups.retain(|setup| !setup.thread.is_finished());
            is_pressed = setups.len() >= SETUPS_MAX;
            if !is_pressed {
                match self
                    .accept()
                    .and_then(|(socket, addr)| self.start(socket, addr, handler.clone()))
                {
                    Ok(setup) => setups.push(setup),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    // Most likely out of descriptors or threads, which stalled set-ups may hold.
                    Err(error) => {
                        tracing::debug!(addr = %self.addr, %error, "cannot accept a connection");
                        is_pressed = true;
                    }
                }
            }
            if is_pressed && let Some(setup) = next_to_go(&mut setups) {
                setup.break_off();
            }
        }
        setups.retain(|setup| setup.is_stranger());
        setups.iter_mut().for_each(Setup::break_off);
        // A child process between fork and exec may share the socket, so closing is not enough.
        let _ = socket::shutdown(self.socket.as_raw_fd(), socket::Shutdown::Both);
    }

    fn accept(&self) -> io::Result<(CloseOnFork<TcpStream>, SocketAddr)> {
        let mut addr = self.addr;
        let socket = CloseOnFork::open(|| {
            let socket;
            (socket, addr) = self.socket.accept()?;
            io::Result::Ok(socket)
        })?;
        Ok((socket, addr))
    }

    /// Waits for a connection, after a pause if asked. False once it is time to stop.
    fn wait(&self, pause: bool) -> bool {
        let mut fds =
            [self.stop.as_fd(), self.socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if pause {
            let _ = poll(&mut fds[..1], RETRY_PAUSE_MS);
        }
        let _ = poll(&mut fds, PollTimeout::NONE);
        fds[0].any() != Some(true)
    }

    fn start(
        &self,
        socket: CloseOnFork<TcpStream>,
        addr: SocketAddr,
        handler: Arc<dyn Fn(Request) + Send + Sync>,
    ) -> io::Result<Setup> {
        let (shared, options, started) = (Arc::new(socket), self.options.clone(), Instant::now());
        let (socket, has_request) = (Arc::downgrade(&shared), Arc::new(AtomicBool::new(false)));
        let arrived = has_request.clone();
        let thread = thread::Builder::new()
            .name("kairos-setup".into())
            .spawn(move || {
                let wire = Wire::new(shared, addr, started, options.timeout);
                match wire.and_then(|wire| Request::receive(wire, options)) {
                    Ok(request) => {
                        arrived.store(true, Ordering::Relaxed);
                        handler(request);
                    }
                    Err(error @ (ConnectError::Secret { .. } | ConnectError::Version { .. })) => {
                        tracing::warn!(%error, "turned a dialer away");
                    }
                    Err(error) => tracing::debug!(%error, "a set-up failed"),
                }
            })?;
        Ok(Setup {
            thread,
            socket,
            started,
            has_request,
            is_broken_off: false,
        })
    }
}

/// A stranger that is still within its time is waited for, because that time is short.
fn next_to_go(setups: &mut [Setup]) -> Option<&mut Setup> {
    let has_strangers = setups.iter().any(Setup::is_stranger);
    (setups.iter_mut()).find(|setup| setup.is_stranger() == has_strangers && setup.is_overdue())
}

impl Setup {
    fn is_stranger(&self) -> bool {
        !self.has_request.load(Ordering::Relaxed)
    }

    fn is_overdue(&self) -> bool {
        let grace = if self.is_stranger() {
            STRANGER_GRACE
        } else {
            REQUEST_GRACE
        };
        !self.is_broken_off && self.started.elapsed() > grace
    }

    fn break_off(&mut self) {
        self.is_broken_off = true;
        if let Some(socket) = self.socket.upgrade() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok()
            && let Some(thread) = self.thread.take()
        {
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stranger_never_costs_an_authenticated_dialer_its_set_up() {
        let now = Instant::now();
        let (old, fresh) = (now - 2 * REQUEST_GRACE, now + Duration::from_secs(3600));
        let choose = |setups: [(bool, Instant); 2]| {
            let mut setups = setups.map(|(has_request, started)| Setup {
                thread: thread::spawn(|| {}),
                socket: Weak::new(),
                started,
                has_request: Arc::new(has_request.into()),
                is_broken_off: false,
            });
            next_to_go(&mut setups)
                .into_iter()
                .for_each(Setup::break_off);
            setups.iter().position(|setup| setup.is_broken_off)
        };
        assert_eq!(choose([(true, old), (false, old)]), Some(1));
        assert_eq!(choose([(true, old), (false, fresh)]), None);
        assert_eq!(choose([(true, old), (true, old)]), Some(0));
    }
}
