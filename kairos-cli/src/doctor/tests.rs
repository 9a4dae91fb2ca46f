use std::fs;

use kairos_cluster::FabricChoice;
use kairos_ptp::{Config, Error, Source};
use kairos_rdma::{DeviceInfo, GidInfo, GidKind, LinkLayer, Partition, PortState, Protocol, Route};

use super::check::Needs;
use super::check::Outcome::{self, Fail, Skip, Warn};
use super::judge::judge;
use super::pfc::Pfc;
use super::probe::{self, Clock, Host, Ptp4l, Quota};
use super::trial::Trial;

/// A node of a cluster on verbs and a PHC, on a host that has it all.
fn healthy() -> (Needs, Host) {
    let needs = Needs {
        fabric: FabricChoice::Verbs,
        device: None,
        address: Some([192, 0, 2, 1].into()),
        memory_bytes: 1 << 30,
        workers: 2,
        many_hosts: true,
        clock: Config {
            source: Source::Interface("eth2".into()),
            ..Config::default()
        },
    };
    let port = DeviceInfo {
        name: "mlx5_0".into(),
        port: 1,
        state: PortState::Active,
        link_layer: LinkLayer::Ethernet,
        mtu: 4096,
        lid: 0,
        needs_grh: false,
        gids: vec![GidInfo {
            index: 3,
            address: "::ffff:192.0.2.1".parse().unwrap(),
            kind: GidKind::RoceV2,
            netdev: Some("eth2".into()),
        }],
    };
    let route = Route {
        device: port.name.clone(),
        port: 1,
        link_layer: port.link_layer,
        mtu: port.mtu,
        lid: 0,
        gid_index: 3,
        gid: port.gids[0].address,
        netdev: Some("eth2".into()),
        needs_grh: false,
        partition: None,
        traffic_class: 104,
        service_level: 0,
    };
    let host = Host {
        ports: Ok(vec![port]),
        gid_error: None,
        trial: Ok(Trial {
            route,
            loopback: Ok(()),
            pfc: Some(Pfc {
                interface: "eth2".into(),
                lossless: 1 << 3,
                dscp_priorities: vec![(26, 3)],
            }),
        }),
        memlock_bytes: Some(2 << 30),
        huge_pages: Some("advise".into()),
        cores: 8,
        quota: None,
        phc_interfaces: vec!["eth2".into()],
        clock: Ok(Clock {
            device: Some("/dev/ptp0".into()),
            error_ns: Some(900),
            trusted: true,
            reason: "ptp4l is locked".into(),
        }),
        ptp4l: Ok(Ptp4l {
            locked: true,
            description: "SLAVE".into(),
        }),
    };
    (needs, host)
}

/// Asserts that `change` causes these faults, each with these words in its remedy, and no other.
#[track_caller]
fn finds(expected: &[(&str, Outcome, &str)], change: impl FnOnce(&mut Needs, &mut Host)) {
    let (mut needs, mut host) = healthy();
    change(&mut needs, &mut host);
    let mut faults = judge(&needs, &host);
    faults.retain(|check| !matches!(check.outcome, Outcome::Ok | Skip));
    assert_eq!(faults.len(), expected.len(), "{faults:#?}");
    for (fault, &(name, outcome, words)) in faults.iter().zip(expected) {
        assert_eq!((fault.name, fault.outcome), (name, outcome));
        assert!(fault.remedy.as_ref().unwrap().contains(words), "{fault:?}");
    }
}

fn port(host: &mut Host) -> &mut DeviceInfo {
    &mut host.ports.as_mut().unwrap()[0]
}

fn trial(host: &mut Host) -> &mut Trial {
    host.trial.as_mut().unwrap()
}

fn quota(cores: f64) -> Option<Quota> {
    Some(Quota {
        cores,
        file: "/group/cpu.max".into(),
        unlimited: "max",
    })
}

#[test]
fn a_healthy_host_passes_every_check() {
    let (needs, host) = healthy();
    let checks = judge(&needs, &host);
    assert!(checks.iter().all(|check| check.outcome == Outcome::Ok));
}

