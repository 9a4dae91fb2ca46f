//! Static dispatch over the three transports.

use crate::{shm, tcp, verbs};

pub(crate) enum AnyTransport {
    Shm(shm::Channel),
    Verbs(Box<verbs::Channel>),
    Tcp(tcp::Channel),
}

macro_rules! dispatch {
    ($any:expr, $transport:ident => $call:expr) => {
        match $any {
            AnyTransport::Shm($transport) => $call,
            AnyTransport::Verbs($transport) => $call,
            AnyTransport::Tcp($transport) => $call,
        }
    };
}
pub(crate) use dispatch;
