//! The Kairos cluster file.
