//! A node, as a client sees it.

use std::time::Instant;

use kairos_cluster::Address;
use kairos_rdma::Comeback;

use crate::Error;
use crate::survey::Location;

pub(crate) struct Remote {
    pub location: Location,
    /// Why it was last lost or could not be dialed.
    pub trouble: Option<Error>,
    /// Whether a thread is dialing it.
    pub dialing: bool,
    /// Where it last gave a link, if neither end named the fabric, so that links may change theirs.
    pub automatic_at: Option<Address>,
    /// Whether verbs has just failed under one of its links.
    pub is_interrupted: bool,
    pub comeback: Comeback,
    /// Whether a thread is trying verbs again.
    pub is_coming_back: bool,
}

impl Remote {
    pub fn new(location: Location) -> Self {
        Self {
            location,
            trouble: None,
            dialing: false,
            automatic_at: None,
            is_interrupted: false,
            comeback: Comeback::default(),
            is_coming_back: false,
        }
    }

    pub fn is_comeback_due(&self) -> bool {
        !self.is_coming_back && self.comeback.due().is_some_and(|due| due <= Instant::now())
    }
}
