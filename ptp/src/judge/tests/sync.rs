//! What ptp4l does and does not prove.

use super::*;
use Timestamping::{Hardware, Software};

#[test]
fn the_system_clock_is_bounded_only_if_ptp4l_steers_it() {
    assert_eq!(Host::settled(None, None, None).now().error_ns, None);
    let host = Host::settled(None, None, Some(Hardware));
    assert_eq!(host.now().error_ns, None);
    assert!(host.reason().contains("--clock eth0"));
    let error_ns = Host::settled(None, None, Some(Software))
        .now()
        .error_ns
        .unwrap();
    assert!((1000..1100).contains(&error_ns), "{error_ns}");
}

#[test]
fn a_phc_that_nobody_steers_is_untrusted() {
    let mut other = Host::new(Some("/dev/ptp7"), None, Some(Hardware));
    let mut alone = Host::new(Some(PHC), None, None);
    for (host, cause) in [(&mut other, "--clock eth0"), (&mut alone, "no ptp4l")] {
        host.run(3.0);
        host.assert_distrusted();
        assert!(host.reason().contains(cause) && host.log().len() == 1);
    }
}

#[test]
fn a_copied_clock_adds_its_distance_from_the_system_clock() {
    let mut host = Host::settled(Some(PHC), None, Some(Software));
    host.ahead_ns = -900_000;
    host.run(5.0);
    assert!((901_000..905_000).contains(&host.now().error_ns.unwrap()));
    assert_eq!(host.judge.verdict().timescale, Timescale::Utc);
    host.ahead_ns = 37 * SECOND as i64;
    host.run(5.0);
    host.assert_distrusted();
    assert_eq!(host.judge.verdict().timescale, Timescale::Unknown);
    assert!(host.reason().contains("+37.0 s from the system clock"));
}

#[test]
fn a_stale_offset_in_state_slave_is_lost_sync() {
    let mut host = Host::settled(Some(PHC), None, Some(Hardware));
    let fresh_ns = host.now().error_ns.unwrap();
    host.master_alive = false;
    host.run(2.0);
    assert!(host.now().error_ns.unwrap() > fresh_ns + 9000);
    host.run(2.0);
    host.assert_distrusted();
    host.status().port_state = PortState::Listening;
    host.run(2.0);
    (host.status().port_state, host.master_alive) = (PortState::Slave, true);
    host.assert_recovers_from("no recent Sync");
}

#[test]
fn an_offset_that_was_stale_before_the_clock_opened_is_never_believed() {
    for ingress_ns in [0, START_NS] {
        let mut host = Host::new(Some(PHC), None, Some(Hardware));
        (host.status().ingress_ns, host.master_alive) = (ingress_ns, false);
        host.tick(TICK_NS);
        host.assert_distrusted();
    }
}

#[test]
fn the_death_of_a_ptp4l_that_steered_the_system_clock_is_a_fault() {
    let mut host = Host::settled(None, None, Some(Software));
    host.ptp4l = Err("no ptp4l".into());
    host.run(5.0);
    host.assert_distrusted();
    host.ptp4l = Ok(locked(Software));
    host.assert_recovers_from("no ptp4l");
}

#[test]
fn one_large_offset_widens_the_bound_and_a_lasting_one_ends_it() {
    let mut host = Host::settled(None, None, Some(Software));
    host.status().offset_ns = 200_000_000;
    host.tick(TICK_NS);
    assert!(host.now().error_ns.unwrap() > 200_000_000);
    host.run(3.0);
    host.assert_distrusted();
    host.status().offset_ns = 0;
    host.assert_recovers_from("+200.0 ms from its master");
    assert!(host.now().error_ns.unwrap() < 1000);
}

#[test]
fn a_measurement_from_before_a_step_does_not_bound_the_clock_after_it() {
    let mut host = Host::settled(Some(PHC), None, Some(Hardware));
    host.master_alive = false;
    host.ahead_ns = 37 * SECOND as i64;
    host.run(2.5);
    host.assert_distrusted();
}

#[test]
fn a_new_grandmaster_is_a_fault() {
    let mut host = Host::settled(Some(PHC), None, Some(Hardware));
    host.status().grandmaster = ClockIdentity(2);
    host.tick(TICK_NS);
    host.assert_distrusted();
    host.assert_recovers_from("changed to 000000.0000.000002");
    assert_eq!(host.judge.verdict().reference.grandmaster, Some(2));
}

#[test]
fn behind_the_read_only_socket_a_phc_in_tai_is_known_by_its_ingress_times() {
    let mut host = Host::new(Some(PHC), None, Some(Hardware));
    host.status().timestamping = None;
    host.ahead_ns = 37 * SECOND as i64;
    host.run(3.0);
    assert!(host.now().error_ns.unwrap() < 2000);
    assert_eq!(host.judge.verdict().timescale, Timescale::Tai);
}

