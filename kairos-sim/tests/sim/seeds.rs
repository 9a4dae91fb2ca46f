//! A slice of the random fault runs.

use kairos_core::rules::{Rule, without};
use kairos_sim::{Report, run};

const COUNTS: &[&str] = &[
    "packets_lost",
    "packets_delayed",
    "packets_repeated",
    "partitions",
    "pauses",
    "crashes",
    "client_deaths",
    "clock_faults",
    "stray_grandmasters",
    "registry_outages",
    "failovers",
    "snapshots_installed",
    "refusals_for_room",
    "reads_torn",
    "reads_of_stopped_nodes",
    "cache_hits_stale",
    "commits_strict",
    "commits_without_a_message",
    "commits_validated_early",
    "commits_cancelled",
    "stalls",
    "disks_slow",
    "disks_hung",
    "links_slow",
    "exits_for_full_disks",
    "journals_refused",
    "registry_losses",
    "restores",
    "snapshots_committed",
    "snapshots_dropped",
    "snapshots_lost",
    "scans_completed",
    "inquiries_committed",
    "inquiries_aborted",
    "contended_phases",
];

const BRANCHES: &[&str] = &[
    "index_shrunk",
    "hit_fetched_again",
    "early_validation_lost",
    "listing_interrupted",
    "read_proven_by_listing",
    "resigned_for_hung_disk",
    "writers_throttled",
    "committed_below_closed",
    "spared_by_renewal",
    "pieces_resent",
    "validation_deferred",
    "keys_reserved",
    "reservation_expired",
    "rerun_on_snapshot",
    "lone_read_caught_up",
    "pin_late",
    "read_from_history",
    "grandmasters_differ",
];

/// At least 200 seeds run, and more until everything in both lists has happened.
#[test]
fn seeds_meet_every_fault_and_find_no_violation() {
    let (mut total, mut missing) = (Report::default(), [COUNTS, BRANCHES].concat());
    while total.runs < 200 || !missing.is_empty() {
        assert!(total.runs < 1_000, "no seed has {missing:?}");
        total.merge(run(total.runs));
        assert_eq!(total.violations, Vec::<String>::new());
        missing.retain(|name| total.counts.get(name).or(total.branches.get(name)) <= Some(&0));
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(run(seed), run(seed));
    }
}

#[test]
fn random_runs_catch_a_broken_protocol() {
    for rule in [
        Rule::LastReadOnlyRises,
        Rule::UndecidedCountsAsWritten,
        Rule::CeilingAndFloor,
        Rule::BoundCoversPrepared,
        Rule::EarlyAboveVersions,
        Rule::PinPrecedesWrites,
        Rule::LateWritesReachHistory,
        Rule::SnapshotWaitsForWrites,
        Rule::StagedAtHomeIsUndecided,
        Rule::UnclaimedCommitsStay,
        Rule::ClocksShareReference,
        Rule::Quorum,
        Rule::ClientStartsAfresh,
        Rule::BucketSpeaksForItsKeys,
    ] {
        let caught = without(rule, || {
            (0..1_000).any(|seed| !run(seed).violations.is_empty())
        });
        assert!(caught, "no seed misses {rule:?}");
    }
}

/// Whether some seed that runs without `rule` has a violation that says `what`.
fn is_reported(rule: Rule, what: &str) -> bool {
    let says = |violation: &String| violation.contains(what);
    without(rule, || {
        (0..1_000).any(|seed| run(seed).violations.iter().any(says))
    })
}

#[test]
fn random_runs_report_a_backup_that_gives_up_its_data_as_a_lost_commit() {
    assert!(is_reported(Rule::BackupKeepsCommits, "a lost commit"));
}

#[test]
fn random_runs_report_losers_that_rely_on_luck_as_starvation() {
    assert!(is_reported(Rule::LosersEscalate, "starvation"));
}

#[test]
fn random_runs_report_decisions_that_stay_as_growth() {
    assert!(is_reported(Rule::OldDecisionsGo, "growth"));
}
