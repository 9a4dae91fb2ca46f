//! The checks of the verbs fabric, from the device to the memory that it pins.

use kairos_cluster::FabricChoice;
use kairos_cluster::units::approximate_size;
use kairos_rdma::{DeviceInfo, LinkLayer, PortState, Route};

use super::check::{Finding, Needs, fault, ok, skip};
use super::probe::Host;
use super::trial::Trial;

/// Each needs those before it, so a fault may end the list early.
const PATH_CHECKS: [&str; 7] = [
    "device",
    "port",
    "gid",
    "route",
    "queue pair",
    "mtu",
    "lossless",
];
/// The least MTU at which a record with a 1 KiB value is one packet.
const MTU_ADVISED: u32 = 2048;
/// An allowance for the rings and buffers of a node's links, which are pinned like its store.
const LINK_MEMORY_BYTES: u64 = 64 << 20;

fn label(port: &DeviceInfo) -> String {
    format!("{}:{}", port.name, port.port)
}

fn netdev(port: &DeviceInfo) -> &str {
    let mut names = port.gids.iter().filter_map(|gid| gid.netdev.as_deref());
    names.next().unwrap_or("IFACE")
}

/// The fabric's errors give their remedy after the cause.
fn explained(needed: bool, why: &str) -> Finding {
    let look = "look for the driver's complaint in `sudo dmesg`, and try `ibv_rc_pingpong`";
    let (cause, remedy) = why.split_once("; ").unwrap_or((why, look));
    fault(needed, cause, remedy)
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

pub fn judge(needs: &Needs, host: &Host) -> Vec<(&'static str, Finding)> {
    let named = needs.fabric == FabricChoice::Verbs || needs.device.is_some();
    let all = host.ports.as_deref().unwrap_or_default();
    let is_wanted = |port: &&DeviceInfo| {
        (needs.device.as_ref()).is_none_or(|name| *name == port.name || *name == label(port))
    };
    let ports: Vec<_> = all.iter().filter(is_wanted).collect();
    // Between hosts, `auto` would fall back to TCP although the hardware is there.
    let has_hardware = ports.iter().any(|port| port.unsupported().is_none());
    let needed = named || (needs.many_hosts && has_hardware);
    let mut findings = Vec::new();
    let (skipped, memlock) = if needs.may_use_verbs() {
        let skipped = path(needed, needs, host, &ports, &mut findings);
        (skipped.err(), memlock(needed, needs, host))
    } else {
        let why = "the fabric is not verbs";
        (Some(why), skip(why))
    };
    findings.resize(PATH_CHECKS.len(), skip(skipped.unwrap_or_default()));
    let findings = PATH_CHECKS.into_iter().zip(findings);
    findings.chain([("memlock", memlock)]).collect()
}

/// Adds the findings of [`PATH_CHECKS`], and fails with the reason to skip the rest.
fn path(
    needed: bool,
    needs: &Needs,
    host: &Host,
    ports: &[&DeviceInfo],
    findings: &mut Vec<Finding>,
) -> Result<(), &'static str> {
    let Some(first) = ports.iter().min_by_key(|port| port.unsupported().is_some()) else {
        findings.push(no_device(needed, needs, host));
        return Err("no device");
    };
    if let Some(why) = DeviceInfo::none_supported(ports.iter().copied()) {
        findings.push(explained(needed, &why));
        return Err("no usable device");
    }
    let kind = |port: &&DeviceInfo| format!("{} ({})", label(port), port.link_layer);
    findings.push(ok(list(ports.iter().map(kind))));

    let mut active = ports.to_vec();
    active.retain(|port| port.state == PortState::Active);
    let state = |port: &&DeviceInfo| format!("{} is {}", label(port), port.state);
    let states = list(ports.iter().map(state));
    if active.is_empty() {
        findings.push(fault(needed, states, port_remedy(first)));
        return Err("no active port");
    }
    findings.push(ok(states));

    if let Some(why) = &host.gid_error {
        findings.push(no_gid(needed, why, active[0]));
        return Err("no GID");
    }
    findings.push(gids(&active));

    let trial = host.trial.as_ref().map_err(|why| {
        findings.push(explained(needed, why));
        "no route"
    })?;
    findings.extend([
        route(needs, &trial.route, &active),
        queue_pair(needed, trial),
        mtu(&trial.route),
        lossless(trial),
    ]);
    Ok(())
}

fn no_device(needed: bool, needs: &Needs, host: &Host) -> Finding {
    let add = "load the NIC's driver and run `sudo apt-get install ibverbs-providers`, or \
               emulate a device with `/usr/share/kairos/scripts/softroce.sh`";
    match (&host.ports, &needs.device) {
        (Err(why), _) => fault(needed, why.split(';').next().unwrap_or(why), add),
        (Ok(ports), Some(name)) if !ports.is_empty() => fault(
            needed,
            format!("there is no RDMA device {name}"),
            format!(
                "set `device` in the cluster file to one of {}",
                list(ports.iter().map(label))
            ),
        ),
        (Ok(_), _) => fault(needed, "there is no RDMA device", add),
    }
}