#[test]
fn a_phc_has_no_bound_unless_ptp4l_is_known_to_steer_that_one() {
    for (mode, is_grandmaster) in [
        (None, false),
        (Some(Hardware), false),
        (Some(Hardware), true),
    ] {
        for (phc, cause) in [
            (None, "read-write socket"),
            (Some("/dev/ptp7"), "another clock"),
        ] {
            for ahead_ns in [0, 37 * SECOND as i64] {
                let mut host = Host::new(Some(PHC), None, Some(Hardware));
                let status = host.status();
                (status.timestamping, status.phc) = (mode, phc.map(Into::into));
                status.is_grandmaster = is_grandmaster;
                host.ahead_ns = ahead_ns;
                host.run(3.0);
                host.assert_distrusted();
                assert!(host.reason().contains(cause), "{}", host.reason());
            }
        }
    }
}

#[test]
fn each_boundary_clock_adds_its_allowance() {
    let error_ns = |hop_error_ns, steps_removed, path_delay_ns| {
        let mut host = Host::new(None, None, Some(Software));
        host.judge.sync = Sync::new(hop_error_ns);
        (host.status().steps_removed, host.status().path_delay_ns) = (steps_removed, path_delay_ns);
        host.run(3.0);
        host.now().error_ns.unwrap()
    };
    for (stated_ns, delay_ns, each_ns) in [
        (Some(250), 700, 250),
        (Some(0), 700, 0),
        (None, 40_000, 40_300),
        (None, 50, 1000),
    ] {
        let direct_ns = error_ns(None, 1, delay_ns);
        for (steps, hops) in [(0, 0), (1, 0), (2, 1), (4, 3)] {
            assert_eq!(
                error_ns(stated_ns, steps, delay_ns),
                direct_ns + hops * each_ns
            );
        }
    }
    assert_eq!(error_ns(Some(u64::MAX), u16::MAX, 700), u64::MAX);
}

#[test]
fn an_offset_without_a_path_delay_is_no_bound() {
    let mut host = Host::settled(None, None, Some(Software));
    host.status().path_delay_ns = 0;
    host.tick(TICK_NS);
    host.assert_distrusted();
    host.status().path_delay_ns = 700;
    host.assert_recovers_from("has not measured the path delay");
}

#[test]
fn a_traceable_grandmaster_adds_its_accuracy_and_changes_the_generation() {
    for is_grandmaster in [false, true] {
        let mut host = Host::new(None, None, Some(Software));
        host.status().is_grandmaster = is_grandmaster;
        host.run(3.0);
        let (plain, mut generation) = (host.now(), host.now().generation);
        for accuracy_ns in [Some(2500), None] {
            host.status().traceable_within_ns = accuracy_ns;
            host.run(1.0);
            generation += 1;
            let reference = Reference {
                grandmaster: Some(1),
                traceable: accuracy_ns.is_some(),
            };
            assert_eq!(
                (host.judge.verdict().reference, host.now().generation),
                (reference, generation)
            );
            assert_eq!(
                host.now().error_ns.unwrap(),
                plain.error_ns.unwrap() + accuracy_ns.unwrap_or(0)
            );
        }
        assert!(host.log().is_empty());
    }
}

#[test]
fn a_stated_bound_has_no_grandmaster() {
    let host = Host::settled(Some(PHC), Some(1000), Some(Hardware));
    assert_eq!(host.judge.verdict().reference, Reference::default());
}

/// Moves to `/dev/ptp7`, which ptp4l steers from now on and which tells the true time.
fn move_to_another_phc(host: &mut Host) {
    host.ahead_ns = 0;
    let first = Sample {
        raw_ns: host.raw_ns,
        time_ns: host.time_ns(),
        uncertainty_ns: host.uncertainty_ns,
        host_offset: HostOffset::AheadOfSystem(0),
    };
    host.judge.handle_device("/dev/ptp7".into(), first);
    host.status().phc = Some("/dev/ptp7".into());
}

#[test]
fn after_a_failover_the_new_phc_needs_a_measurement_of_its_own() {
    let mut host = Host::settled(Some(PHC), None, Some(Hardware));
    move_to_another_phc(&mut host);
    host.assert_distrusted();
    host.master_alive = false;
    host.run(2.0);
    host.assert_distrusted();
    host.master_alive = true;
    host.assert_recovers_from("clock changed to /dev/ptp7");
}

#[test]
fn the_first_verdict_is_on_the_virtual_clock_however_bad_the_one_beneath() {
    let mut host = Host::new(Some(PHC), None, Some(Hardware));
    let unset = Sample {
        raw_ns: host.raw_ns + 1,
        time_ns: SECOND,
        ..host.judge.latest
    };
    host.judge.handle_sample(unset);
    host.raw_ns += TICK_NS;
    move_to_another_phc(&mut host);
    assert!(!host.judge.verdict().settled);
    host.tick(TICK_NS);
    assert!(
        host.judge.verdict().settled && host.now().error_ns.is_some(),
        "{}",
        host.reason()
    );
}

#[test]
fn absurd_answers_overflow_nothing() {
    for extreme in [i64::MIN, i64::MAX] {
        let mut host = Host::settled(Some(PHC), None, Some(Hardware));
        host.status().path_delay_ns = extreme;
        host.status().log_sync_interval = (extreme >> 56) as i8;
        host.run(1.0);
        host.assert_distrusted();
        (
            host.status().offset_ns,
            host.status().ingress_ns,
            host.master_alive,
        ) = (extreme, extreme, false);
        host.run(1.0);
        host.assert_distrusted();
    }
}
