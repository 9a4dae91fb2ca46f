//! What a client is made from, in the process that connected and in each forked child.

use std::panic::AssertUnwindSafe;
use std::sync::{Mutex, PoisonError};

use kairos_core::client::Config;
use kairos_host::Contact;
use kairos_rdma::{Polling, fork};

use crate::survey::{Named, Survey};

/// Plain data, which a child can trust whatever its parent's threads were doing at the fork.
pub(crate) struct Origin {
    /// Without an identity: each process draws its own. It never changes, and its lease policy is
    /// called only under the engine's lock, so a panic cannot leave it half updated.
    pub config: AssertUnwindSafe<Config>,
    pub polling: Polling,
    /// The most engines, if the application has said.
    pub engines_max: Option<usize>,
    pub clock: kairos_ptp::Config,
    /// Whether nodes whose clocks count in another timescale are to refuse it.
    pub tells_timescale: bool,
    pub contact: Contact,
    pub named: Named,
    /// Locked only while forks are postponed.
    survey: Mutex<Survey>,
}

impl Origin {
    pub fn new(
        config: Config,
        polling: Polling,
        engines_max: Option<usize>,
        clock: kairos_ptp::Config,
        contact: Contact,
        named: Named,
        survey: Survey,
    ) -> Self {
        Self {
            config: AssertUnwindSafe(config),
            polling,
            engines_max,
            clock,
            tells_timescale: true,
            contact,
            named,
            survey: Mutex::new(survey),
        }
    }

    /// The incarnation that the client follows now, which a child then follows too.
    pub fn survey(&self) -> Survey {
        self.with_survey(|survey| survey.clone())
    }

    pub fn follow(&self, successor: Survey) {
        self.with_survey(|survey| *survey = successor);
    }

    fn with_survey<T>(&self, work: impl FnOnce(&mut Survey) -> T) -> T {
        let _postponement = fork::postpone();
        let mut survey = self.survey.lock().unwrap_or_else(PoisonError::into_inner);
        work(&mut survey)
    }
}
