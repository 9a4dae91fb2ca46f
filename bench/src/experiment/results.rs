//! All that the experiments have found so far, from which the claims, plots and report are made.

use super::catalog::Experiment;
use super::model;
use super::table::{Source, Table};
use crate::Setting;

#[derive(Default)]
pub(super) struct Results {
    pub model: Vec<model::Rates>,
    pub tables: Vec<Table>,
    /// Of each live cluster.
    pub settings: Vec<Setting>,
}

impl Results {
    pub fn table(&self, experiment: Experiment, source: Source) -> Option<&Table> {
        (self.tables.iter()).find(|table| (table.experiment, table.source) == (experiment, source))
    }
}
