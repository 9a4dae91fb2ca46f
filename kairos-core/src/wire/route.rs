//! News of where the roles are.

use serde::{Deserialize, Serialize};

use super::codec::Item;
use crate::types::{Epoch, ShardId, SiteId, ValidatorId};

/// The site that runs a validator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// How many times the validator has been taken over.
    pub term: u64,
    /// Where it runs.
    pub site: SiteId,
}

/// One piece of news about a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    /// A shard's primary has committed an entry in this epoch.
    Shard(ShardId, Epoch),
    /// A validator runs here.
    Validator(ValidatorId, Holder),
}

impl Item<'_> for Route {}
