//! What the clocks let commits promise, and why not more.

use std::collections::BTreeSet;

use kairos_core::reference::{Agreement, Reference};
use kairos_ptp::ClockIdentity;

use crate::ClockStatus;

/// Names the promise in force.
pub fn promise(strict: bool) -> &'static str {
    if strict {
        "strictly serializable"
    } else {
        "serializable"
    }
}

/// What the protocol compares of a clock's reference.
pub fn reference(of: kairos_ptp::Reference) -> Reference {
    match of.grandmaster {
        None => Reference::Stated,
        Some(_) if of.traceable => Reference::Traceable,
        Some(identity) => Reference::Grandmaster(identity),
    }
}

fn describe(reference: kairos_ptp::Reference) -> String {
    let kind = if reference.traceable {
        "traceable "
    } else {
        ""
    };
    match reference.grandmaster {
        None => "no grandmaster".into(),
        Some(identity) => format!("{kind}grandmaster {}", ClockIdentity(identity)),
    }
}

/// Why the clocks of the nodes that are `up`, out of so many `nodes`, do not allow strictness.
pub(crate) fn why_nodes_are_not_strict(
    up: &[(&str, &ClockStatus)],
    nodes: usize,
) -> Option<String> {
    let references = || up.iter().map(|(_, clock)| reference(clock.reference));
    let who_follows = || {
        let one =
            |(name, it): &(_, &ClockStatus)| format!("{name} follows {}", describe(it.reference));
        Vec::from_iter(up.iter().map(one)).join(", ")
    };
    let agreement = Agreement::of(references(), nodes);
    if agreement == Agreement::Split {
        let identities = up.iter().filter_map(|(_, it)| it.reference.grandmaster);
        let (fault, remedy) = match BTreeSet::from_iter(identities).len() {
            1 => (
                "disagree on whether their grandmaster is traceable",
                "if that lasts, check that each boundary clock passes its time properties on",
            ),
            _ => (
                "follow different grandmasters",
                "let their ptp4l hear each other, in one domain",
            ),
        };
        return Some(format!("the nodes {fault} ({}); {remedy}", who_follows()));
    }
    if let Some((name, why)) = (up.iter()).find_map(|(name, it)| Some((name, it.why_not_strict()?)))
    {
        return Some(format!("node {name}: {why}"));
    }
    (!references().all(|own| agreement.admits(own))).then(|| {
        let who_follows = who_follows();
        format!("no majority of the nodes is known to follow one grandmaster ({who_follows})")
    })
}

/// Why a client with this `clock` is not strict, given what it has heard of the nodes'.
pub fn why_client_is_not_strict(clock: &ClockStatus, agreement: Agreement) -> String {
    let own = reference(clock.reference);
    if let Some(why) = clock.why_not_strict() {
        return why;
    }
    let nodes = match agreement {
        _ if agreement.admits(own) => return "the clock is far from the cluster's time".into(),
        Agreement::Split => return "the nodes follow different grandmasters".into(),
        Agreement::Grandmaster(identity) => {
            format!(
                "the nodes follow {}, which is not traceable",
                ClockIdentity(identity)
            )
        }
        Agreement::TooFew | Agreement::TrueTime => {
            "no majority of the nodes is known to follow it".into()
        }
    };
    format!(
        "this host follows {}, and {nodes}",
        describe(clock.reference)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn follower(grandmaster: u64, traceable: bool) -> ClockStatus {
        ClockStatus {
            source: "eth0".into(),
            error_ns: Some(500),
            synchronized: true,
            reason: "locked".into(),
            reference: kairos_ptp::Reference {
                grandmaster: Some(grandmaster),
                traceable,
            },
        }
    }

    #[test]
    fn nodes_are_strict_only_on_one_grandmaster_or_traceable_ones() {
        let why = |a, b, nodes| why_nodes_are_not_strict(&[("a", &a), ("b", &b)], nodes);
        assert_eq!(why(follower(1, false), follower(1, false), 3), None);
        assert_eq!(why(follower(1, true), follower(2, true), 3), None);
        let split = why(follower(1, false), follower(2, false), 3).unwrap();
        assert!(split.contains("b follows grandmaster 000000.0000.000002"));
        let flags = why(follower(1, true), follower(1, false), 3).unwrap();
        assert!(flags.contains("disagree on whether"), "{flags}");
        let few = why(follower(1, false), follower(1, false), 4).unwrap();
        assert!(few.contains("no majority"), "{few}");
        let unbounded = ClockStatus {
            error_ns: None,
            reason: "ptp4l is gone".into(),
            ..follower(1, false)
        };
        let lost = why(follower(1, false), unbounded, 3).unwrap();
        assert!(lost.starts_with("node b:") && lost.contains("ptp4l is gone"));
    }

    #[test]
    fn a_client_on_another_grandmaster_is_told_of_both() {
        let why = why_client_is_not_strict(&follower(1, false), Agreement::Grandmaster(2));
        assert!(why.contains("000001") && why.contains("000002"), "{why}");
    }
}
