//! From facts to checks, with no I/O. A fault fails if the settings need what it breaks, and is
//! a warning if Kairos would only be slower, or was not asked for that.

use kairos_cluster::FabricChoice;
use kairos_cluster::units::approximate_size;
use kairos_ptp::{Config, Source};
use kairos_rdma::{DeviceInfo, LinkLayer, PortState};
use serde::Serialize;

use super::probe::{HUGE_PAGE_SETTING, Host};
use crate::clock::describe_error;

/// The least MTU at which a record with a 1 KiB value is one packet.
const MTU_ADVISED: u32 = 2048;
/// An allowance for the rings and buffers of a node's links, which are pinned like its store.
const LINK_MEMORY_BYTES: u64 = 64 << 20;
const ASK_PTP4L: &str = "see ptp4l's view with `sudo pmc -u -b 0 'GET PORT_DATA_SET'`";

/// What the flags and the cluster file ask of this host.
pub struct Needs {
    pub fabric: FabricChoice,
    pub device: Option<String>,
    pub memory_bytes: u64,
    pub workers: u16,
    pub many_hosts: bool,
    pub clock: Config,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Ok,
    /// Not needed, or out of reach because of an earlier fault.
    Skip,
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub outcome: Outcome,
    pub detail: String,
    pub remedy: Option<String>,
}

/// A check without its name.
type Finding = (Outcome, String, Option<String>);

fn ok(detail: impl Into<String>) -> Finding {
    (Outcome::Ok, detail.into(), None)
}

fn skip(detail: &str) -> Finding {
    (Outcome::Skip, detail.into(), None)
}

fn fault(needed: bool, detail: impl Into<String>, remedy: impl Into<String>) -> Finding {
    let outcome = if needed { Outcome::Fail } else { Outcome::Warn };
    (outcome, detail.into(), Some(remedy.into()))
}

pub fn judge(needs: &Needs, host: &Host) -> Vec<Check> {
    let [device, port, gid, mtu, memlock] = rdma(needs, host);
    let findings = [
        ("device", device),
        ("port", port),
        ("gid", gid),
        ("mtu", mtu),
        ("memlock", memlock),
        ("huge pages", huge_pages(host)),
        ("cpu quota", cpu(needs, host)),
        ("phc", phc(needs, host)),
        ("ptp4l", ptp4l(needs, host)),
        ("clock", clock(needs, host)),
    ];
    let check = |(name, (outcome, detail, remedy))| Check {
        name,
        outcome,
        detail,
        remedy,
    };
    findings.map(check).into()
}

fn label(port: &DeviceInfo) -> String {
    format!("{}:{}", port.name, port.port)
}

