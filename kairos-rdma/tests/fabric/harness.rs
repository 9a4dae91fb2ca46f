//! Links in this process, and a way to wait on them.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::mpsc::{self, Receiver},
    thread,
    time::{Duration, Instant},
};

use kairos_rdma::{
    Event, Export, Fabric, Lane, Link, LinkError, LinkId, Links, Listener, Options, Region, Role,
    Serving, dial,
};

/// Long enough for an emulated guest on a machine that is badly overloaded.
pub const PATIENCE: Duration = Duration::from_secs(90);

pub fn options(fabric: Fabric) -> Options {
    Options {
        fabric: Some(fabric),
        timeout: PATIENCE,
        ..Options::default()
    }
}

pub fn bind(options: Options) -> Listener {
    Listener::bind(([127, 0, 0, 1], 0).into(), options).unwrap()
}

/// Bytes that differ with the seed and do not repeat at any power of two.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    let period: Vec<_> = (0..len.min(4099))
        .map(|at| ((at + seed * 7919).wrapping_mul(0x9e37_79b9) >> 13) as u8)
        .collect();
    let mut bytes = period.repeat(len.div_ceil(4099));
    bytes.truncate(len);
    bytes
}

pub fn region(seed: usize, len: usize) -> Region {
    let mut region = Region::new(len).unwrap();
    region.copy_from_slice(&pattern(seed, len));
    region
}

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
pub fn assert_says(error: impl ToString, words: &str) {
    let said = error.to_string();
    assert!(said.contains(words), "{said:?} lacks {words:?}");
}

/// A listener that accepts everyone who authenticates.
pub struct Acceptor {
    pub addr: SocketAddr,
    /// One entry for each call of the handler.
    pub accepted: Receiver<(Role, Vec<u8>, kairos_rdma::Result<Link>)>,
    _serving: Serving,
}

impl Acceptor {
    pub fn new(options: Options, regions: Vec<Export>) -> Self {
        let (listener, (sender, accepted)) = (bind(options), mpsc::channel());
        Self {
            addr: listener.local_addr(),
            accepted,
            _serving: listener.serve(move |request| {
                let (role, hello) = (request.role(), request.payload().to_vec());
                let _ = sender.send((role, hello, request.accept(&regions)));
            }),
        }
    }

    /// The dialer's end, then the acceptor's.
    pub fn connect(&self, options: &Options, role: Role) -> [Link; 2] {
        let dialed = dial(self.addr, options, role, b"hello").unwrap();
        let (proved, hello, accepted) = self.accepted.recv_timeout(PATIENCE).unwrap();
        assert_eq!((proved, &hello[..]), (role, &b"hello"[..]));
        [dialed, accepted.unwrap()]
    }
}

/// The dialer's end of a new link, then the acceptor's.
pub fn connect(fabric: Fabric, role: Role, regions: &[&Region]) -> [Link; 2] {
    let regions = regions.iter().map(|region| region.export()).collect();
    let ends = Acceptor::new(options(fabric), regions).connect(&options(fabric), role);
    assert!(ends.iter().all(|end| end.fabric() == fabric));
    ends
}

/// Links, and the events that they have brought.
pub struct Poller {
    pub links: Links,
    pub messages: VecDeque<(LinkId, Vec<u8>)>,
    pub reads: VecDeque<(u64, Vec<u8>)>,
    pub closed: VecDeque<(LinkId, LinkError)>,
}

impl Default for Poller {
    fn default() -> Self {
        Self {
            links: Links::new().unwrap(),
            messages: VecDeque::new(),
            reads: VecDeque::new(),
            closed: VecDeque::new(),
        }
    }
}

impl Poller {
    pub fn with<const N: usize>(links: [Link; N]) -> (Self, [LinkId; N]) {
        let mut poller = Self::default();
        let ids = links.map(|link| poller.links.insert(link));
        (poller, ids)
    }

    pub fn poll(&mut self) -> usize {
        self.links.poll(|event| match event {
            Event::Message { link, bytes } => self.messages.push_back((link, bytes.to_vec())),
            Event::Read { token, bytes, .. } => self.reads.push_back((token, bytes.to_vec())),
            Event::Closed { link, error } => self.closed.push_back((link, error)),
        })
    }

    /// Sleeps whenever it may, for all the time that is left. So a lost wake-up fails any test.
    #[track_caller]
    pub fn until<T>(&mut self, what: &str, mut take: impl FnMut(&mut Self) -> Option<T>) -> T {
        let (deadline, mut may_sleep) = (Instant::now() + PATIENCE, false);
        loop {
            if let Some(found) = take(self) {
                return found;
            }
            if may_sleep {
                let left = deadline.saturating_duration_since(Instant::now());
                self.links.sleeper().sleep(left);
            }
            let is_late = Instant::now() >= deadline;
            assert!(!is_late, "no {what} came; closed: {:?}", self.closed);
            may_sleep = self.poll() == 0 && self.links.arm();
        }
    }

    #[track_caller]
    pub fn message(&mut self, on: LinkId) -> Vec<u8> {
        let (link, bytes) = self.until("message", |poller| poller.messages.pop_front());
        assert_eq!(link, on);
        bytes
    }

    #[track_caller]
    pub fn finished_read(&mut self) -> (u64, Vec<u8>) {
        self.until("read", |poller| poller.reads.pop_front())
    }

    #[track_caller]
    pub fn closure(&mut self, of: LinkId) -> LinkError {
        let (link, error) = self.until("closure", |poller| poller.closed.pop_front());
        assert_eq!(link, of);
        error
    }

    /// Checks a link to a server that echoes.
    #[track_caller]
    pub fn assert_echoes(&mut self, link: LinkId) {
        self.links.send(link, Lane::Message, b"still there?");
        assert_eq!(self.message(link), b"still there?");
    }
}
