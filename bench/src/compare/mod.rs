//! Kairos beside Valkey or Redis: the same keys, the same transactions and the same two cores,
//! each store at the best settings that a search finds.

mod contest;
mod driver;
mod peer;
mod resp;

use std::path::{Path, PathBuf};
use std::time::Duration;

use kairos_client::Builder;
use kairos_cluster::FabricChoice;
use kairos_node::Recipe;
use serde::Serialize;

use crate::control::progress;
use crate::runner::{Runner, Tally};
use crate::testbed::footprint_bytes;
use crate::workload::{Mix, Workload};
use crate::{Clients, Error, Pace, Result, Setting, Stop, Testbed, host};
use contest::{Contender, Entrant, median};
use driver::{Driver, Tuning};
use peer::Peer;
use resp::Endpoint;

const CONNECTIONS: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];
const DEPTHS: [usize; 4] = [1, 4, 16, 64];
const IN_FLIGHT: [usize; 9] = [1, 2, 4, 8, 16, 32, 64, 128, 256];

/// One comparison.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The `kairos` program.
    pub program: PathBuf,
    /// The keys and the transactions.
    pub workload: Workload,
    /// Kairos's fabric. Against shared memory the peer may use its Unix socket too.
    pub fabric: FabricChoice,
    /// The settings of Kairos's client.
    pub builder: Builder,
    /// How long each side's throughput is measured in a round. Every other time follows from it.
    pub duration: Duration,
    /// Rounds.
    pub rounds: usize,
    /// Decides the transactions.
    pub seed: u64,
}

/// The result. A ratio above one means that Kairos is better.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What Kairos ran on.
    #[serde(flatten)]
    pub setting: Setting,
    /// What both ran.
    pub workload: Workload,
    /// The core of both servers.
    pub server_core: Option<usize>,
    /// The core of both clients.
    pub client_core: Option<usize>,
    /// Kairos's commits a second over the peer's.
    pub throughput_ratio: f64,
    /// The peer's median latency over Kairos's.
    pub latency_ratio: f64,
    /// Kairos's figures.
    pub kairos: Side,
    /// The peer's.
    pub peer: Side,
    /// Our driver beside the peer's own, if that is installed and can spell the keys.
    pub driver_check: Option<DriverCheck>,
}

/// One store's figures: medians over the rounds.
#[derive(Clone, Debug, Serialize)]
pub struct Side {
    /// The store and its version.
    pub name: String,
    /// The settings of the throughput rounds.
    #[serde(flatten)]
    pub best: Choice,
    /// Commits a second.
    pub committed_per_s: f64,
    /// The share of attempts that committed.
    pub commit_rate: f64,
    /// The transport of the latency rounds.
    pub latency_transport: String,
    /// The median latency of one read-only transaction at a time.
    pub p50_us: f64,
    /// Its 99th percentile.
    pub p99_us: f64,
    /// The server's resident memory for each byte stored.
    pub memory_per_byte: Option<f64>,
    /// Each round.
    pub rounds: Vec<Round>,
    /// Every setting that was tried, with its commits a second.
    pub search: Vec<(Choice, f64)>,
}

/// A way to drive a store.
#[derive(Clone, Debug, Serialize)]
pub struct Choice {
    /// `shm`, `unix` or `tcp`.
    pub transport: String,
    /// Connections.
    pub connections: usize,
    /// The most transactions in flight on each.
    pub in_flight: usize,
}

/// One side's figures in one round.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Round {
    /// Commits a second.
    pub committed_per_s: f64,
    /// The share of attempts that committed.
    pub commit_rate: f64,
    /// The median latency of one read-only transaction at a time.
    pub p50_us: f64,
    /// Its 99th percentile.
    pub p99_us: f64,
}

/// MGETs of uniformly drawn keys, at the peer's best settings.
#[derive(Clone, Debug, Serialize)]
pub struct DriverCheck {
    /// The peer's own benchmark.
    pub tool: PathBuf,
    /// What it got in a second.
    pub tool_per_s: f64,
    /// What our driver got.
    pub driver_per_s: f64,
    /// Ours over the tool's.
    pub ratio: f64,
}

impl Contender for Runner {
    fn run(&mut self, choice: &Choice, mix: Mix, duration: Duration) -> Result<Tally> {
        self.set_mix(mix);
        self.run(Pace {
            duration,
            in_flight: choice.in_flight,
            rate: None,
        })
    }
}

impl Contender for (&Peer, Driver) {
    fn run(&mut self, choice: &Choice, mix: Mix, duration: Duration) -> Result<Tally> {
        self.1.generator.set_mix(mix);
        self.1.run(&tuning(self.0, choice), duration)
    }
}

fn tuning(peer: &Peer, choice: &Choice) -> Tuning {
    let unix = choice.transport == peer.unix.name();
    Tuning {
        endpoint: Endpoint::clone(if unix { &peer.unix } else { &peer.tcp }),
        connections: choice.connections,
        depth: choice.in_flight,
    }
}

fn choices(transports: &[&str], connections: &[usize], depths: &[usize]) -> Vec<Choice> {
    let mut choices = Vec::new();
    for &transport in transports {
        for &connections in connections {
            choices.extend(depths.iter().map(|&in_flight| Choice {
                transport: transport.into(),
                connections,
                in_flight,
            }));
        }
    }
    choices
}

