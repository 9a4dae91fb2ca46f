//! Metrics and health over HTTP. No secret guards them, so they hold no key and no value.

mod http;
mod metrics;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use kairos_host::NodeStatus;

use crate::membership::Membership;
use crate::supervisor::Supervisor;
use crate::{Error, Result, status};
use http::{Response, Server};

/// Requests that come together share one status, and the workers are asked no more often than this.
const ASK_PAUSE: Duration = Duration::from_millis(20);

/// Starts serving, if the cluster file gives this node an address for it.
pub(crate) fn start(supervisor: &Arc<Supervisor>, membership: &Arc<Membership>) -> Result<()> {
    let me = membership.context().me();
    let (node, Some(address)) = (&me.name, &me.metrics) else {
        return Ok(());
    };
    let bound = TcpListener::bind(address.resolve()?[0]);
    let (address, server) = (bound
        .and_then(|socket| Ok((socket.local_addr()?, Server::new(socket)?))))
    .map_err(|cause| {
        Error::Settings(format!(
            "cannot serve metrics on {address}: {cause}; give node {node} another `metrics` address"
        ))
    })?;
    tracing::info!(node, %address, "serving metrics");
    let membership = Arc::clone(membership);
    supervisor.join_on_stop(supervisor.spawn("monitor", move |supervisor| {
        serve(supervisor, &membership, server);
        Ok(())
    })?);
    Ok(())
}

fn serve(supervisor: &Supervisor, membership: &Membership, mut server: Server) {
    let context = membership.context();
    let (workers, mut pause) = (context.me().workers.into(), Duration::ZERO);
    while supervisor.pause(pause) {
        let mut status = None;
        server.turn(|path| {
            if !matches!(path, "/metrics" | "/health") {
                return Response::text("404 Not Found", "try /metrics or /health");
            }
            let status =
                status.get_or_insert_with(|| status::collect(context, membership.member()));
            match (path, trouble(status, workers)) {
                ("/metrics", trouble) => Response {
                    status: "200 OK",
                    content_type: metrics::CONTENT_TYPE,
                    body: metrics::render(status, workers, trouble.is_none()),
                },
                (_, None) => Response::text("200 OK", "ok"),
                (_, Some(trouble)) => Response::text("503 Service Unavailable", &trouble),
            }
        });
        pause = status.map_or(Duration::ZERO, |_| ASK_PAUSE);
    }
}

/// Why the node is not healthy.
fn trouble(status: &NodeStatus, workers: usize) -> Option<String> {
    if status.description.genesis.is_none() {
        return Some("the node belongs to no cluster yet".into());
    }
    if status.workers.len() < workers {
        return Some("a worker does not answer".into());
    }
    let mut replicas = (status.workers.iter()).flat_map(|worker| &worker.server.shards);
    replicas.find_map(|replica| match (replica.has_primary, replica.caught_up) {
        (false, _) => Some(format!("shard {} has no primary in reach", replica.shard)),
        (_, false) => Some(format!("shard {} is catching up", replica.shard)),
        _ => None,
    })
}