fn port_remedy(port: &DeviceInfo) -> String {
    match (port.link_layer, port.state) {
        (LinkLayer::Ethernet, _) => format!(
            "check the cable, and run `sudo ip link set {} up`",
            netdev(port)
        ),
        (_, PortState::Initializing) => {
            "start a subnet manager on one host: `sudo systemctl start opensm`".into()
        }
        _ => format!("check the cable, and then `ibv_devinfo -d {}`", port.name),
    }
}

fn gids(active: &[&DeviceInfo]) -> Finding {
    let gids = active.iter().flat_map(|port| &port.gids);
    ok(list(gids.map(|gid| {
        let address = gid.address.to_canonical();
        format!("{} is {address} ({})", gid.index, gid.kind)
    })))
}

fn no_gid(needed: bool, why: &str, port: &DeviceInfo) -> Finding {
    let remedy = format!(
        "run `sudo ip addr add ADDRESS/PREFIX dev {}`, or set `gid_index` from `ibv_devinfo -v`",
        netdev(port)
    );
    fault(needed, why.split(';').next().unwrap_or(why), remedy)
}

/// A route that is only a guess may well work, so it is never a failure.
fn route(needs: &Needs, route: &Route, active: &[&DeviceInfo]) -> Finding {
    let Some(local) = needs.address else {
        return ok(format!(
            "{route}; with --cluster and --name, a node's own is checked"
        ));
    };
    let detail = format!("links at {local} take {route}");
    if needs.device.is_some() || local.to_canonical().is_loopback() {
        return ok(detail);
    }
    let rails = active
        .iter()
        .filter(|it| it.link_layer == LinkLayer::InfiniBand);
    match route.link_layer {
        LinkLayer::Ethernet if !route.serves(local) => fault(
            false,
            detail + ", which does not have that address",
            "give the nodes the addresses of their RDMA interfaces, or set `device`",
        ),
        LinkLayer::InfiniBand if rails.clone().count() > 1 => fault(
            false,
            detail + ", only because it is the first InfiniBand port",
            format!("set `device` to one of {}", list(rails.map(|it| label(it)))),
        ),
        _ => ok(detail),
    }
}

fn queue_pair(needed: bool, trial: &Trial) -> Finding {
    match &trial.loopback {
        Ok(()) => ok("two on this host connected, and passed small and full-size packets"),
        Err(_) if (trial.route.partition).is_some_and(|it| !it.is_full_member()) => {
            skip("a limited member of a partition cannot reach itself, only full members")
        }
        Err(why) => explained(needed, why),
    }
}

fn mtu(route: &Route) -> Finding {
    let detail = format!("{} bytes on {}:{}", route.mtu, route.device, route.port);
    let remedy = match route.link_layer {
        _ if route.mtu >= MTU_ADVISED => return ok(detail),
        LinkLayer::Ethernet => format!(
            "if the switches pass jumbo frames, run `sudo ip link set {} mtu 4200` on every host",
            route.netdev.as_deref().unwrap_or("IFACE")
        ),
        LinkLayer::InfiniBand => "set `mtu=5` in the subnet manager's partitions.conf".into(),
    };
    fault(false, detail + ", so a 1 KiB value is split", remedy)
}

/// Only this host's side can be seen. The switches must agree.
fn lossless(Trial { route, pfc, .. }: &Trial) -> Finding {
    if route.link_layer == LinkLayer::InfiniBand {
        return ok("InfiniBand has flow control on every link");
    }
    let (class, level) = (route.traffic_class, route.service_level);
    let marks = format!("RoCE in traffic class {class} and service level {level}");
    let lossy = |why: String, remedy: String| {
        let cost = "a NIC may take 0.5 s to resend a lost packet";
        fault(false, format!("{marks} {why}; {cost}"), remedy)
    };
    let set = "set `traffic_class` and `service_level` in the cluster file to";
    let Some(pfc) = pfc else {
        return match (class, level) {
            (0, 0) => lossy(
                "is lossy on most networks".into(),
                format!("{set} the network's lossless priority, often 104 and 3"),
            ),
            _ => skip(&format!(
                "{marks}; the driver does not say if that is lossless"
            )),
        };
    };
    let (priority, interface) = (pfc.priority(class, level), &pfc.interface);
    let lossless = Vec::from_iter((0..8).filter(|it| pfc.lossless >> it & 1 == 1));
    if lossless.contains(&priority) {
        return ok(format!(
            "{marks} has priority {priority}, with PFC on {interface}"
        ));
    }
    lossy(
        format!("has priority {priority}, without PFC on {interface}"),
        match lossless.is_empty() {
            true => format!(
                "turn PFC on at the switches, and run \
                 `sudo dcb pfc set dev {interface} prio-pfc {priority}:on`"
            ),
            false => format!("{set} a priority that has PFC: {lossless:?}"),
        },
    )
}

fn memlock(needed: bool, needs: &Needs, host: &Host) -> Finding {
    let pinned_bytes = needs.memory_bytes.saturating_add(LINK_MEMORY_BYTES);
    match host.memlock_bytes {
        None => ok("no limit"),
        Some(limit) if limit >= pinned_bytes => ok(approximate_size(limit)),
        Some(limit) => fault(
            needed,
            format!(
                "the limit is {}, and a node on verbs pins about {}",
                approximate_size(limit),
                approximate_size(pinned_bytes)
            ),
            "run `sudo prlimit --memlock=unlimited --pid $$` in this shell, or put \
             `* - memlock unlimited` in /etc/security/limits.conf",
        ),
    }
}
