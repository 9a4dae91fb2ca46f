//! A client's settings, and connecting.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use kairos_cluster::{FabricChoice, PollingChoice, Target};
use kairos_core::client::Config;
use kairos_host::Contact;
use kairos_rdma::{Options, Secret};

use crate::lease::LeasePolicy;
use crate::origin::Origin;
use crate::pool::Connector;
use crate::survey::Named;
use crate::{Client, Error, Result, dialer};

/// Far beyond any use, and far below an overflow.
const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 86_400);

/// More than any host has cores.
const LINK_SETS_MAX: usize = 4_096;

/// A way of moving bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fabric {
    /// RDMA verbs.
    Verbs,
    /// Shared memory, on one host.
    Shm,
    /// TCP.
    Tcp,
}

impl Fabric {
    pub(crate) fn of(fabric: kairos_rdma::Fabric) -> Self {
        match fabric {
            kairos_rdma::Fabric::Verbs => Self::Verbs,
            kairos_rdma::Fabric::Shm => Self::Shm,
            kairos_rdma::Fabric::Tcp => Self::Tcp,
        }
    }

    fn inner(self) -> kairos_rdma::Fabric {
        match self {
            Self::Verbs => kairos_rdma::Fabric::Verbs,
            Self::Shm => kairos_rdma::Fabric::Shm,
            Self::Tcp => kairos_rdma::Fabric::Tcp,
        }
    }
}

impl fmt::Display for Fabric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner().fmt(f)
    }
}

/// What a thread or task does while it waits for a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Polling {
    /// It polls while traffic is recent, and then sleeps.
    Adaptive,
    /// It never sleeps.
    Busy,
}

/// Settings for a [`Client`], from [`Client::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    config: Config,
    fabric: Option<kairos_rdma::Fabric>,
    polling: Option<PollingChoice>,
    engines_max: Option<usize>,
    device: Option<String>,
    clock: Option<String>,
    tells_timescale: bool,
    secret: Option<Secret>,
}

impl Builder {
    pub(crate) fn new() -> Self {
        Self {
            config: Config::new(0),
            fabric: None,
            polling: None,
            engines_max: None,
            device: None,
            clock: None,
            tells_timescale: true,
            secret: None,
        }
    }

    /// How long a read or a commit may take, and how long conflicts are retried. Five seconds by
    /// default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.config.timeout_ns = timeout.min(TIMEOUT_MAX).as_nanos() as u64;
        self
    }

    /// The bound on the cache, over all threads: 32 MiB by default. Zero turns it off.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.config.cache_bytes = bytes;
        self
    }

    /// The most sets of links that threads which share the client may get. By default there can be
    /// one for each core, within 256 descriptors in all. With 1 or less, threads take turns.
    pub fn link_sets(mut self, most: usize) -> Self {
        self.engines_max = Some(most.min(LINK_SETS_MAX));
        self
    }

    /// Replaces the default choice of leases, which is [`CostAware`](crate::lease::CostAware).
    pub fn lease_policy(mut self, policy: Arc<dyn LeasePolicy>) -> Self {
        self.config.policy = Some(policy);
        self
    }

    /// Uses this fabric or fails, whatever the cluster file says.
    pub fn fabric(mut self, fabric: Fabric) -> Self {
        self.fabric = Some(fabric.inner());
        self
    }

    /// Uses the fabric that `choice` names, if any. It is for Kairos's own commands, and not promised.
    #[doc(hidden)]
    pub fn fabric_choice(mut self, choice: FabricChoice) -> Self {
        self.fabric = kairos_host::named_fabric(choice).or(self.fabric);
        self
    }

    /// Waits for replies in this way, whatever the cluster file says.
    pub fn polling(self, polling: Polling) -> Self {
        self.polling_choice(match polling {
            Polling::Adaptive => PollingChoice::Adaptive,
            Polling::Busy => PollingChoice::Busy,
        })
    }

    /// Uses the mode that `choice` names. It is for Kairos's own commands, and not promised.
    #[doc(hidden)]
    pub fn polling_choice(mut self, choice: PollingChoice) -> Self {
        self.polling = Some(choice);
        self
    }

    /// Uses this RDMA device, given as `NAME` or `NAME:PORT`.
    pub fn device(mut self, device: impl Into<String>) -> Self {
        self.device = Some(device.into());
        self
    }

    /// Uses this clock: `system`, a PTP device such as `/dev/ptp0`, or an interface that has one.
    pub fn clock(mut self, source: impl Into<String>) -> Self {
        self.clock = Some(source.into());
        self
    }

    /// Connects even if the cluster counts in TAI and this clock in UTC, and then borrows the
    /// cluster's time. It is for Kairos's own commands, and not promised.
    #[doc(hidden)]
    pub fn any_timescale(mut self) -> Self {
        self.tells_timescale = false;
        self
    }

    /// The clients' secret. By default it is read from the file that the cluster file names, or
    /// when connecting by address, from the file that `$KAIROS_SECRET_FILE` names.
    pub fn secret(mut self, secret: impl Into<Vec<u8>>) -> Self {
        self.secret = Some(Secret::new(secret.into()));
        self
    }

    /// Connects to a cluster, given its file, the folder of that file, or any node's `host:port`.
    ///
    /// An address is kept for the node that answers there, so it may be a tunnel. Only the addresses
    /// that are given here decide which cluster is meant, now or after a new bootstrap.
    pub fn connect(self, cluster: impl AsRef<Path>) -> Result<Client> {
        let path = cluster.as_ref();
        let target = path
            .to_str()
            .map_or_else(|| Target::File(path.into()), Target::parse);
        let tells_timescale = self.tells_timescale;
        let mut origin = self.open(target).map_err(Error::of_setup)?;
        origin.tells_timescale = tells_timescale;
        let connector = Connector::new(origin);
        dialer::await_links(connector.pool()?.first().shared()?)?;
        Ok(Client::new(connector))
    }

    fn open(self, target: Target) -> kairos_host::Result<Origin> {
        let named = Named::load(target)?;
        let mut contact = Contact::client(named.file(), self.secret)?;
        let (address, member) = named.find_member(&contact)?;
        let settings = named.file().cloned().map_or_else(|| member.cluster(), Ok)?;
        let options = kairos_host::fabric_options(&settings, None);
        contact.options = Options {
            fabric: self.fabric.or(options.fabric),
            device: self.device.or(options.device),
            gid_index: options.gid_index,
            pkey: options.pkey,
            traffic_class: options.traffic_class,
            service_level: options.service_level,
            ..contact.options
        };
        kairos_rdma::check(&contact.options)?;
        let survey = named.survey(&address, &member)?;
        let mut clock = kairos_host::clock_config(&settings, self.clock.as_deref())?;
        if survey.is_forwarded() {
            // Loopback addresses no longer show that the nodes read this host's clock.
            clock.stated_error = settings.clock.error;
        }
        let polling = kairos_host::polling(self.polling.unwrap_or(settings.polling));
        Ok(Origin::new(
            self.config,
            polling,
            self.engines_max,
            clock,
            contact,
            named,
            survey,
        ))
    }
}
