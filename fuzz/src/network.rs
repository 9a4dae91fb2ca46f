//! Three real servers and a real client, joined by a queue of opaque messages.

use std::collections::VecDeque;

use kairos_core::client::{self, Coordinator, NoLocalMemory, Reach};
use kairos_core::journal::Batch;
use kairos_core::layout::{Layout, NodeShape};
use kairos_core::outbox::Peer;
use kairos_core::server::{self, ClaimAnswer, EpochClaim, Server};
use kairos_core::types::{ClientId, Epoch, MILLISECOND, Now, SECOND, SiteId};

use crate::transaction::Transaction;

pub const INCARNATION: u64 = 7;
pub const SITES: u8 = 3;
pub const SHARDS: u16 = 2;
const CLIENT: Peer = Peer::Client(ClientId(1));
const START_NS: u64 = 1_000_000 * SECOND;
/// Large enough for the allocator to map it afresh, which is far quicker than zeroing it.
const REGION_BYTES: usize = 64 << 20;
/// Ends a round even if its messages keep begetting others.
const ROUND_MESSAGES_MAX: usize = 256;
/// With so little slack, a journal may be due for a snapshot as soon as it has written one.
const ROUND_BATCHES_MAX: usize = 4;

/// What may differ between clusters.
#[derive(Clone, Copy)]
pub struct Settings {
    pub durable: bool,
    /// With none, the primaries validate.
    pub validators: u16,
}

impl Settings {
    fn layout(self) -> Layout {
        let node = NodeShape {
            workers: 1,
            storage: true,
            validator: true,
        };
        let nodes = [node; SITES as usize];
        Layout::new(INCARNATION, &nodes, SHARDS, SITES, self.validators).expect("it fits")
    }

    /// The limits are small, so that short inputs reach snapshots and evictions.
    fn server(self, site: u8, now_ns: u64) -> Server {
        let (now, boot) = (Now::exact(now_ns), now_ns + u64::from(site));
        let config = server::Config {
            founder: now_ns == START_NS,
            durable: self.durable,
            failure_timeout_ns: 40 * MILLISECOND,
            validator_keys: 16,
            sharers: 16,
            log_keep_bytes: 256,
            chunk_bytes: 64,
            journal_slack_bytes: 256,
            ..server::Config::new(SiteId(site.into()), boot, now.time)
        };
        Server::new(config, self.layout(), now, |_| {
            Box::new(vec![0; REGION_BYTES])
        })
    }
}

#[derive(Clone)]
pub struct Message {
    from: Peer,
    to: Peer,
    pub bytes: Vec<u8>,
}

impl Message {
    /// Members are numbered by site, and the client comes last.
    pub fn between(from: u8, to: u8, bytes: &[u8]) -> Self {
        let [from, to] = [from, to].map(|member| match member % (SITES + 1) {
            SITES => CLIENT,
            site => Peer::Site(SiteId(site.into())),
        });
        let bytes = bytes.to_vec();
        Self { from, to, bytes }
    }
}

pub struct Network {
    settings: Settings,
    now_ns: u64,
    pub servers: Vec<Server>,
    client: Coordinator,
    transactions: Vec<Transaction>,
    epochs: [Epoch; SHARDS as usize],
    pub in_flight: VecDeque<Message>,
    /// The site whose messages are lost in both directions.
    pub cut_off: Option<u8>,
    pub commits: usize,
    /// Every message that has arrived.
    pub delivered: Vec<Vec<u8>>,
    /// Every batch that the first site has written.
    pub batches: Vec<Batch>,
}

impl Network {
    pub fn new(settings: Settings) -> Self {
        let config = client::Config {
            cache_bytes: 4 << 10,
            addresses: 16,
            whole_max_bytes: 256,
            timeout_ns: 500 * MILLISECOND,
            retry_ns: 50 * MILLISECOND,
            ..client::Config::new(1)
        };
        let mut client = Coordinator::new(config, settings.layout(), Now::exact(START_NS));
        for site in settings.layout().sites() {
            client.handle_link(site, Reach::Messages);
        }
        Self {
            settings,
            now_ns: START_NS,
            servers: Vec::from_iter((0..SITES).map(|site| settings.server(site, START_NS))),
            client,
            transactions: Vec::new(),
            epochs: [Epoch(0); SHARDS as usize],
            in_flight: VecDeque::new(),
            cut_off: None,
            commits: 0,
            delivered: Vec::new(),
            batches: Vec::new(),
        }
    }

