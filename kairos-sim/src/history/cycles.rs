//! One short cycle from each strongly connected component of the graph.

use std::collections::{HashMap, HashSet, VecDeque};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{EdgeReference, NodeIndex};
use petgraph::visit::{EdgeFiltered, EdgeRef};

use super::graph::{Edge, Graph};
use super::versions::Versions;
use super::{Dependency, Step, Violation};

/// Searches for each component. The very shortest cycle would take one from every node.
const SEARCHES_MAX: usize = 8;

pub(super) fn find(graph: &Graph, versions: &Versions<'_>) -> Vec<Violation> {
    // Unlike petgraph's Tarjan, its Kosaraju does not recurse, so long chains are safe.
    let timed = knots(kosaraju_scc(graph));
    if timed.is_empty() {
        return Vec::new();
    }
    // A cycle that needs no clock is the graver finding, so it stands for its component.
    let untimed = knots(kosaraju_scc(&EdgeFiltered::from_fn(graph, |edge| {
        *edge.weight() != Edge::RealTime
    })));
    let covered: HashSet<_> = untimed.iter().flatten().copied().collect();
    let timed = timed.iter().filter(|knot| knot.is_disjoint(&covered));
    let search = |knot, real_time| {
        Search {
            graph,
            versions,
            knot,
            real_time,
        }
        .short_cycle()
    };
    let cycles = untimed
        .iter()
        .map(|knot| search(knot, false))
        .chain(timed.map(|knot| search(knot, true)));
    cycles.map(|steps| Violation::Cycle { steps }).collect()
}

fn knots(components: Vec<Vec<NodeIndex>>) -> Vec<HashSet<NodeIndex>> {
    components
        .into_iter()
        .rev()
        .filter(|nodes| nodes.len() > 1)
        .map(HashSet::from_iter)
        .collect()
}

struct Search<'a> {
    graph: &'a Graph,
    versions: &'a Versions<'a>,
    knot: &'a HashSet<NodeIndex>,
    real_time: bool,
}

impl Search<'_> {
    fn is_transaction(&self, node: NodeIndex) -> bool {
        node.index() < self.versions.committed.len()
    }

    /// The first cycle passes through the fault, so the searches after it start on that cycle.
    fn short_cycle(&self) -> Vec<Step> {
        // Junctions form no cycle by themselves, and transactions have the lower numbers.
        let first = self.cycle_through(*self.knot.iter().min().expect("a knot has nodes"));
        let mut starts: Vec<_> = first[1..].iter().collect();
        // A stale read is the usual fault.
        starts.sort_by_key(|step| !matches!(step.dependency, Dependency::ReadWrite(_)));
        let others = starts
            .iter()
            .take(SEARCHES_MAX - 1)
            .map(|step| self.cycle_through(NodeIndex::new(step.from)));
        others.fold(first.clone(), |best, other| {
            if other.len() < best.len() {
                other
            } else {
                best
            }
        })
    }

    /// Breadth first, where leaving a junction is free. All edges out of a node cost the same,
    /// and junctions are walked at once, so the first way found to a node is a shortest one.
    fn cycle_through(&self, start: NodeIndex) -> Vec<Step> {
        let mut reached_by = HashMap::new();
        let mut queue = VecDeque::from([start]);
        while !reached_by.contains_key(&start) {
            let node = queue
                .pop_front()
                .expect("every node of a knot lies on a cycle");
            for edge in self.graph.edges(node) {
                let to = edge.target();
                let allowed = self.real_time || *edge.weight() != Edge::RealTime;
                if !allowed || !self.knot.contains(&to) || reached_by.contains_key(&to) {
                    continue;
                }
                reached_by.insert(to, edge);
                if self.is_transaction(to) {
                    queue.push_back(to)
                } else {
                    queue.push_front(to)
                }
            }
        }
        self.retrace(start, &reached_by)
    }

    fn retrace(
        &self,
        start: NodeIndex,
        reached_by: &HashMap<NodeIndex, EdgeReference<'_, Edge>>,
    ) -> Vec<Step> {
        let mut steps: Vec<Step> = Vec::new();
        let mut to = start;
        while steps.is_empty() || to != start {
            let mut edge = reached_by[&to];
            while !self.is_transaction(edge.source()) {
                edge = reached_by[&edge.source()];
            }
            let mut step = Step {
                from: edge.source().index(),
                to: to.index(),
                dependency: self.dependency(*edge.weight()),
            };
            while let Some(joined) = steps.last().and_then(|next| join(step, *next)) {
                steps.pop();
                step = joined;
            }
            steps.push(step);
            to = edge.source();
        }
        steps.reverse();
        steps
    }

    fn dependency(&self, edge: Edge) -> Dependency {
        let name = |key_index: u32| self.versions.keys[key_index as usize].name;
        match edge {
            Edge::WriteWrite(key_index) => Dependency::WriteWrite(name(key_index)),
            Edge::WriteRead(key_index) => Dependency::WriteRead(name(key_index)),
            Edge::ReadWrite(key_index) => Dependency::ReadWrite(name(key_index)),
            Edge::RealTime => Dependency::RealTime,
        }
    }
}

/// Two steps along one key's list say no more than one step over both.
fn join(first: Step, second: Step) -> Option<Step> {
    use Dependency::{ReadWrite, WriteRead, WriteWrite};
    let dependency = match (first.dependency, second.dependency) {
        (WriteWrite(a), WriteWrite(b)) | (WriteRead(a), ReadWrite(b)) if a == b => WriteWrite(a),
        (ReadWrite(a), WriteWrite(b)) if a == b => ReadWrite(a),
        (WriteWrite(a), WriteRead(b)) if a == b => WriteRead(a),
        _ => return None,
    };
    (first.from != second.to).then_some(Step {
        from: first.from,
        to: second.to,
        dependency,
    })
}
