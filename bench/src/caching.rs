//! The ways of caching that a benchmark can compare.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use kairos_client::{Builder, Client};
use kairos_core::lease::{CostAware, Ideal, Invalidate, LeasePolicy, Naive, Static};
use serde::{Serialize, Serializer};

use crate::Error;

/// How clients keep values between transactions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caching {
    /// Not at all.
    None,
    /// Until a commit finds them stale.
    Naive,
    /// Until their primary calls them back.
    Invalidate,
    /// For the cost-aware lease.
    Lease,
    /// For the paper's ideal lease.
    Ideal,
    /// For the mean gap between writes.
    Mean,
    /// For the time within which a write arrives with this probability.
    Risk(f64),
}

impl Caching {
    const NAMED: [(&str, Self); 6] = [
        ("none", Self::None),
        ("naive", Self::Naive),
        ("invalidate", Self::Invalidate),
        ("lease", Self::Lease),
        ("ideal", Self::Ideal),
        ("mean", Self::Mean),
    ];

    pub(crate) fn policy(self) -> Option<Arc<dyn LeasePolicy>> {
        Some(match self {
            Self::None => return None,
            Self::Naive => Arc::new(Naive),
            Self::Invalidate => Arc::new(Invalidate),
            Self::Lease => Arc::new(CostAware),
            Self::Ideal => Arc::new(Ideal),
            Self::Mean => Arc::new(Static::MEAN),
            Self::Risk(probability) => Arc::new(Static::with_risk(probability)),
        })
    }

    /// The settings of a client that caches this way, in up to `cache_bytes`.
    pub fn builder(self, cache_bytes: usize) -> Builder {
        let builder = Client::builder();
        match self.policy() {
            Some(policy) => builder.cache_bytes(cache_bytes).lease_policy(policy),
            None => builder.cache_bytes(0),
        }
    }
}

impl FromStr for Caching {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.to_ascii_lowercase();
        let named = Self::NAMED.iter().find(|(name, _)| *name == text);
        let risk = text.strip_prefix('p').and_then(|risk| risk.parse().ok());
        let risk = risk.filter(|&risk| 0.0 < risk && risk < 1.0);
        (named.map(|&(_, caching)| caching).or(risk.map(Self::Risk))).ok_or_else(|| {
            let names = Self::NAMED.map(|(name, _)| name).join(", ");
            Error::Settings(format!(
                "give one of {names}, or p and a probability between 0 and 1, such as p0.2"
            ))
        })
    }
}

impl fmt::Display for Caching {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Risk(probability) = self {
            return write!(f, "p{probability}");
        }
        let named = Self::NAMED.iter().find(|(_, caching)| caching == self);
        f.write_str(named.expect("every other way has a name").0)
    }
}

impl Serialize for Caching {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mode_is_read_as_it_is_printed_and_a_risk_must_be_a_probability() {
        for text in ["none", "invalidate", "lease", "mean", "p0.25"] {
            assert_eq!(text.parse::<Caching>().unwrap().to_string(), text);
        }
        for text in ["", "p", "p0", "p1", "pnan", "p-0.1", "leases"] {
            assert!(text.parse::<Caching>().is_err(), "{text}");
        }
    }
}