    /// Replaces a site with one that has forgotten everything.
    pub fn restart(&mut self, site: u8) {
        self.now_ns += 1;
        self.servers[usize::from(site)] = self.settings.server(site, self.now_ns);
    }

    /// Starts a transaction on the keys whose bits are set. An empty value deletes. With no writes
    /// and a value, it is a snapshot that also lists every key.
    pub fn begin(&mut self, reads: u8, writes: u8, value: &[u8]) {
        let txn = Transaction::begin(&mut self.client, reads, writes, value);
        self.transactions.push(txn);
        self.advance_client();
    }

    /// Lets time pass, and delivers nothing.
    pub fn tick(&mut self) {
        self.now_ns += 5 * MILLISECOND;
        let now = Now::exact(self.now_ns);
        for site in 0..SITES {
            self.servers[usize::from(site)].set_time(now);
            self.advance_site(SiteId(site.into()));
        }
        self.client.set_time(now, Default::default);
        self.advance_client();
    }

    /// Lets time pass, and delivers everything in order.
    pub fn run(&mut self, rounds: u8) {
        for _ in 0..rounds {
            self.tick();
            for _ in 0..ROUND_MESSAGES_MAX {
                let Some(message) = self.in_flight.pop_front() else {
                    break;
                };
                self.deliver(message);
            }
        }
    }

    /// A refusal would close the link. The next message stands for one on a new link.
    pub fn deliver(&mut self, Message { from, to, bytes }: Message) {
        let cut_off = self.cut_off.map(|site| Peer::Site(SiteId(site.into())));
        // No host links a member to itself.
        if from == to || cut_off.is_some_and(|site| site == from || site == to) {
            return;
        }
        if let Peer::Site(site) = to {
            let _ = self.servers[usize::from(site.0)].handle(from, &bytes);
            self.advance_site(site);
        } else if let Peer::Site(site) = from {
            let _ = self.client.handle(site, &bytes);
            self.advance_client();
        }
        self.delivered.push(bytes);
    }

    fn advance_site(&mut self, site: SiteId) {
        let server = &mut self.servers[usize::from(site.0)];
        server.advance();
        while let Some(request) = server.poll_claim() {
            server.handle_claim(request, answer(&mut self.epochs, request));
        }
        for _ in 0..ROUND_BATCHES_MAX {
            let Some(batch) = server.poll_batch() else {
                break;
            };
            if site.0 == 0 {
                self.batches.push(batch.clone());
            }
            server.handle_synced(batch);
            server.advance();
        }
        server.advance();
        server.drain(|sent| {
            let (from, to, bytes) = (Peer::Site(site), sent.to, sent.bytes.to_vec());
            self.in_flight.push_back(Message { from, to, bytes });
        });
    }

    fn advance_client(&mut self) {
        let client = &mut self.client;
        client.advance();
        self.transactions.retain_mut(|txn| {
            let outcome = txn.advance(client);
            self.commits += usize::from(outcome == Some(true));
            outcome.is_none()
        });
        client.start_fetches(&NoLocalMemory);
        client.drain(|sent| {
            let (from, to, bytes) = (CLIENT, sent.to, sent.bytes.to_vec());
            self.in_flight.push_back(Message { from, to, bytes });
        });
    }
}

/// A registry that never fails, so that elections can end.
fn answer(epochs: &mut [Epoch], claim: EpochClaim) -> ClaimAnswer {
    let stored = &mut epochs[usize::from(claim.shard.0)];
    if *stored > claim.seen {
        return ClaimAnswer::Lost(*stored);
    }
    *stored = claim.epoch;
    ClaimAnswer::Won
}
