//! What a node says about itself.

use std::time::{Duration, Instant};

use kairos_host::{ClockStatus, Description, NodeStatus};

use crate::context::Context;
use crate::mailbox::Mail;
use crate::member::Member;

const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// Who the node is, and which cluster it has joined. This asks no worker.
pub(crate) fn describe(context: &Context, member: Option<&Member>) -> Description {
    let now = kairos_host::now(&context.clock);
    Description {
        name: context.me().name.clone(),
        boot: context.boot,
        cluster: context.cluster.to_toml(),
        genesis: member.map(|member| member.genesis.clone()),
        time: member.map(Member::time).or(now.trusted.then_some(now.time)),
    }
}

/// Asks every worker for its state. One that does not answer in time is left out.
pub(crate) fn collect(context: &Context, member: Option<&Member>) -> NodeStatus {
    let (answer, answers) = crossbeam_channel::unbounded();
    for worker in member.iter().flat_map(|member| &member.workers) {
        worker.mailbox.send(Mail::Status(answer.clone()));
    }
    drop(answer);
    let deadline = Instant::now() + STATUS_TIMEOUT;
    let mut workers: Vec<_> = std::iter::from_fn(|| answers.recv_deadline(deadline).ok()).collect();
    workers.sort_by_key(|worker| worker.server.site);
    NodeStatus {
        description: describe(context, member),
        pid: std::process::id(),
        clock: ClockStatus::of(&context.clock),
        workers,
    }
}
