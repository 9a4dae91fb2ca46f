//! The dialer's side of set-up.

use std::net::SocketAddr;

use super::auth;
use crate::{
    ConnectError, Fabric, Link, MESSAGE_MAX_BYTES, Options, REQUEST_MAX_BYTES, Role, SharedQueue,
    any_transport::AnyTransport,
    check,
    fallback::report_fallback,
    fields::{Fields, fabric_code},
    shm, tcp, verbs,
    wire::{Attempt, Setback, Tag, Wire, is_permanent},
};

/// Connects to a [`Listener`](crate::Listener), and returns the link.
/// Blocks for at most [`Options::timeout`].
pub fn dial(
    addr: SocketAddr,
    options: &Options,
    role: Role,
    hello: &[u8],
) -> Result<Link, ConnectError> {
    dial_for(&SharedQueue::default(), addr, options, role, hello)
}

/// Like [`dial`], for a link that will join the [`Links`](crate::Links) that `shared` came from.
pub fn dial_for(
    shared: &SharedQueue,
    addr: SocketAddr,
    options: &Options,
    role: Role,
    hello: &[u8],
) -> Result<Link, ConnectError> {
    check(options).map_err(|error| ConnectError::Fabric {
        addr,
        fabric: Fabric::Verbs,
        reason: error.to_string(),
        permanent: is_permanent(&error),
    })?;
    let mut wire = request(addr, options, role, true, hello)?;
    let (mut transport, mut verbs_fault, mut is_second_choice) = (None, None, false);
    loop {
        let expected = [
            Tag::Offer,
            Tag::Decline,
            Tag::Welcome,
            Tag::Impossible,
            Tag::Refusal,
        ];
        match wire.receive(&expected, MESSAGE_MAX_BYTES)? {
            (Tag::Offer, body) => {
                let fabric = wire.parse(&body, |fields| fields.fabric()?)?;
                if options.fabric.is_some_and(|named| named != fabric) {
                    return Err(
                        wire.violation(format!("it offered {fabric}, which was not asked for"))
                    );
                }
                let fault;
                (transport, fault) = match take_offer(&mut wire, options, shared, role, fabric) {
                    Ok(transport) => (Some(transport), None),
                    Err(Setback::Local(error)) => {
                        wire.decline(&error)?;
                        (None, Some(error.to_string()))
                    }
                    Err(Setback::Declined { reason, .. }) => {
                        (None, Some(format!("at {addr}, {reason}")))
                    }
                    Err(Setback::Fatal(error)) => return Err(error),
                };
                is_second_choice |= fault.is_some();
                if fabric == Fabric::Verbs {
                    verbs_fault = fault;
                }
            }
            (Tag::Decline, _) => (transport, is_second_choice) = (None, true),
            (Tag::Welcome, _) => {
                let transport =
                    transport.ok_or_else(|| wire.violation("it agreed on no fabric"))?;
                wire.finish()?;
                if let Some(fault) = verbs_fault {
                    report_fallback(&fault);
                }
                let mut link = Link::dialed(transport, addr, role);
                link.0.is_second_choice = is_second_choice;
                return Ok(link);
            }
            (Tag::Impossible, body) => {
                return Err(wire.parse(&body, |fields| {
                    let (fabric, permanent) = (fields.fabric()??, fields.flag()?);
                    Some(ConnectError::Fabric {
                        addr,
                        fabric,
                        permanent,
                        reason: fields.text(),
                    })
                })?);
            }
            (_, reason) => {
                return Err(ConnectError::Refused {
                    addr,
                    reason: Fields(&reason).text(),
                });
            }
        }
    }
}

/// Sends one authenticated request over TCP and returns the handler's answer. Blocks for at most
/// [`Options::timeout`].
pub fn ask(
    addr: SocketAddr,
    options: &Options,
    role: Role,
    payload: &[u8],
) -> Result<Vec<u8>, ConnectError> {
    let mut wire = request(addr, options, role, false, payload)?;
    match wire.receive(&[Tag::Answer, Tag::Refusal], MESSAGE_MAX_BYTES)? {
        (Tag::Answer, answer) => Ok(answer),
        (_, reason) => Err(ConnectError::Refused {
            addr,
            reason: Fields(&reason).text(),
        }),
    }
}

fn request(
    addr: SocketAddr,
    options: &Options,
    role: Role,
    wants_link: bool,
    payload: &[u8],
) -> Result<Wire, ConnectError> {
    if payload.len() > REQUEST_MAX_BYTES {
        return Err(ConnectError::TooLarge {
            addr,
            len: payload.len(),
            max: REQUEST_MAX_BYTES,
        });
    }
    let mut wire = Wire::connect(addr, options.timeout)?;
    auth::greet(&mut wire, options, role)?;
    wire.send(
        Tag::Request,
        &[&[wants_link.into(), fabric_code(options.fabric)], payload],
    )?;
    Ok(wire)
}

fn take_offer(
    wire: &mut Wire,
    options: &Options,
    shared: &SharedQueue,
    role: Role,
    fabric: Fabric,
) -> Attempt<AnyTransport> {
    Ok(match fabric {
        Fabric::Shm => AnyTransport::Shm(shm::dial(wire)?),
        Fabric::Verbs => AnyTransport::Verbs(Box::new(verbs::dial(wire, options, shared, role)?)),
        Fabric::Tcp => {
            let socket = wire.lasting_socket()?;
            wire.step(&[])?;
            AnyTransport::Tcp(tcp::Channel::new(socket))
        }
    })
}
