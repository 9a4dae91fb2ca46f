//! Answers callers that have proved their role: with a link, an answer or a refusal.
//!
//! The listener has checked the caller's secret, and calls this on a thread that may block. What is
//! left to check is that the caller means this node of this cluster, and that its role allows what
//! it asks. Only a link that is fully set up reaches a worker.

use std::sync::Arc;

use kairos_host::{Genesis, Hello, Question};
use kairos_rdma::{Request, Role};

use crate::descriptors::ClientLimit;
use crate::mailbox::Mail;
use crate::member::{Member, WorkerHandle};
use crate::membership::Membership;
use crate::peers::Remote;
use crate::status;

pub(crate) struct Gate {
    membership: Arc<Membership>,
    client_limit: ClientLimit,
}

impl Gate {
    pub fn new(membership: &Arc<Membership>, client_limit: ClientLimit) -> Self {
        Self {
            membership: Arc::clone(membership),
            client_limit,
        }
    }

    pub fn admit(&self, request: Request) {
        let (context, member) = (self.membership.context(), self.membership.member());
        let answer = match Question::decode(request.payload()) {
            Ok(Question::Describe) => Ok(status::describe(context, member).encode()),
            Ok(Question::Status) => Ok(status::collect(context, member).encode()),
            Ok(Question::Bootstrap(genesis)) => self.bootstrap(request.role(), genesis),
            Ok(Question::Link(hello)) => match self.check_link(request.role(), hello) {
                Ok((worker, remote)) => return link(worker, remote, request),
                Err(reason) => Err(reason),
            },
            Err(reason) => Err(reason),
        };
        match answer {
            Ok(answer) => request.answer(&answer),
            Err(reason) => request.refuse(&reason),
        }
    }

    fn bootstrap(&self, role: Role, genesis: Genesis) -> Result<Vec<u8>, String> {
        let context = self.membership.context();
        if role != Role::Peer {
            return Err("a bootstrap needs the peers' secret".into());
        }
        let fits = genesis.shape.check(&context.cluster, "the bootstrap");
        fits.map_err(|error| error.to_string())?;
        if genesis.founders.get(context.index) != Some(&context.boot) {
            return Err("the node has restarted since the bootstrap began; try again".into());
        }
        let time = genesis.time;
        self.membership.join(genesis, time);
        Ok(status::describe(context, self.membership.member()).encode())
    }

    fn member_of(&self, incarnation: u64) -> Result<&Member, String> {
        let name = &self.membership.context().me().name;
        let member =
            (self.membership.member()).ok_or(format!("node {name} belongs to no cluster yet"))?;
        if incarnation != member.genesis.incarnation {
            return Err(format!(
                "node {name} belongs to another incarnation of the cluster"
            ));
        }
        Ok(member)
    }

    fn check_link(&self, role: Role, hello: Hello) -> Result<(&WorkerHandle, Remote), String> {
        let context = self.membership.context();
        let (name, member) = (&context.me().name, self.member_of(hello.incarnation)?);
        let (ours, theirs) = (context.clock.status().timescale, hello.timescale);
        if ours.conflicts_with(theirs) {
            return Err(format!(
                "the clock of node {name} counts in {ours} and the dialer's in {theirs}; give the \
                 whole cluster and its clients the same kind of clock"
            ));
        }
        let worker = member.worker(hello.to).ok_or(format!(
            "this is node {name}; check the addresses in the cluster file"
        ))?;
        match (role, hello.from) {
            (Role::Client, None) => Ok((worker, Remote::Client(self.client_limit.acquire(name)?))),
            (Role::Peer, Some(from)) if from < hello.to => Ok((worker, Remote::Site(from))),
            _ => Err(format!("a {role} cannot open that link")),
        }
    }
}

fn link(worker: &WorkerHandle, remote: Remote, request: Request) {
    match request.accept_for(&worker.shared_queue, &worker.regions) {
        Ok(link) => worker.mailbox.send(Mail::Link(link, remote)),
        Err(error) => tracing::debug!(%error, "a link was not set up"),
    }
}
