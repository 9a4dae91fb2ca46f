//! Breaks things at random, and mends each after a while.

use kairos_core::types::{MILLISECOND, SECOND};
use rand::Rng;

use super::promises;
use super::report::Report;
use super::shape::{STRAY, Shape, pick, span};
use super::workload::Workload;
use crate::world::{Backup, Clock, Epochs, Health, Host, ORIGIN, Weather, World};

/// Too little for a client to notice by the cluster's time.
const STRAY_SKEW_NS: i64 = 30 * MILLISECOND as i64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Weather,
    Partition,
    Pause,
    Crash,
    Blackout,
    Reconnect,
    ClientDeath,
    Registry,
    Clock,
    Stall,
    Disk,
    RegistryLoss,
    Restore,
    SlowLink,
    Grandmaster,
}

const KINDS: [Kind; 15] = [
    Kind::Weather,
    Kind::Partition,
    Kind::Pause,
    Kind::Crash,
    Kind::Blackout,
    Kind::Reconnect,
    Kind::ClientDeath,
    Kind::Registry,
    Kind::Clock,
    Kind::Stall,
    Kind::Disk,
    Kind::RegistryLoss,
    Kind::Restore,
    Kind::SlowLink,
    Kind::Grandmaster,
];

/// How to end a fault.
#[derive(Debug)]
enum Remedy {
    Calm,
    Join(Vec<(Host, Host)>),
    Resume(Host),
    Restart(Vec<usize>),
    Reconnect(usize),
    Registry,
    Synchronise(Host),
    MendDisk(usize),
    FreeDisk(usize),
    MendLink(usize),
}

pub(super) struct Faults {
    shape: Shape,
    /// A run has only some kinds, since one kind of fault can hide the effects of another.
    kinds: Vec<Kind>,
    gap_ns: u64,
    next_ns: u64,
    remedies: Vec<(u64, Remedy)>,
    /// An old copy of the registry.
    old_epochs: Epochs,
    /// A copy of the disks, and when it was made.
    backup: Option<(Backup, u64)>,
}

impl Faults {
    pub fn new(shape: Shape, world: &mut World) -> Self {
        let rng = &mut world.rng;
        let share = pick(rng, &[0.3, 0.6]);
        Self {
            shape,
            kinds: KINDS
                .into_iter()
                .filter(|_| rng.random_bool(share))
                .collect(),
            gap_ns: pick(rng, &[100, 300, 800]) * MILLISECOND,
            next_ns: span(rng, 500 * MILLISECOND),
            remedies: Vec::new(),
            old_epochs: Epochs::default(),
            backup: None,
        }
    }

    /// When [`Faults::act`] next has work.
    pub fn due_ns(&self) -> u64 {
        let remedies = self.remedies.iter().map(|&(at_ns, _)| at_ns);
        remedies.fold(self.next_ns, u64::min)
    }

    pub fn act(&mut self, world: &mut World, workload: &mut Workload, report: &mut Report) {
        let now_ns = world.now_ns();
        self.mend(world, workload, now_ns);
        if now_ns < self.next_ns {
            return;
        }
        if !self.kinds.is_empty() {
            let kind = pick(&mut world.rng, &self.kinds);
            if let Some(remedy) = self.inject(world, workload, report, kind) {
                let lasts_ns = pick(&mut world.rng, &[2 * SECOND, 4 * SECOND]);
                let lasts_ns = span(&mut world.rng, lasts_ns);
                world.trace(format_args!("FAULT {kind:?}, until {remedy:?}"));
                self.remedies.push((now_ns + lasts_ns, remedy));
            }
        }
        // Half of the faults strike in the middle of a burst of work.
        self.next_ns = now_ns + world.rng.random_range(1..self.gap_ns);
        if world.rng.random() {
            self.next_ns = self.next_ns.next_multiple_of(self.shape.burst_ns)
                + span(&mut world.rng, 64 * self.shape.calm.latency_ns);
        }
    }

    /// Ends the faults that were to last until `until_ns` at most.
    pub fn mend(&mut self, world: &mut World, workload: &mut Workload, until_ns: u64) {
        for (_, remedy) in self.remedies.extract_if(.., |due| due.0 <= until_ns) {
            world.trace(format_args!("REMEDY {remedy:?}"));
            match remedy {
                Remedy::Calm => world.network.weather = self.shape.calm,
                Remedy::Join(cuts) => world.network.cuts.retain(|cut| !cuts.contains(cut)),
                Remedy::Resume(host) => world.resume(host),
                Remedy::Restart(nodes) => nodes.into_iter().for_each(|node| world.restart(node)),
                Remedy::Reconnect(node) if world.is_up(node) => world.open_links(node),
                Remedy::Reconnect(_) => {}
                Remedy::Registry => world.registry.health = Health::Up,
                Remedy::MendDisk(node) => {
                    let hardware = world.hardware(node);
                    (hardware.sync_ns, hardware.disk_bytes_per_s) = (None, None);
                }
                Remedy::MendLink(node) => world.hardware(node).link_bytes_per_s = None,
                Remedy::FreeDisk(node) => world.free_disk(node),
                Remedy::Synchronise(host) => {
                    let sound = self.shape.sound_clock(&mut world.rng);
                    set_clock(world, workload, host, sound);
                }
            }
        }
    }

