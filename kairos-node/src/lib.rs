//! The Kairos server.
