//! Serializable transactions on a Kairos cluster.