#[test]
fn a_missing_device_fails_only_where_verbs_are_asked_for() {
    for (fabric, expected) in [
        (FabricChoice::Verbs, &[("device", Fail, "softroce.sh")][..]),
        (FabricChoice::Auto, &[("device", Warn, "softroce.sh")]),
        (FabricChoice::Tcp, &[]),
    ] {
        finds(expected, |needs, host| {
            (needs.fabric, host.ports) = (fabric, Ok(Vec::new()));
        });
    }
    finds(&[("device", Fail, "mlx5_0:1")], |needs, _| {
        needs.device = Some("mlx5_1".into());
    });
}

#[test]
fn a_device_of_another_transport_fails_only_where_verbs_are_asked_for() {
    for (fabric, outcome) in [(FabricChoice::Verbs, Fail), (FabricChoice::Auto, Warn)] {
        finds(&[("device", outcome, "RoCE v2")], |needs, host| {
            needs.fabric = fabric;
            port(host).state = PortState::Unsupported(Protocol::Iwarp);
        });
    }
}

#[test]
fn each_rdma_fault_has_its_command() {
    finds(&[("port", Fail, "ip link set eth2 up")], |_, host| {
        port(host).state = PortState::Down;
    });
    finds(&[("port", Fail, "opensm")], |_, host| {
        port(host).state = PortState::Initializing;
        port(host).link_layer = LinkLayer::InfiniBand;
    });
    finds(&[("gid", Fail, "ADDRESS/PREFIX dev eth2")], |_, host| {
        host.gid_error = Some("there is no routable RoCE v2 GID".into());
    });
    finds(&[("mtu", Warn, "eth2 mtu 4200")], |_, host| {
        trial(host).route.mtu = 1024;
    });
    finds(&[("memlock", Fail, "prlimit")], |needs, host| {
        host.memlock_bytes = Some(needs.memory_bytes);
    });
}

#[test]
fn a_route_that_is_a_guess_is_a_warning_unless_the_device_is_named() {
    let management = Some([198, 51, 100, 1].into());
    finds(&[("route", Warn, "RDMA interfaces")], |needs, _| {
        needs.address = management;
    });
    finds(&[], |needs, _| {
        (needs.address, needs.device) = (management, Some("mlx5_0".into()));
    });
    for (rails, expected) in [(1, &[][..]), (2, &[("route", Warn, "mlx5_0:1, mlx5_0:2")])] {
        finds(expected, |_, host| {
            trial(host).route.link_layer = LinkLayer::InfiniBand;
            port(host).link_layer = LinkLayer::InfiniBand;
            let first = port(host).clone();
            let rail = |port| DeviceInfo {
                port,
                ..first.clone()
            };
            host.ports = Ok((1..=rails).map(rail).collect());
        });
    }
}

#[test]
fn a_route_or_queue_pair_that_cannot_be_had_fails_with_the_fabrics_remedy() {
    finds(&[("route", Fail, "set `pkey`")], |_, host| {
        host.trial = Err("it is not in partition 0x8001; set `pkey`".into());
    });
    for (key, expected) in [
        (0x8001, &[("queue pair", Fail, "dmesg")][..]),
        (0x0001, &[]),
    ] {
        finds(expected, |_, host| {
            trial(host).loopback = Err("cannot create a queue pair".into());
            trial(host).route.partition = Some(Partition { index: 1, key });
        });
    }
}

#[test]
fn roce_in_a_lossy_class_is_a_warning() {
    finds(&[("lossless", Warn, "has PFC: [3]")], |_, host| {
        trial(host).route.traffic_class = 0;
    });
    finds(&[("lossless", Warn, "eth2 prio-pfc 3:on")], |_, host| {
        trial(host).pfc.as_mut().unwrap().lossless = 0;
    });
    for (class, expected) in [
        (0, &[("lossless", Warn, "`traffic_class`")][..]),
        (104, &[]),
    ] {
        finds(expected, |_, host| {
            (trial(host).pfc, trial(host).route.traffic_class) = (None, class);
        });
    }
}

