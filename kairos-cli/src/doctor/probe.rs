//! Facts about this host. Probing changes nothing, and passes no verdict.

use std::fs;
use std::path::{Path, PathBuf};

use kairos_ptp::{Config, PortState};
use kairos_rdma::{DeviceInfo, Options};

use super::trial::Trial;
use crate::clock;

pub const HUGE_PAGE_SETTING: &str = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";
const CAP_IPC_LOCK: u32 = 14;

pub struct Host {
    pub ports: Result<Vec<DeviceInfo>, String>,
    /// Why the verbs fabric finds no port and GID to use.
    pub gid_error: Option<String>,
    pub trial: Result<Trial, String>,
    /// `None` if no limit applies.
    pub memlock_bytes: Option<u64>,
    /// The policy for shared memory, if the kernel has transparent huge pages.
    pub huge_pages: Option<String>,
    pub cores: usize,
    /// The tightest of the quotas on this process's cgroup and those above it.
    pub quota: Option<Quota>,
    /// The interfaces that have a PHC.
    pub phc_interfaces: Vec<String>,
    pub clock: Result<Clock, kairos_ptp::Error>,
    pub ptp4l: Result<Ptp4l, kairos_ptp::Error>,
}

#[derive(Debug, PartialEq)]
pub struct Quota {
    pub cores: f64,
    pub file: PathBuf,
    /// What to write there to lift it.
    pub unlimited: &'static str,
}

pub struct Clock {
    pub device: Option<PathBuf>,
    pub error_ns: Option<u64>,
    pub trusted: bool,
    pub reason: String,
}

pub struct Ptp4l {
    pub locked: bool,
    pub description: String,
}

pub fn probe(options: &Options, config: &Config, trial: Result<Trial, String>) -> Host {
    let unpartitioned = Options {
        pkey: None,
        ..options.clone()
    };
    let status = read("/proc/self/status");
    let interfaces = fs::read_dir("/sys/class/net").into_iter().flatten();
    Host {
        ports: kairos_rdma::devices().map_err(|error| error.to_string()),
        gid_error: (kairos_rdma::route(&unpartitioned, None).err()).map(|error| error.to_string()),
        trial,
        memlock_bytes: memlock_bytes(&read("/proc/self/limits"), &status),
        huge_pages: (read(HUGE_PAGE_SETTING).split(['[', ']']).nth(1)).map(str::to_owned),
        cores: cores(&status),
        quota: quota(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup")),
        phc_interfaces: interfaces
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
            .filter(|name| kairos_ptp::interface_phc(name).is_ok())
            .collect(),
        clock: clock::settle(config).map(|clock| {
            let status = clock.status();
            Clock {
                device: status.device,
                error_ns: status.error_ns,
                trusted: status.trusted,
                reason: status.reason,
            }
        }),
        ptp4l: kairos_ptp::query_ptp4l(config).map(|status| Ptp4l {
            locked: status.is_grandmaster || status.port_state == PortState::Slave,
            description: clock::describe_ptp4l(&status),
        }),
    }
}

/// A file that cannot be read says nothing.
fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The first word after `label`, on the line that starts with it.
fn field<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()
}

pub(super) fn memlock_bytes(limits: &str, status: &str) -> Option<u64> {
    let capabilities = field(status, "CapEff:").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let exempt = capabilities.is_some_and(|bits| bits >> CAP_IPC_LOCK & 1 == 1);
    let soft = field(limits, "Max locked memory")?.parse().ok();
    soft.filter(|_| !exempt)
}

pub(super) fn cores(status: &str) -> usize {
    let mask = field(status, "Cpus_allowed:").unwrap_or("1");
    let digits = mask.chars().filter_map(|digit| digit.to_digit(16));
    digits.map(|digit| digit.count_ones() as usize).sum()
}

/// `membership` is the text of `/proc/self/cgroup`. Both versions of cgroups count.
pub(super) fn quota(mount: &Path, membership: &str) -> Option<Quota> {
    let mut quotas = Vec::new();
    for line in membership.lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else {
            continue;
        };
        let (root, name, unlimited) = match controllers {
            "" => (mount.to_owned(), "cpu.max", "max"),
            _ if controllers.split(',').any(|one| one == "cpu") => {
                (mount.join(controllers), "cpu.cfs_quota_us", "-1")
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let file = root.join(group).join(name);
            // Version 1 keeps the period in a file of its own.
            let text = read(&file) + " " + &read(file.with_file_name("cpu.cfs_period_us"));
            let mut numbers = text.split_whitespace().map(str::parse::<u64>);
            if let (Some(Ok(quota_us)), Some(Ok(period_us))) = (numbers.next(), numbers.next()) {
                quotas.push(Quota {
                    cores: quota_us as f64 / period_us as f64,
                    file,
                    unlimited,
                });
            }
        }
    }
    quotas
        .into_iter()
        .min_by(|a, b| a.cores.total_cmp(&b.cores))
}
