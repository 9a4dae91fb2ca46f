//! Time with an error bound, from a PTP hardware clock or the system clock.