#[test]
fn each_fault_of_memory_and_cpu_has_its_command() {
    finds(&[("huge pages", Warn, "echo advise")], |_, host| {
        host.huge_pages = Some("never".into());
    });
    for (cores, outcome) in [(1.5, Fail), (4.0, Warn)] {
        let remedy = "echo max | sudo tee /group/cpu.max";
        finds(&[("cpu quota", outcome, remedy)], |_, host| {
            host.quota = quota(cores);
        });
    }
    finds(&[], |_, host| host.quota = quota(8.0));
    finds(&[("cpu quota", Fail, "workers = 1")], |_, host| {
        host.cores = 1;
    });
}

#[test]
fn each_clock_fault_has_its_command() {
    finds(&[("phc", Fail, "99-kairos-ptp.rules")], |_, host| {
        let denied = std::io::ErrorKind::PermissionDenied.into();
        host.clock = Err(Error::Open("/dev/ptp0".into(), denied));
    });
    finds(&[("ptp4l", Fail, "--grandmaster")], |_, host| {
        host.ptp4l.as_mut().unwrap().locked = false;
    });
    finds(&[("clock", Fail, "--clock /dev/ptp3")], |_, host| {
        let clock = host.clock.as_mut().unwrap();
        (clock.error_ns, clock.trusted) = (None, false);
        clock.reason = "ptp4l steers another clock; use `--clock /dev/ptp3`".into();
    });
}

#[test]
fn ptp4l_is_needed_between_hosts_unless_an_error_is_stated() {
    let without = |needs: &mut Needs, host: &mut Host| {
        needs.clock.source = Source::System;
        host.ptp4l = Err(Error::Ptp4lAbsent(Vec::new()));
        host.clock.as_mut().unwrap().error_ns = None;
    };
    let start = "clock-sync.sh start";
    finds(&[("ptp4l", Fail, start), ("clock", Fail, "pmc")], without);
    finds(&[("ptp4l", Warn, start)], |needs, host| {
        without(needs, host);
        needs.many_hosts = false;
    });
    finds(&[], |needs, host| {
        host.ptp4l = Err(Error::Ptp4lAbsent(Vec::new()));
        needs.clock.stated_error = Some(std::time::Duration::from_micros(50));
    });
}

#[test]
fn limits_and_affinity_are_read_as_proc_prints_them() {
    let limits = "Max locked memory         65536                8388608              bytes\n";
    let user = "CapEff:\t0000000000000000\nCpus_allowed:\t1,0000000e\nCpus_allowed_list:\t1-3,32\n";
    assert_eq!(probe::memlock_bytes(limits, user), Some(65536));
    assert_eq!(probe::memlock_bytes(limits, "CapEff:\t4000\n"), None);
    let unlimited = "Max locked memory   unlimited   unlimited   bytes\n";
    assert_eq!(probe::memlock_bytes(unlimited, user), None);
    assert_eq!(probe::cores(user), 4);
}

#[test]
fn the_tightest_quota_above_a_cgroup_counts() {
    let mount = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("a/b/c/cpu.max", "max 100000\n"),
        ("a/b/cpu.max", "300000 100000\n"),
        ("a/cpu.max", "75000 50000\n"),
        ("cpu,cpuacct/cpu.cfs_quota_us", "-1\n"),
        ("cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
        ("cpu,cpuacct/a/cpu.cfs_quota_us", "50000\n"),
        ("cpu,cpuacct/a/cpu.cfs_period_us", "100000\n"),
    ] {
        let file = mount.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    let cores = |membership| probe::quota(mount.path(), membership).map(|quota| quota.cores);
    assert_eq!(cores("0::/a/b/c\n"), Some(1.5));
    assert_eq!(cores("3:cpuset:/\n1:cpu,cpuacct:/a\n0::/\n"), Some(0.5));
    assert_eq!(cores("1:cpu,cpuacct:/\n0::/other\n"), None);
}
