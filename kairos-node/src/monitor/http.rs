//! Just enough HTTP for a scraper: one GET on each connection, all of them on one thread.
//!
//! Nothing blocks, and at the bound the oldest connection makes way for the newcomer. So those
//! that stall cost a descriptor and a small buffer each, and shut nobody out.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

const CONNECTIONS_MAX: usize = 64;
/// Well under the bound, so that a connection has a few turns in which to send its request.
const ACCEPTS_MAX: usize = 16;
const REQUEST_MAX_BYTES: usize = 8 << 10;
const HEADERS_MAX: usize = 64;
const LIFETIME: Duration = Duration::from_secs(10);
const WAIT_MS: u8 = 100;

pub(super) struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn text(status: &'static str, line: &str) -> Self {
        Self {
            status,
            content_type: "text/plain; charset=utf-8",
            body: format!("{line}\n"),
        }
    }

    fn encode(&self, with_body: bool) -> Vec<u8> {
        let text = format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
             Connection: close\r\n\r\n{}",
            self.status,
            self.content_type,
            self.body.len(),
            if with_body { &self.body } else { "" }
        );
        text.into_bytes()
    }
}

enum Stage {
    Reading(Vec<u8>),
    Writing(Vec<u8>),
    /// Closing with input unread would reset the connection, and could lose the response.
    Draining,
}

struct Connection {
    socket: TcpStream,
    opened: Instant,
    stage: Stage,
}

pub(super) struct Server {
    listener: TcpListener,
    connections: VecDeque<Connection>,
}

impl Server {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self {
            listener,
            connections: VecDeque::new(),
        })
    }

    /// Waits briefly for traffic, and moves each connection on. `route` is given a path.
    pub fn turn(&mut self, mut route: impl FnMut(&str) -> Response) {
        let listener = PollFd::new(self.listener.as_fd(), PollFlags::POLLIN);
        let connections = self.connections.iter().map(Connection::interest);
        let _ = poll(&mut Vec::from_iter(connections.chain([listener])), WAIT_MS);
        for _ in 0..ACCEPTS_MAX {
            match self.accept() {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                // Most likely out of descriptors, and the listener would be ready again at once.
                Err(_) => std::thread::sleep(Duration::from_millis(1)),
            }
        }
        self.connections.retain_mut(|connection| {
            let is_open = connection.advance(&mut route);
            is_open.unwrap_or_else(|error| error.kind() == ErrorKind::WouldBlock)
                && connection.opened.elapsed() < LIFETIME
        });
    }

    fn accept(&mut self) -> io::Result<()> {
        let (socket, _) = self.listener.accept()?;
        socket.set_nonblocking(true)?;
        if self.connections.len() >= CONNECTIONS_MAX {
            self.connections.pop_front();
        }
        self.connections.push_back(Connection {
            socket,
            opened: Instant::now(),
            stage: Stage::Reading(Vec::new()),
        });
        Ok(())
    }
}

impl Connection {
    fn interest(&self) -> PollFd<'_> {
        let flags = match self.stage {
            Stage::Writing(_) => PollFlags::POLLOUT,
            _ => PollFlags::POLLIN,
        };
        PollFd::new(self.socket.as_fd(), flags)
    }

    /// Returns whether the connection is still open.
    fn advance(&mut self, route: impl FnOnce(&str) -> Response) -> io::Result<bool> {
        let mut buffer = [0; REQUEST_MAX_BYTES];
        match &mut self.stage {
            Stage::Reading(request) => {
                let len = self.socket.read(&mut buffer[request.len()..])?;
                request.extend(&buffer[request.len()..][..len]);
                if let Some(response) = respond(request, route) {
                    self.stage = Stage::Writing(response);
                    self.write()?;
                }
                Ok(len > 0)
            }
            Stage::Writing(_) => self.write().map(|()| true),
            Stage::Draining => Ok(self.socket.read(&mut buffer)? > 0),
        }
    }

    fn write(&mut self) -> io::Result<()> {
        if let Stage::Writing(response) = &mut self.stage {
            response.drain(..self.socket.write(response)?);
            if response.is_empty() {
                self.stage = Stage::Draining;
                self.socket.shutdown(Shutdown::Write)?;
            }
        }
        Ok(())
    }
}

/// `None` while the request is incomplete.
fn respond(bytes: &[u8], route: impl FnOnce(&str) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(bytes).map(|parsed| parsed.is_complete()) {
        Ok(false) if bytes.len() < REQUEST_MAX_BYTES => return None,
        Ok(false) => Response::text("431 Request Header Fields Too Large", "the limit is 8 KiB"),
        Err(cause) => Response::text("400 Bad Request", &cause.to_string()),
        Ok(true) if matches!(request.method, Some("GET" | "HEAD")) => {
            let target = request.path.unwrap_or_default();
            route(target.split_once('?').map_or(target, |(path, _)| path))
        }
        Ok(true) => Response::text("405 Method Not Allowed", "use GET"),
    };
    Some(response.encode(request.method != Some("HEAD")))
}
