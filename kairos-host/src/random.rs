//! Identities for clients, nodes and clusters.

/// A number that no other process draws, not even a forked child.
pub fn random_id() -> u64 {
    getrandom::u64().expect("Linux supplies random numbers")
}
