//! What one round of ptp4l's replies adds up to.

use std::cmp::Reverse;
use std::path::PathBuf;

use super::wire::Reply;
use crate::nic::{Nics, phc_path};
use crate::{ClockIdentity, PortState, Ptp4lStatus, Timestamping};

/// The `clockClass` of a clock that is locked to a primary reference. In holdover it has another.
const PRIMARY_CLASS: u8 = 6;
const UTC_OFFSET_VALID: u8 = 0x04;
const PTP_TIMESCALE: u8 = 0x08;
const TIME_TRACEABLE: u8 = 0x10;
/// Two grandmasters give a host the same time only if they also agree on how to count it.
const TRACEABLE: u8 = TIME_TRACEABLE | PTP_TIMESCALE | UTC_OFFSET_VALID;

/// The fields of the first reply that fits a pattern.
macro_rules! find {
    ($replies:expr, $pattern:pat $(if $guard:expr)? => $fields:expr) => {
        $replies.iter().find_map(|reply| match *reply {
            $pattern $(if $guard)? => Some($fields),
            _ => None,
        })
    };
}

/// Only the read-write socket answers `PORT_PROPERTIES_NP`.
pub(super) fn is_read_write(replies: &[Reply]) -> bool {
    find!(replies, Reply::PortProperties { .. } => ()).is_some()
}

/// `None` if a reply is missing that every ptp4l gives.
pub(super) fn assemble(socket: PathBuf, replies: &[Reply], nics: &mut Nics) -> Option<Ptp4lStatus> {
    let ports = replies.iter().filter_map(|reply| match reply {
        Reply::Port(port) => Some(port),
        _ => None,
    });
    let port = ports.max_by_key(|port| (port.state, Reverse(port.number)))?;
    let (steps_removed, mean_delay_ns) = find!(replies,
        Reply::Current { steps_removed, path_delay_ns } => (steps_removed, path_delay_ns))?;
    let flags = find!(replies, Reply::TimeProperties { flags } => flags)?;
    let &Reply::TimeStatus {
        offset_ns,
        ingress_ns,
        foreign_grandmaster,
        grandmaster,
    } = replies.last()?
    else {
        return None;
    };
    let is_grandmaster = port.state == PortState::Master && !foreign_grandmaster;
    let ptp_timescale = flags & PTP_TIMESCALE != 0;
    // The grandmaster may have changed between two replies.
    let accuracy = find!(replies, Reply::Parent { grandmaster: of, class: PRIMARY_CLASS, accuracy }
        if of == grandmaster && flags & TRACEABLE == TRACEABLE => accuracy);

    let properties = find!(replies, Reply::PortProperties { number, timestamping, ref interface }
        if number == port.number => (timestamping, interface.clone()));
    let (timestamping, interface, phc) = match properties {
        Some((Timestamping::Software, name)) => (Some(Timestamping::Software), Some(name), None),
        Some((Timestamping::Hardware, name)) => {
            // A ptp4l too old to answer this is too old to use a virtual clock.
            let index = find!(replies, Reply::PortClock { number, phc_index: Some(index) }
                if number == port.number => index);
            let phc = index.map(phc_path).or_else(|| nics.phc(&name).ok());
            (Some(Timestamping::Hardware), Some(name), phc)
        }
        None => {
            // The identity comes from the first port's interface. Other ports may have other PHCs.
            let found = (port.number == 1).then(|| nics.identify(ClockIdentity(port.clock)));
            let (name, phc) = found.flatten().unzip();
            // Only a PHC can serve TAI. The converse fails: pmc can clear the flag for a PHC.
            let serves_phc = is_grandmaster && ptp_timescale;
            (serves_phc.then_some(Timestamping::Hardware), name, phc)
        }
    };
    Some(Ptp4lStatus {
        socket,
        port_state: port.state,
        source: (interface.as_ref().zip(phc.as_ref())).map(|(name, phc)| nics.source(name, phc)),
        interface,
        timestamping,
        phc,
        offset_ns,
        // ptp4l keeps only the one that its delay mechanism measures.
        path_delay_ns: std::cmp::max_by_key(mean_delay_ns, port.peer_delay_ns, |ns| {
            ns.unsigned_abs()
        }),
        steps_removed,
        ingress_ns,
        log_sync_interval: port.log_sync_interval,
        grandmaster: ClockIdentity(grandmaster),
        is_grandmaster,
        traceable_within_ns: accuracy.and_then(accuracy_ns),
        ptp_timescale,
    })
}

/// Decodes a `clockAccuracy` of 10 µs or better. Every commit waits it out, even where all hosts
/// share the grandmaster, so a worse one is better not counted as traceable.
fn accuracy_ns(code: u8) -> Option<u64> {
    const FROM_0X1E: [u64; 8] = [3, 10, 25, 100, 250, 1000, 2500, 10_000];
    match code {
        0x17..0x1E => Some(1),
        _ => FROM_0X1E.get(usize::from(code.checked_sub(0x1E)?)).copied(),
    }
}
