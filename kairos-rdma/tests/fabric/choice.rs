//! Which fabric is chosen, and what is said when verbs cannot be had.

use std::time::Duration;

use kairos_rdma::{Fabric, GidKind, Options, Region, Role, check, devices, dial, route};

use crate::{
    harness::{Acceptor, assert_says, options, region},
    raw::{self, Raw},
    server::Server,
};

conformance!(either_end_can_name_the_fabric);
conformance!(
    [
        a_low_memlock_limit_is_named_with_its_remedy,
        a_listener_without_the_device_says_so,
        a_link_with_a_traffic_class_and_service_level_connects,
        a_partition_key_is_looked_up_in_the_ports_table,
        an_automatic_choice_pins_at_start_only_at_a_ports_address,
        a_path_that_passes_tcp_and_not_roce_is_named,
    ] on on_verbs_only: Verbs
);

fn automatic() -> Options {
    Options {
        fabric: None,
        ..options(Fabric::Tcp)
    }
}

fn absent_device() -> Options {
    Options {
        device: Some("absent0".into()),
        ..options(Fabric::Verbs)
    }
}

fn either_end_can_name_the_fabric(fabric: Fabric) {
    for (listener, dialer) in [
        (options(fabric), automatic()),
        (automatic(), options(fabric)),
    ] {
        for end in Acceptor::new(listener, Vec::new()).connect(&dialer, Role::Client) {
            assert_eq!(end.fabric(), fabric);
            assert_eq!(end.device().is_some(), fabric == Fabric::Verbs);
            assert!(!end.is_second_choice());
        }
    }
}

#[test]
fn one_host_chooses_shared_memory() {
    let ends = Acceptor::new(automatic(), Vec::new()).connect(&automatic(), Role::Client);
    assert_eq!(ends.map(|end| end.fabric()), [Fabric::Shm; 2]);
}

#[test]
fn verbs_without_a_device_is_an_error_and_never_another_fabric() {
    let cause = match devices() {
        Ok(_) => "there is no RDMA device".into(),
        Err(error) => error.to_string(),
    };
    assert_says(&cause, "RDMA");
    assert_says(check(&absent_device()).unwrap_err(), &cause);
    let registered = region(0, 100).export().register(&absent_device(), None);
    assert_says(registered.unwrap_err(), &cause);
    let acceptor = Acceptor::new(automatic(), Vec::new());
    let error = dial(acceptor.addr, &absent_device(), Role::Client, b"").unwrap_err();
    assert!(error.is_permanent());
    assert_says(error, &cause);
}

fn a_listener_without_the_device_says_so(fabric: Fabric) {
    let acceptor = Acceptor::new(absent_device(), Vec::new());
    let error = dial(acceptor.addr, &options(fabric), Role::Client, b"").unwrap_err();
    assert!(error.is_permanent());
    assert_says(error, "at the listener, there is no RDMA device absent0");
}

/// Set-up sends probes both ways, so a link that connects has carried traffic.
fn a_link_with_a_traffic_class_and_service_level_connects(fabric: Fabric) {
    let marked = Options {
        traffic_class: 104,
        service_level: 3,
        ..options(fabric)
    };
    let ends = Acceptor::new(marked.clone(), Vec::new()).connect(&marked, Role::Client);
    assert_eq!(ends.map(|end| end.fabric()), [fabric; 2]);
}

/// Every port is in the default partition.
fn a_partition_key_is_looked_up_in_the_ports_table(fabric: Fabric) {
    let with = |key| Options {
        pkey: Some(key),
        ..options(fabric)
    };
    let found = route(&with(0x7fff), None).unwrap().partition.unwrap();
    assert_eq!(found.key, 0xffff);
    let acceptor = Acceptor::new(with(0xffff), Vec::new());
    let ends = acceptor.connect(&with(0x7fff), Role::Client);
    assert_eq!(ends.map(|end| end.fabric()), [fabric; 2]);
    let error = dial(acceptor.addr, &with(0x9234), Role::Client, b"").unwrap_err();
    assert_says(error, "partition 0x9234");
}

fn an_automatic_choice_pins_at_start_only_at_a_ports_address(_: Fabric) {
    let gids = devices().unwrap().into_iter().flat_map(|port| port.gids);
    let mut gids = gids.filter(|gid| match gid.kind {
        GidKind::RoceV2 => !gid.address.is_unicast_link_local(),
        kind => kind == GidKind::InfiniBand,
    });
    let own = gids.next().unwrap().address.to_canonical();
    for (local, is_pinned) in [([127, 0, 0, 2].into(), false), (own, true)] {
        let region = Region::new(4 << 20).unwrap();
        region.export().register(&automatic(), Some(local)).unwrap();
        let (start, mut pages) = (region.as_ptr().cast_mut(), vec![0; region.len() / 4096]);
        // SAFETY: the range is mapped, and `pages` has a byte for each of its pages.
        let status = unsafe { libc::mincore(start.cast(), region.len(), pages.as_mut_ptr()) };
        assert_eq!(status, 0);
        assert_eq!(pages.iter().any(|page| page & 1 == 1), is_pinned, "{local}");
    }
}

fn a_low_memlock_limit_is_named_with_its_remedy(fabric: Fabric) {
    let server = Server::with_memlock_limit(64 << 10);
    let error = dial(server.addr, &options(fabric), Role::Client, b"").unwrap_err();
    for words in ["needs at least", "limit is 64 KiB", "ulimit -l"] {
        assert_says(&error, words);
    }
}

/// The dialer answers with the listener's own card, changed to name a queue pair that is not there.
fn a_path_that_passes_tcp_and_not_roce_is_named(fabric: Fabric) {
    const QUEUE_PAIR: std::ops::Range<usize> = 23..27;
    let hasty = Options {
        timeout: Duration::from_secs(8),
        ..options(fabric)
    };
    let acceptor = Acceptor::new(hasty, Vec::new());
    let request = [raw::greeting(false), raw::frame(raw::REQUEST, &[1, 0])].concat();
    let mut dialer = Raw::connect(acceptor.addr, &request);
    dialer.read(raw::PREAMBLE.len());
    let [_challenge, _offer, (_, mut card)] = [(); 3].map(|()| dialer.next_frame());
    card[QUEUE_PAIR].copy_from_slice(&0xff_fff0_u32.to_le_bytes());
    dialer.write(&raw::frame(raw::STEP, &card));
    assert_says(String::from_utf8_lossy(&dialer.rest()), "UDP port 4791");
    let (_, _, accepted) = acceptor.accepted.recv().unwrap();
    assert_says(accepted.unwrap_err(), "RDMA packets do not pass");
}
