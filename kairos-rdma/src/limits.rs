//! The bounds that both ends of a link keep to.

/// The longest message or answer.
pub const MESSAGE_MAX_BYTES: usize = 64 << 20;
/// The longest message that an acceptor takes from a [`Role::Client`](crate::Role::Client). The largest transaction fits.
pub const CLIENT_MESSAGE_MAX_BYTES: usize = 17 << 20;
/// The longest payload of [`dial`](crate::dial) or [`ask`](crate::ask).
pub const REQUEST_MAX_BYTES: usize = 1 << 20;
/// The longest [`Links::read`](crate::Links::read).
pub const READ_MAX_BYTES: usize = 16 << 10;
/// A link with more than this waiting to be sent is closed.
pub const BACKLOG_MAX_BYTES: usize = 256 << 20;
/// A client that leaves a transfer unfinished for this many ticks loses its link, and the buffers
/// are freed. Counting ticks, not time, means that a pause of this process is not held against it.
pub(crate) const STALL_TICKS: u32 = 60;
/// The most regions that one link offers.
pub(crate) const REGIONS_MAX: usize = 4096;
