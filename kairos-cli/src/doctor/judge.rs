//! From facts to checks, with no I/O. A fault fails if the settings need what it breaks, and is
//! a warning if Kairos would only be slower, or was not asked for that.

use kairos_ptp::Source;

use super::check::{Check, Finding, Needs, fault, ok, skip};
use super::probe::{HUGE_PAGE_SETTING, Host};
use super::rdma;
use crate::clock::describe_error;

const ASK_PTP4L: &str = "see ptp4l's view with `sudo pmc -u -b 0 'GET PORT_DATA_SET'`";

pub fn judge(needs: &Needs, host: &Host) -> Vec<Check> {
    let findings = [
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
    let findings = rdma::judge(needs, host).into_iter().chain(findings);
    findings.map(check).collect()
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
             `sudo /usr/share/kairos/scripts/host/clock-sync.sh start -i IFACE --grandmaster`",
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
