//! Steps, freezes, slews and noise.

use super::*;

#[test]
fn a_step_either_way_is_followed_and_reported_once() {
    for (ms, cause) in [
        (37_000, "+37.0 s"),
        (-37_000, "-37.0 s"),
        (5, "+5.0 ms"),
        (-51, "-51.0 ms"),
    ] {
        let mut host = Host::stated_phc();
        host.ahead_ns += ms * MILLISECOND as i64;
        host.tick(TICK_NS);
        host.assert_distrusted();
        host.assert_follows_within(500);
        host.assert_recovers_from(&format!("stepped by {cause}"));
    }
}

#[test]
fn a_clock_in_1970_is_distrusted_until_it_is_set() {
    let mut host = Host::stated_phc();
    host.ahead_ns = -START_NS;
    host.run(10.0);
    host.assert_distrusted();
    host.ahead_ns = 0;
    host.assert_recovers_from("in 1970");
}

#[test]
fn a_frozen_clock_is_reported_as_frozen_and_stands_still() {
    let mut host = Host::stated_phc();
    for (rate, seconds) in [(-0.6, 0.05), (-1.0, 5.0)] {
        host.rate = rate;
        host.run(seconds);
        host.assert_distrusted();
    }
    assert_eq!(host.after(SECOND).time_ns, host.time_ns());
    host.rate = -0.6;
    host.tick(TICK_NS);
    host.rate = 0.0;
    host.assert_recovers_from("frozen");
}

#[test]
fn a_slew_is_reported_with_its_rate_and_not_as_a_step() {
    for (rate, cause) in [(0.1, "10.0% fast"), (-0.1, "10.0% slow"), (0.01, "% fast")] {
        for mut host in [Host::stated_phc(), Host::settled(None, Some(0), None)] {
            host.rate = rate * 0.4;
            host.tick(TICK_NS);
            host.rate = rate;
            host.run(9.0);
            host.assert_distrusted();
            host.rate = 0.0;
            host.assert_recovers_from(cause);
        }
    }
}

#[test]
fn a_phc_is_untrusted_until_it_is_seen_to_tick() {
    let mut host = Host::new(Some(PHC), Some(0), None);
    assert!(!host.now().trusted && !host.judge.verdict().settled);
    host.rate = -1.0;
    host.tick(TICK_NS);
    host.assert_distrusted();
    assert!(host.judge.verdict().settled);
}

#[test]
fn jitter_and_pauses_widen_the_bound_and_are_no_fault() {
    let mut host = Host::stated_phc();
    let calm_ns = host.after(TICK_NS).error_ns.unwrap();
    assert!(calm_ns < 2000, "{calm_ns}");
    for round in 0..2000u64 {
        host.uncertainty_ns = [20_000, 90_000, 15_000_000, 40_000, 3_000_000][round as usize % 5];
        host.tick(if round % 97 == 0 {
            20 * SECOND
        } else {
            TICK_NS
        });
        assert!(host.now().error_ns.unwrap() > calm_ns);
        host.assert_follows_within(host.now().error_ns.unwrap());
    }
    assert_eq!((host.now().generation, host.log().len()), (0, 0));
}

#[test]
fn a_hunting_servo_widens_the_bound_and_is_no_fault() {
    let mut host = Host::stated_phc();
    for round in 0..400 {
        let predicted = host.after(TICK_NS);
        host.rate = if round / 3 % 2 == 0 { 0.02 } else { -0.02 };
        host.tick(TICK_NS);
        assert!(
            round == 0 || predicted.time_ns.abs_diff(host.time_ns()) <= predicted.error_ns.unwrap()
        );
    }
    assert_eq!((host.now().generation, host.log().len()), (0, 0));
}

#[test]
fn the_error_grows_while_the_sampler_is_stopped() {
    let mut host = Host::stated_phc();
    host.rate = 80e-6;
    host.run(5.0);
    let later = host.after(60 * SECOND);
    assert!(later.error_ns.unwrap() > host.now().error_ns.unwrap() + 250_000);
    host.tick(60 * SECOND);
    assert!(later.time_ns.abs_diff(host.time_ns()) <= later.error_ns.unwrap());
}

#[test]
fn a_stated_zero_stays_zero_on_the_system_clock_until_it_steps() {
    let mut host = Host::settled(None, Some(0), None);
    assert_eq!(host.after(3600 * SECOND).error_ns, Some(0));
    host.assert_follows_within(0);
    (host.ahead_ns, host.stepped_ns) = (-200_000, -200_000);
    host.tick(TICK_NS);
    host.assert_distrusted();
    host.assert_recovers_from("stepped by -200.0 us");
    assert_eq!(host.now().error_ns, Some(0));
}

#[test]
fn a_refused_read_is_forgiven_but_a_second_of_them_is_not() {
    let mut host = Host::stated_phc();
    for round in 1..=40 {
        host.raw_ns += TICK_NS;
        host.judge.handle_failure(host.raw_ns, "busy".into(), false);
        assert!(round > 19 || host.now().trusted);
    }
    host.assert_distrusted();
    host.assert_recovers_from("gone: busy");
}
