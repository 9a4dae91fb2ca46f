use std::fs;

use crate::harness::Home;

const BRIEF: &str = "--quick --repeats 1 --keys 500 --duration 40ms --sim-keys 100k \
                     --sim-latency 50us --sim-skew 10us --sim-transactions 2k";

/// A column of a table, for one system.
fn column(table: &str, system: &str, name: &str) -> Vec<f64> {
    let mut lines = table.lines().map(|line| Vec::from_iter(line.split(',')));
    let at = lines.next().unwrap().iter().position(|&own| own == name);
    let its = lines.filter(|fields| fields[1] == system);
    its.map(|fields| fields[at.unwrap()].parse().unwrap())
        .collect()
}

#[test]
fn an_experiment_is_simulated_and_measured_and_its_costs_replay_it() {
    let home = Home::new();
    let outcome = home.json(&format!("bench experiment leases --out a {BRIEF}"));
    let read = |name: &str| fs::read_to_string(home.path(name)).unwrap();
    let (simulated, report) = (read("a/leases-simulated.csv"), read("a/report.html"));
    for source in ["simulated", "measured"] {
        assert!(outcome["claims"][0][source].is_string(), "{outcome}");
        let table = read(&format!("a/leases-{source}.csv"));
        assert!(column(&table, "invalidation", "committed_per_s")[0] > 0.0);
        let plot = read(&format!("a/leases-{source}.svg"));
        assert!(plot.contains(&format!("({source})")) && report.contains(&plot));
    }
    let of = |system, name| column(&simulated, system, name)[0];
    assert!(of("P(0.1)", "hit_percent") < of("mean", "hit_percent"));
    assert!(of("P(0.1)", "stale_percent") < of("naive", "stale_percent"));
    assert!(of("invalidation", "busiest_callbacks_us") > 0.0);
    assert_eq!(of("naive", "busiest_callbacks_us"), 0.0);
    assert!(of("naive", "busiest_percent") < 105.0);

    let again = format!("bench experiment leases --out b {BRIEF} --only simulated --sim-costs");
    home.run(&format!("{again} a/costs.json")).ok();
    assert_eq!(read("b/leases-simulated.csv"), simulated);
    (home.run(&format!("{again} a/report.html"))).fails_with("cannot read the costs in a/report");
    (home.run("bench experiment model --out a/report.html")).fails_with("cannot write in a/report");
}
