//! What a site has heard of the references of the nodes' clocks.

use crate::coverage::Branch;
use crate::env::{Env, Notice};
use crate::reference::{Agreement, Reference};

pub(super) struct References {
    /// By node, unless it is silent.
    heard: Vec<Option<Reference>>,
    pub agreement: Agreement,
}

impl References {
    pub fn new(nodes: usize) -> Self {
        Self {
            heard: vec![None; nodes],
            agreement: Agreement::default(),
        }
    }

    /// Takes a node's reference. With `None`, that node no longer counts.
    pub fn hear(&mut self, env: &mut Env, node: usize, reference: Option<Reference>) {
        if std::mem::replace(&mut self.heard[node], reference) == reference {
            return;
        }
        let agreement = Agreement::of(self.heard.iter().flatten().copied(), self.heard.len());
        let was_split = std::mem::replace(&mut self.agreement, agreement) == Agreement::Split;
        match (was_split, agreement == Agreement::Split) {
            (false, true) => {
                env.coverage.reach(Branch::GrandmastersDiffer);
                env.notify(Notice::GrandmastersDiffer);
            }
            (true, false) => env.notify(Notice::GrandmastersAgree),
            _ => {}
        }
    }
}
