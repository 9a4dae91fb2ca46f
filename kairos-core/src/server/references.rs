//! What a site has heard of the references of the nodes' clocks.

use crate::coverage::Branch;
use crate::env::{Env, Notice};
use crate::reference::{Agreement, Reference};

pub(super) struct References {
    /// By node, unless it is silent. This node's is always there.
    heard: Vec<Option<Reference>>,
    node: usize,
    pub agreement: Agreement,
}

impl References {
    pub fn new(node: usize, nodes: usize) -> Self {
        let mut heard = vec![None; nodes];
        heard[node] = Some(Reference::default());
        Self {
            heard,
            node,
            agreement: Agreement::of([Reference::default()], nodes),
        }
    }

    pub fn own(&self) -> Reference {
        self.heard[self.node].unwrap_or_default()
    }

    pub fn set_own(&mut self, env: &mut Env, reference: Reference) {
        if reference != self.own() {
            self.set(env, self.node, Some(reference));
            env.heartbeat_now();
        }
    }

    pub fn hear(&mut self, env: &mut Env, node: usize, reference: Reference) {
        if node != self.node {
            self.set(env, node, Some(reference));
        }
    }

    /// Forgets the nodes none of whose sites is alive.
    pub fn forget_silent(&mut self, env: &mut Env) {
        // A node's sites are numbered in a row.
        let mut sites = env.layout.sites().peekable();
        for node in 0..self.heard.len() {
            let mut is_alive = false;
            while let Some(site) = sites.next_if(|&site| env.layout.locate(site).0 == node) {
                is_alive |= env.is_alive(site);
            }
            if !is_alive {
                self.set(env, node, None);
            }
        }
    }

    fn set(&mut self, env: &mut Env, node: usize, reference: Option<Reference>) {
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
