//! The Kairos protocol as state machines, free of I/O.