fn check_driver(
    peer: &Peer,
    tool: &Path,
    best: &Choice,
    plan: &Plan,
    stop: &Stop,
) -> Result<DriverCheck> {
    const PAIRS: usize = 3;
    let uniform = Workload {
        mix: Mix::read_only(1.0),
        read_zipf: 0.0,
        ..plan.workload.clone()
    };
    let (mut driver, tuning) = (
        Driver::new(&uniform, plan.seed, peer.shares_core, stop)?,
        tuning(peer, best),
    );
    let (mut pairs, bar) = (Vec::new(), progress("checking the driver", PAIRS as u64));
    for _ in bar.wrap_iter(0..PAIRS) {
        let ours = driver.run(&tuning, plan.duration / 2)?;
        let theirs = peer.run_tool(tool, &uniform, &tuning, ours.committed(), stop)?;
        pairs.push((ours.committed_per_s(), theirs));
    }
    let driver_per_s = median(pairs.iter().map(|pair| pair.0));
    let tool_per_s = median(pairs.iter().map(|pair| pair.1));
    Ok(DriverCheck {
        tool: tool.into(),
        tool_per_s,
        driver_per_s,
        ratio: driver_per_s / tool_per_s,
    })
}

/// Starts and loads both stores, finds the best settings of each, and measures them in turn.
pub fn run(plan: &Plan, stop: &Stop) -> Result<Report> {
    let (workload, fabric) = (&plan.workload, plan.fabric);
    workload.check()?;
    let refusal = |fault: &str| Error::Settings(fault.into());
    if !matches!(fabric, FabricChoice::Shm | FabricChoice::Tcp) {
        return Err(refusal("the comparison runs on --fabric shm or tcp"));
    }
    if plan.rounds == 0 || workload.mix.insert > 0.0 {
        return Err(refusal(
            "a comparison needs a round, and a workload without inserts, \
                            which would give the faster store more keys",
        ));
    }
    let server = peer::find("server").ok_or_else(|| {
        refusal(
            "neither valkey-server nor redis-server is on the PATH; install one, as with \
                 `sudo apt-get install valkey-server` (in Debian 12, from bookworm-backports) or \
                 `sudo apt-get install redis-server`",
        )
    })?;
    // The peer's allocator rounds a record up further than Kairos's store does.
    host::check_room((footprint_bytes(workload) / 2).saturating_mul(5))?;
    let cores = host::cores();
    let (client_core, server_core) = (cores.first().copied(), cores.last().copied());
    let recipe = Recipe {
        nodes: Some(1),
        shards: Some(1),
        validators: Some(1),
        fabric: Some(fabric),
        ..Recipe::default()
    };
    // Every thread of either server inherits the one core.
    let (testbed, peer) = host::on_core(server_core, || {
        let testbed = Testbed::start(&plan.program, &recipe, workload, stop)?;
        Result::<_>::Ok((testbed, Peer::start(&server, cores.len() == 1, stop)?))
    })?;
    host::on_core(client_core, || {
        let clients = Clients {
            count: 1,
            builder: plan.builder.clone(),
            staleness: None,
            seed: plan.seed,
        };
        let mut driven = (
            &peer,
            Driver::new(workload, plan.seed, peer.shares_core, stop)?,
        );
        testbed.load(workload)?;
        driven.1.load(&peer.unix)?;
        let mut runner = Runner::connect(&testbed, workload, &clients)?;
        let client = runner.first_client().clone();
        let transports = [peer.tcp.name(), peer.unix.name()];
        let transports = &transports[..=usize::from(fabric == FabricChoice::Shm)];
        let ours = choices(&[&fabric.to_string()], &[1], &IN_FLIGHT);
        let mut entrants = [
            Entrant::tune(&mut runner, ours, plan)?,
            Entrant::tune(
                &mut driven,
                choices(transports, &CONNECTIONS, &DEPTHS),
                plan,
            )?,
        ];
        let tool = peer::find("benchmark").filter(|_| Peer::tool_fits(workload));
        let check = |tool: PathBuf| check_driver(&peer, &tool, &entrants[1].best, plan, stop);
        let driver_check = tool.map(check).transpose()?;
        let turns = 2 * plan.rounds;
        for turn in progress("measuring", turns as u64).wrap_iter(0..turns) {
            // Each goes first in every other round.
            entrants[turn.div_ceil(2) % 2].play_round()?;
            if !client.info().strict {
                return Err(Error::Failed(
                    "Kairos lost strictness; see `kairos clock`".into(),
                ));
            }
        }
        let stored_bytes = workload.keys as f64 * workload.record_bytes() as f64;
        let peer_memory = host::resident_bytes(peer.pid()).map(|bytes| bytes as f64 / stored_bytes);
        let ([kairos, other], version) = (entrants, env!("CARGO_PKG_VERSION"));
        let kairos = kairos.into_side(
            format!("kairos {version}"),
            testbed.memory_per_byte(workload, 0),
        );
        let peer = other.into_side(peer.name.clone(), peer_memory);
        Ok(Report {
            setting: testbed.setting(&client),
            workload: workload.clone(),
            server_core,
            client_core,
            throughput_ratio: kairos.committed_per_s / peer.committed_per_s,
            latency_ratio: peer.p50_us / kairos.p50_us,
            kairos,
            peer,
            driver_check,
        })
    })
}