fn netdev(port: &DeviceInfo) -> &str {
    let mut names = port.gids.iter().filter_map(|gid| gid.netdev.as_deref());
    names.next().unwrap_or("IFACE")
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn rdma(needs: &Needs, host: &Host) -> [Finding; 5] {
    if matches!(needs.fabric, FabricChoice::Shm | FabricChoice::Tcp) {
        return [(); 5].map(|()| skip("the fabric is not verbs"));
    }
    let named = needs.fabric == FabricChoice::Verbs || needs.device.is_some();
    let all = host.ports.as_deref().unwrap_or_default();
    let is_wanted = |port: &&DeviceInfo| {
        (needs.device.as_ref()).is_none_or(|name| *name == port.name || *name == label(port))
    };
    let ports: Vec<_> = all.iter().filter(is_wanted).collect();
    let Some(first) = ports.first() else {
        let [port, gid, mtu] = [(); 3].map(|()| skip("no device"));
        let memlock = memlock(named, needs, host);
        return [no_device(named, needs, host), port, gid, mtu, memlock];
    };
    // Between hosts, `auto` would fall back to TCP although the hardware is there.
    let needed = named || needs.many_hosts;
    let kind = |port: &&DeviceInfo| format!("{} ({})", label(port), port.link_layer);
    let device = ok(list(ports.iter().map(kind)));
    let memlock = memlock(needed, needs, host);
    let mut active = ports.clone();
    active.retain(|port| port.state == PortState::Active);
    let state = |port: &&DeviceInfo| format!("{} is {}", label(port), port.state);
    let states = list(ports.iter().map(state));
    let Some(narrowest) = active.iter().min_by_key(|port| port.mtu) else {
        let [gid, mtu] = [(); 2].map(|()| skip("no active port"));
        let port = fault(needed, states, port_remedy(first));
        return [device, port, gid, mtu, memlock];
    };
    let gid = gid(needed, host, &active);
    [device, ok(states), gid, mtu(narrowest), memlock]
}

fn no_device(needed: bool, needs: &Needs, host: &Host) -> Finding {
    let add = "load the NIC's driver and run `sudo apt-get install ibverbs-providers`, or \
               emulate a device with `scripts/softroce.sh`";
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

fn gid(needed: bool, host: &Host, active: &[&DeviceInfo]) -> Finding {
    let Some(why) = &host.route_error else {
        let gids = active.iter().flat_map(|port| &port.gids);
        return ok(list(gids.map(|gid| {
            let address = gid.address.to_canonical();
            format!("{} is {address} ({})", gid.index, gid.kind)
        })));
    };
    let remedy = format!(
        "run `sudo ip addr add ADDRESS/PREFIX dev {}`, or set `gid_index` from `ibv_devinfo -v`",
        netdev(active[0])
    );
    fault(needed, why.split(';').next().unwrap_or(why), remedy)
}

fn mtu(port: &DeviceInfo) -> Finding {
    let detail = format!("{} bytes on {}", port.mtu, label(port));
    let remedy = match port.link_layer {
        _ if port.mtu >= MTU_ADVISED => return ok(detail),
        LinkLayer::Ethernet => format!(
            "if the switches pass jumbo frames, run `sudo ip link set {} mtu 4200` on every host",
            netdev(port)
        ),
        LinkLayer::InfiniBand => "set `mtu=5` in the subnet manager's partitions.conf".into(),
    };
    fault(false, detail + ", so a 1 KiB value is split", remedy)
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

fn huge_pages(host: &Host) -> Finding {
    match host.huge_pages.as_deref() {
        None => skip("the kernel has no transparent huge pages"),
        Some(policy @ ("never" | "deny")) => fault(
            false,
            format!("the policy for shared memory is {policy}, which slows a large store"),
            format!("run `echo advise | sudo tee {HUGE_PAGE_SETTING}`"),
        ),
        Some(policy) => ok(format!("the policy for shared memory is {policy}")),
    }
}

fn cpu(needs: &Needs, host: &Host) -> Finding {
    let (cores, workers) = (host.cores, needs.workers);
    match &host.quota {
        Some(quota) if quota.cores < cores as f64 => fault(
            quota.cores < f64::from(workers),
            format!(
                "a quota of {:.2} of the {cores} cores freezes polling threads that use it up",
                quota.cores
            ),
            format!(
                "run `echo {} | sudo tee {}`, or give a container --cpuset-cpus in place of --cpus",
                quota.unlimited,
                quota.file.display()
            ),
        ),
        _ if cores < usize::from(workers) => fault(
            true,
            format!("{workers} workers would take turns on {cores} cores"),
            format!("set `workers = {cores}`, or allow more cores with `taskset -pc LIST $$`"),
        ),
        _ => ok(format!("{cores} cores, and no quota below that")),
    }
}

fn phc(needs: &Needs, host: &Host) -> Finding {
    match host.clock.as_ref().map(|clock| &clock.device) {
        Err(error) => fault(true, error.cause(), error.remedy()),
        Ok(Some(device)) if matches!(needs.clock.source, Source::Interface(_)) => {
            ok(format!("{} has {}", needs.clock.source, device.display()))
        }
        Ok(Some(device)) => ok(format!("{} can be read", device.display())),
        Ok(None) if host.phc_interfaces.is_empty() => {
            skip("the clock is `system`, and no interface has a PHC")
        }
        Ok(None) => skip(&format!(
            "the clock is `system`; there is a PHC on {}",
            host.phc_interfaces.join(", ")
        )),
    }
}

/// Whether anything rests on this host's clock agreeing with another's.
fn needs_bound(needs: &Needs) -> bool {
    needs.many_hosts || needs.clock.source != Source::System
}

fn ptp4l(needs: &Needs, host: &Host) -> Finding {
    match &host.ptp4l {
        _ if needs.clock.stated_error.is_some() => skip("the clock's error is known without it"),
        Err(error) => fault(needs_bound(needs), error.cause(), error.remedy()),
        Ok(ptp4l) if ptp4l.locked => ok(&ptp4l.description),
        Ok(ptp4l) => fault(
            needs_bound(needs),
            &ptp4l.description,
            "let UDP ports 319 and 320 pass, and on one host run \
             `sudo scripts/host/clock-sync.sh start --grandmaster`",
        ),
    }
}

fn clock(needs: &Needs, host: &Host) -> Finding {
    let Ok(clock) = &host.clock else {
        return skip("it cannot be opened");
    };
    let (source, error) = (&needs.clock.source, describe_error(clock.error_ns));
    // A reason that has a remedy gives it after the cause.
    let (cause, remedy) = (clock.reason.split_once("; ")).unwrap_or((&clock.reason, ASK_PTP4L));
    let detail = format!("{source}, {error}: {cause}");
    match clock.error_ns {
        Some(_) => ok(detail),
        None if clock.trusted && !needs_bound(needs) => {
            ok("system, which needs no bound while the cluster is on one host")
        }
        None => fault(true, detail, remedy),
    }
}
