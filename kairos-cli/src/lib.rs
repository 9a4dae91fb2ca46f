//! The kairos command.
