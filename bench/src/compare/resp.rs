//! One connection to the peer. Replies are checked and skipped where they lie, never copied.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use crate::{Error, Result};

const INBOX_MIN_BYTES: usize = 256 << 10;

/// Where the peer listens.
#[derive(Clone, Debug)]
pub(super) enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

trait Socket: Read + Write + Send {}

impl<T: Read + Write + Send> Socket for T {}

impl Endpoint {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Unix(_) => "unix",
            Self::Tcp(_) => "tcp",
        }
    }

    fn open(&self) -> io::Result<Box<dyn Socket>> {
        match self {
            Self::Unix(path) => {
                let socket = UnixStream::connect(path)?;
                socket.set_nonblocking(true)?;
                Ok(Box::new(socket))
            }
            Self::Tcp(address) => {
                let socket = TcpStream::connect(address)?;
                socket.set_nonblocking(true)?;
                socket.set_nodelay(true)?;
                Ok(Box::new(socket))
            }
        }
    }
}

/// What matters of a whole reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Reply {
    /// The bytes of all its strings.
    pub value_bytes: usize,
    /// It is the null array, with which EXEC reports a conflict.
    pub aborted: bool,
}

/// Finds the ends of replies in a stream.
#[derive(Default)]
struct Scanner {
    reply: Reply,
    /// Elements that the reply lacks beyond the next.
    lacking: usize,
}

impl Scanner {
    /// Takes whole elements off the front of `bytes`, up to the end of one reply.
    fn scan(&mut self, bytes: &mut &[u8]) -> Result<Option<Reply>> {
        loop {
            let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
                return Ok(None);
            };
            let (line, rest) = bytes.split_at(end + 1);
            let digits = line[1..].trim_ascii_end();
            let length = || str::from_utf8(digits).ok()?.parse::<u32>().ok();
            let mut body_bytes = 0;
            match (line[0], length().map(|length| length as usize)) {
                (b'+' | b':', _) => {}
                (b'$', Some(length)) if rest.len() < length + 2 => return Ok(None),
                (b'$', Some(length)) => {
                    self.reply.value_bytes += length;
                    body_bytes = length + 2;
                }
                (b'*', Some(length)) => self.lacking += length,
                (kind @ (b'$' | b'*'), None) if digits == b"-1" => {
                    self.reply.aborted = kind == b'*'
                }
                _ => {
                    let line = line.trim_ascii_end().escape_ascii();
                    return Err(Error::Failed(format!("the peer answered {line}")));
                }
            }
            *bytes = &rest[body_bytes..];
            match self.lacking.checked_sub(1) {
                Some(lacking) => self.lacking = lacking,
                None => return Ok(Some(std::mem::take(&mut self.reply))),
            }
        }
    }
}

/// No method blocks.
pub(super) struct Connection {
    socket: Box<dyn Socket>,
    outbox: Vec<u8>,
    inbox: Vec<u8>,
    /// The part of the inbox that has not been scanned.
    unread: std::ops::Range<usize>,
    scanner: Scanner,
}

impl Connection {
    pub fn open(endpoint: &Endpoint) -> Result<Self> {
        Ok(Self {
            socket: (endpoint.open()).map_err(|cause| Error::Os("connect to the peer", cause))?,
            outbox: Vec::new(),
            inbox: vec![0; INBOX_MIN_BYTES],
            unread: 0..0,
            scanner: Scanner::default(),
        })
    }

    /// Queues a command on `keys`, each followed by `value` if there is one.
    pub fn push(&mut self, name: &str, keys: &[Box<[u8]>], value: Option<&[u8]>) {
        self.push_length(b'*', 1 + keys.len() * (1 + usize::from(value.is_some())));
        self.push_string(name.as_bytes());
        for key in keys {
            self.push_string(key);
            value.into_iter().for_each(|value| self.push_string(value));
        }
    }

    fn push_length(&mut self, kind: u8, length: usize) {
        self.outbox.push(kind);
        (self.outbox).extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        self.outbox.extend_from_slice(b"\r\n");
    }

    fn push_string(&mut self, bytes: &[u8]) {
        self.push_length(b'$', bytes.len());
        self.outbox.extend_from_slice(bytes);
        self.outbox.extend_from_slice(b"\r\n");
    }

    /// Sends what the socket will take.
    pub fn flush(&mut self) -> Result<()> {
        if !self.outbox.is_empty() {
            let sent = moved(self.socket.write(&self.outbox))?;
            self.outbox.drain(..sent);
        }
        Ok(())
    }

    /// Reads the socket once, and returns whether it had anything.
    pub fn fill(&mut self) -> Result<bool> {
        if self.unread.start > 0 {
            self.inbox.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        if self.unread.end == self.inbox.len() {
            self.inbox.resize(2 * self.inbox.len(), 0);
        }
        let received = moved(self.socket.read(&mut self.inbox[self.unread.end..]))?;
        self.unread.end += received;
        Ok(received > 0)
    }

    /// The next reply, if all of it has been read.
    pub fn pop(&mut self) -> Result<Option<Reply>> {
        let mut bytes = &self.inbox[self.unread.clone()];
        let reply = self.scanner.scan(&mut bytes)?;
        self.unread.start = self.unread.end - bytes.len();
        Ok(reply)
    }
}

fn moved(result: io::Result<usize>) -> Result<usize> {
    match result {
        Ok(0) => Err(Error::Failed("the peer closed a connection".into())),
        Err(cause) if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        result => result.map_err(|cause| Error::Os("talk to the peer", cause)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_found_wherever_the_stream_is_cut() {
        let stream = b"+OK\r\n*3\r\n$3\r\na\n*\r\n$-1\r\n$0\r\n\r\n*-1\r\n*1\r\n+OK\r\n*0\r\n";
        for cut in 0..stream.len() {
            let (mut scanner, mut replies, mut at) = (Scanner::default(), Vec::new(), 0);
            for end in [cut, stream.len()] {
                let mut bytes = &stream[at..end];
                while let Some(reply) = scanner.scan(&mut bytes).unwrap() {
                    replies.push((reply.value_bytes, reply.aborted));
                }
                at = end - bytes.len();
            }
            assert_eq!(
                replies,
                [(0, false), (3, false), (0, true), (0, false), (0, false)]
            );
        }
        let error = Scanner::default().scan(&mut &b"-OOM no room\r\n"[..]);
        assert!(error.unwrap_err().to_string().contains("OOM no room"));
    }
}
