//! Founding a cluster. It is explicit, so that nodes which have lost everything never pass for
//! the cluster that they were.

use kairos_cluster::Cluster;
use kairos_rdma::Options;

use crate::{Contact, Description, Error, Genesis, Question, Result, Shape, random_id};

/// Founds an empty cluster on the nodes of `cluster`, which must all be running.
///
/// Returns false, and changes nothing, if any of them belongs to a cluster already.
pub fn bootstrap(cluster: &Cluster) -> Result<bool> {
    let contact = Contact::peer(cluster, Options::default())?;
    let answers = contact.describe_all(cluster);
    if answers.iter().flatten().any(|node| node.genesis.is_some()) {
        return Ok(false);
    }
    let (mut founders, mut times) = (Vec::new(), Vec::new());
    for (node, answer) in cluster.nodes.iter().zip(answers) {
        let name = &node.name;
        let description = answer.map_err(|error| match error.is_permanent() {
            true => error,
            false => Error::NotReady(format!("node {name} must be running first: {error}")),
        })?;
        if description.name != *name {
            let (address, other) = (&node.address, description.name);
            return Err(Error::Mismatch(format!(
                "the node at {address} is {other}, not {name}; check each node's --name"
            )));
        }
        Shape::of(&description.cluster()?).check(cluster, &format!("node {name}"))?;
        founders.push(description.boot);
        times.extend(description.time);
    }
    // The cluster's time can leap forward but never back, so it starts low.
    times.sort_unstable();
    let time = times.get(times.len().saturating_sub(1) / 2).copied();
    let question = Question::Bootstrap(Genesis {
        incarnation: random_id(),
        founders,
        time: time
            .filter(|_| 2 * times.len() > cluster.nodes.len())
            .unwrap_or_default(),
        shape: Shape::of(cluster),
    });
    // The first node settles a race between two operators. The others would learn from it anyway.
    let first: Description = contact.ask(&cluster.nodes[0].address, &question)?;
    let won = first.genesis.map(Question::Bootstrap).as_ref() == Some(&question);
    if won {
        contact.ask_all::<Description>(cluster, &question);
    }
    Ok(won)
}