    fn inject(
        &mut self,
        world: &mut World,
        workload: &mut Workload,
        report: &mut Report,
        kind: Kind,
    ) -> Option<Remedy> {
        let (nodes, durable) = (
            self.shape.setup.nodes.len(),
            self.shape.setup.server.durable,
        );
        let clients = workload.live_clients();
        let node = world.rng.random_range(0..nodes);
        let client = pick(&mut world.rng, &clients);
        let host = pick(
            &mut world.rng,
            &[Host::Node(node), Host::Node(node), Host::Client(client)],
        );
        let (name, remedy) = match kind {
            Kind::Weather => {
                let rng = &mut world.rng;
                world.network.weather = Weather {
                    loss: pick(rng, &[0.0, 0.01, 0.1, 0.3]),
                    duplication: pick(rng, &[0.0, 0.05, 0.3]),
                    straggling: pick(rng, &[0.0, 0.05, 0.3]),
                    straggle_ns: pick(rng, &[1, 30, 500, 4_000]) * MILLISECOND,
                    bytes_per_s: pick(rng, &[None, None, Some(20_000), Some(1_000_000)]),
                    ..self.shape.calm
                };
                ("storms", Some(Remedy::Calm))
            }
            Kind::Partition => {
                let hosts = (0..nodes).map(Host::Node);
                let hosts = hosts.chain(clients.into_iter().map(Host::Client));
                let cuts = partition(world, host, hosts.collect());
                world.network.cuts.extend(&cuts);
                ("partitions", Some(Remedy::Join(cuts)))
            }
            Kind::SlowLink => {
                let bytes_per_s = pick(&mut world.rng, &[5_000, 50_000, 1_000_000]);
                world.hardware(node).link_bytes_per_s = Some(bytes_per_s);
                ("links_slow", Some(Remedy::MendLink(node)))
            }
            Kind::Pause => {
                world.pause(host);
                ("pauses", Some(Remedy::Resume(host)))
            }
            Kind::Crash => {
                let spare = can_lose(world, node);
                if !(spare || durable && world.is_up(node)) {
                    return None;
                }
                world.crash(node);
                if world.rng.random() {
                    world.close_links(node);
                }
                if spare && world.rng.random_bool(0.3) {
                    match world.rng.random_bool(0.8) {
                        true => world.damage_disk(node),
                        false => world.erase_disk(node),
                    }
                }
                ("crashes", Some(Remedy::Restart(vec![node])))
            }
            Kind::Stall => {
                world.stall(host);
                ("stalls", Some(Remedy::Resume(host)))
            }
            Kind::Blackout | Kind::Disk | Kind::Restore if !durable => return None,
            Kind::Blackout => ("blackouts", Some(Remedy::Restart(world.crash_all()))),
            Kind::Disk => break_disk(world, node),
            Kind::Restore => {
                let remedy = Some(Remedy::Restart(world.crash_all()));
                (self.back_up_or_restore(world, workload, report), remedy)
            }
            Kind::RegistryLoss => {
                let lost = std::mem::replace(&mut world.registry.epochs, self.old_epochs.clone());
                self.old_epochs = pick(&mut world.rng, &[lost, Epochs::default()]);
                ("registry_losses", None)
            }
            Kind::Reconnect => {
                world.close_links(node);
                ("links_closed", Some(Remedy::Reconnect(node)))
            }
            Kind::ClientDeath => {
                world.trace(format_args!("FAULT client {client} dies"));
                workload.kill_client(world, client, report);
                workload.add_client(world);
                ("client_deaths", None)
            }
            Kind::Registry => {
                world.registry.health = pick(&mut world.rng, &[Health::Mute, Health::Down]);
                ("registry_outages", Some(Remedy::Registry))
            }
            Kind::Clock => {
                let wild = wild_clock(world, host);
                workload.clocks_are_sound = false;
                set_clock(world, workload, host, wild);
                ("clock_faults", Some(Remedy::Synchronise(host)))
            }
            Kind::Grandmaster => {
                let host = if node < nodes / 2 {
                    host
                } else {
                    Host::Client(client)
                };
                let stray = Clock {
                    offset_ns: world.rng.random_range(-STRAY_SKEW_NS..=STRAY_SKEW_NS),
                    reference: STRAY,
                    ..self.shape.sound_clock(&mut world.rng)
                };
                workload.clocks_are_sound = false;
                set_clock(world, workload, host, stray);
                ("stray_grandmasters", Some(Remedy::Synchronise(host)))
            }
        };
        world.count(name);
        remedy
    }

