//! Answers those who have proved their role: with a link, an answer or a refusal.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kairos_core::server::Scan;
use kairos_host::{ClockStatus, Genesis, Hello, NodeStatus, Question};
use kairos_rdma::{Request, Role};

use crate::ends::Party;
use crate::mailbox::Mail;
use crate::member::{Desk, Member};
use crate::node::Shared;

const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const SCAN_ANSWER_BYTES: usize = 4 << 20;

pub(crate) fn admit(shared: &Arc<Shared>, request: Request) {
    let answer = match Question::decode(request.payload()) {
        Ok(Question::Describe) => Ok(shared.describe().encode()),
        Ok(Question::Status) => Ok(status(shared).encode()),
        Ok(Question::Bootstrap(genesis)) => bootstrap(shared, request.role(), genesis),
        Ok(Question::Scan(incarnation, request)) => scan(shared, incarnation, request),
        Ok(Question::Link(hello)) => match check(shared, request.role(), hello) {
            Ok((desk, party)) => return link(desk, party, request),
            Err(reason) => Err(reason),
        },
        Err(reason) => Err(reason),
    };
    match answer {
        Ok(answer) => request.answer(&answer),
        Err(reason) => request.refuse(&reason),
    }
}

pub(crate) fn status(shared: &Shared) -> NodeStatus {
    let (answer, answers) = crossbeam_channel::unbounded();
    for desk in shared
        .member
        .get()
        .iter()
        .flat_map(|member| &member.workers)
    {
        desk.mailbox.send(Mail::Status(answer.clone()));
    }
    drop(answer);
    let deadline = Instant::now() + STATUS_TIMEOUT;
    let mut workers: Vec<_> = std::iter::from_fn(|| answers.recv_deadline(deadline).ok()).collect();
    workers.sort_by_key(|worker| worker.server.site);
    NodeStatus {
        description: shared.describe(),
        pid: std::process::id(),
        clock: ClockStatus::of(&shared.clock),
        workers,
    }
}

fn bootstrap(shared: &Arc<Shared>, role: Role, genesis: Genesis) -> Result<Vec<u8>, String> {
    if role != Role::Peer {
        return Err("a bootstrap needs the peers' secret".into());
    }
    let fits = genesis.shape.check(&shared.cluster, "the bootstrap");
    fits.map_err(|error| error.to_string())?;
    if genesis.founders.get(shared.index) != Some(&shared.boot) {
        return Err("the node has restarted since the bootstrap began; try again".into());
    }
    let time = genesis.time;
    shared.join(genesis, time);
    Ok(shared.describe().encode())
}

fn scan(shared: &Shared, incarnation: u64, mut scan: Scan) -> Result<Vec<u8>, String> {
    let Member {
        layout, workers, ..
    } = member_of(shared, incarnation)?;
    let sites = (layout.shards().any(|s| s == scan.shard)).then(|| layout.replicas(scan.shard));
    let desk = (workers.iter()).find(|desk| sites.unwrap_or_default().contains(&desk.site));
    let desk = desk.ok_or("this node does not hold that shard")?;
    let mut pages = Vec::new();
    // The worker lists a page at a time, and serves its clients in between.
    loop {
        let (answer, answers) = crossbeam_channel::bounded(1);
        desk.mailbox.send(Mail::Scan(scan, pages, answer));
        (pages, scan.cursor) = answers.recv().map_err(|_| "the node is stopping")?;
        if scan.cursor.is_none() || pages.len() >= SCAN_ANSWER_BYTES {
            return Ok(pages);
        }
    }
}

fn member_of(shared: &Shared, incarnation: u64) -> Result<&Member, String> {
    let name = &shared.me().name;
    let member = (shared.member.get()).ok_or(format!("node {name} belongs to no cluster yet"))?;
    if incarnation != member.genesis.incarnation {
        return Err(format!(
            "node {name} belongs to another incarnation of the cluster"
        ));
    }
    Ok(member)
}

fn check(shared: &Shared, role: Role, hello: Hello) -> Result<(&Desk, Party), String> {
    let (name, member) = (&shared.me().name, member_of(shared, hello.incarnation)?);
    let (ours, theirs) = (shared.clock.status().timescale, hello.timescale);
    if ours.conflicts_with(theirs) {
        return Err(format!(
            "the clock of node {name} counts in {ours} and the dialer's in {theirs}; give the \
             whole cluster and its clients the same kind of clock"
        ));
    }
    let desk = member.desk(hello.to).ok_or(format!(
        "this is node {name}; check the addresses in the cluster file"
    ))?;
    match (role, hello.from) {
        (Role::Client, None) => Ok((desk, Party::Client(shared.allowance.take(name)?))),
        (Role::Peer, Some(from)) if from < hello.to => Ok((desk, Party::Site(from))),
        _ => Err(format!("a {role} cannot open that link")),
    }
}

fn link(desk: &Desk, party: Party, request: Request) {
    match request.accept(&desk.regions) {
        Ok(link) => desk.mailbox.send(Mail::Link(link, party)),
        Err(error) => tracing::debug!(%error, "a link was not set up"),
    }
}