    /// Copies the disks of a cluster that has just stopped, or puts the last copy back.
    fn back_up_or_restore(
        &mut self,
        world: &mut World,
        workload: &mut Workload,
        report: &mut Report,
    ) -> &'static str {
        let Some((backup, copied_ns)) = self.backup.take() else {
            self.backup = Some((world.back_up(), world.now_ns()));
            return "backups";
        };
        // The past that is about to be undone had to be right too.
        (report.violations).extend(promises::check(&workload.all_observations()));
        workload.undo_since(copied_ns);
        if world.rng.random() {
            world.registry.epochs = backup.epochs.clone();
        }
        world.restore(backup);
        "restores"
    }
}

fn break_disk(world: &mut World, node: usize) -> (&'static str, Option<Remedy>) {
    let (name, sync_ms) = match world.rng.random_range(0..6) {
        0 => ("disks_slow", world.rng.random_range(50..400)),
        1..4 => ("disks_hung", world.rng.random_range(1_000..4_000)),
        4 => {
            world.hardware(node).disk_bytes_per_s = Some(pick(&mut world.rng, &[2_000, 20_000]));
            return ("disks_narrow", Some(Remedy::MendDisk(node)));
        }
        _ => {
            world.hardware(node).disk_full = true;
            return ("disks_full", Some(Remedy::FreeDisk(node)));
        }
    };
    world.hardware(node).sync_ns = Some(sync_ms * MILLISECOND);
    (name, Some(Remedy::MendDisk(node)))
}

/// Cuts `host`, and perhaps others with it, off from some or all of the rest, one way or both.
fn partition(world: &mut World, host: Host, hosts: Vec<Host>) -> Vec<(Host, Host)> {
    let rng = &mut world.rng;
    let (company, reach) = (pick(rng, &[0.0, 0.3]), pick(rng, &[0.5, 1.0, 1.0]));
    let (inside, mut outside): (Vec<_>, Vec<_>) =
        (hosts.into_iter()).partition(|&other| other == host || rng.random_bool(company));
    outside.retain(|_| rng.random_bool(reach));
    let (outward, inward) = pick(rng, &[(true, true), (true, false), (false, true)]);
    let mut cuts = Vec::new();
    for &a in &inside {
        for &b in &outside {
            cuts.extend(outward.then_some((a, b)));
            cuts.extend(inward.then_some((b, a)));
        }
    }
    cuts
}

/// Whether every committed entry would still be in some replica, with enough others to tell which.
fn can_lose(world: &World, node: usize) -> bool {
    let layout = world.layout();
    world.is_up(node)
        && layout.shards().all(|shard| {
            let sites = layout.replicas(shard);
            let left = (sites.iter().zip(world.replicas(shard))).filter(|(site, status)| {
                layout.locate(**site).0 != node && status.as_ref().is_some_and(|s| s.caught_up)
            });
            left.count() >= sites.len().div_ceil(2)
        })
}

fn wild_clock(world: &mut World, host: Host) -> Clock {
    let mut clock = *world.clock(host);
    let (now_ns, rng) = (world.now_ns(), &mut world.rng);
    let sign = pick(rng, &[-1, 1]);
    match rng.random_range(0..5) {
        0 => clock.offset_ns = sign * 37 * SECOND as i64,
        1 => clock.offset_ns = -(ORIGIN.0 as i64),
        2 => {
            clock.drift_ppm = pick(rng, &[-1_000_000, sign * 100_000, sign * 500]);
            clock.drift_since_ns = now_ns;
        }
        _ => clock.offset_ns = sign * span(rng, 200 * MILLISECOND) as i64,
    }
    // The worst faults are those that the host does not notice.
    clock.trusted = rng.random_bool(0.7);
    clock
}

fn set_clock(world: &mut World, workload: &mut Workload, host: Host, new: Clock) {
    let clock = world.clock(host);
    let is_noticed = (clock.trusted, clock.reference) != (new.trusted, new.reference);
    *clock = Clock {
        generation: clock.generation + u32::from(is_noticed),
        uptime_ns: clock.uptime_ns,
        ..new
    };
    if let Host::Client(client) = host {
        workload.clock_changes[client] += 1;
    }
}
