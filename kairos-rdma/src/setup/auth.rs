//! The greeting: versions, then mutual challenge and response.
//!
//! The dialer proves itself first, so a stranger gets nothing to guess a secret against. A proof
//! covers its sender's side, the role and both nonces, so it cannot be replayed or reflected.

use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::{
    ConnectError, Options, Role, Secret,
    fields::Fields,
    random::random,
    wire::{Tag, Wire},
};

/// The first ten bytes in each direction, these and the version, must never change their layout.
const MAGIC: [u8; 8] = *b"KAIROS\r\n";
const VERSION: u16 = 1;
const FRAME_MAX_BYTES: usize = 256;

type Nonce = [u8; 32];

struct Transcript {
    role: Role,
    dialer: Nonce,
    listener: Nonce,
}

impl Transcript {
    fn proof(&self, secret: &Secret, side: &str) -> Hmac<Sha256> {
        let mac = Hmac::new_from_slice(secret.expose()).expect("HMAC takes a key of any length");
        mac.chain_update(format!("kairos {VERSION} {side} {}", self.role))
            .chain_update(self.dialer)
            .chain_update(self.listener)
    }
}

fn write_preamble(wire: &mut Wire) -> Result<(), ConnectError> {
    wire.write(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())
}

fn read_preamble(wire: &mut Wire) -> Result<u16, ConnectError> {
    let mut preamble = [0; 10];
    wire.read(&mut preamble)?;
    let [magic @ .., low, high] = preamble;
    if magic != MAGIC {
        return Err(wire.violation("its greeting is another program's; check the address and port"));
    }
    Ok(u16::from_le_bytes([low, high]))
}

fn check_version(wire: &Wire, theirs: u16) -> Result<(), ConnectError> {
    match theirs {
        VERSION => Ok(()),
        _ => Err(ConnectError::Version {
            addr: wire.addr,
            ours: VERSION,
            theirs,
        }),
    }
}

/// The dialer's side.
pub(super) fn greet(wire: &mut Wire, options: &Options, role: Role) -> Result<(), ConnectError> {
    write_preamble(wire)?;
    let version = read_preamble(wire)?;
    check_version(wire, version)?;
    let addr = wire.addr;
    let denied = |reason| ConnectError::Secret { addr, reason };
    let receive = |wire: &mut Wire, tag| match wire.receive(&[tag, Tag::Denial], FRAME_MAX_BYTES)? {
        (Tag::Denial, reason) => Err(denied(Fields(&reason).text())),
        (_, body) => Ok(body),
    };

    let (secret, dialer) = (options.secret(role), random());
    wire.send(
        Tag::Challenge,
        &[
            &[(role == Role::Peer).into(), secret.is_some().into()],
            &dialer,
        ],
    )?;
    let challenge = receive(wire, Tag::Challenge)?;
    let transcript = Transcript {
        role,
        dialer,
        listener: wire.parse(&challenge, Fields::array)?,
    };
    let Some(secret) = secret else { return Ok(()) };
    wire.send(
        Tag::Proof,
        &[&transcript.proof(secret, "dialer").finalize().into_bytes()],
    )?;
    let proof = receive(wire, Tag::Proof)?;
    let verdict = transcript.proof(secret, "listener").verify_slice(&proof);
    verdict.map_err(|_| denied(format!("the listener does not know the {role} secret")))
}

/// The listener's side. Returns the role that the dialer has proved.
pub(super) fn admit(wire: &mut Wire, options: &Options) -> Result<Role, ConnectError> {
    let version = read_preamble(wire)?;
    write_preamble(wire)?;
    check_version(wire, version)?;
    let (_, challenge) = wire.receive(&[Tag::Challenge], FRAME_MAX_BYTES)?;
    let (is_peer, has_secret, dialer) = wire.parse(&challenge, |fields| {
        Some((fields.flag()?, fields.flag()?, fields.array()?))
    })?;
    let role = if is_peer { Role::Peer } else { Role::Client };
    let transcript = Transcript {
        role,
        dialer,
        listener: random(),
    };

    let reason = match (options.secret(role), has_secret) {
        (Some(secret), true) => {
            wire.send(Tag::Challenge, &[&transcript.listener])?;
            let (_, proof) = wire.receive(&[Tag::Proof], FRAME_MAX_BYTES)?;
            if transcript
                .proof(secret, "dialer")
                .verify_slice(&proof)
                .is_ok()
            {
                wire.send(
                    Tag::Proof,
                    &[&transcript.proof(secret, "listener").finalize().into_bytes()],
                )?;
                return Ok(role);
            }
            format!("the two ends have different {role} secrets; give them the same one")
        }
        (Some(_), false) => {
            format!("the listener needs the {role} secret, and the dialer has none")
        }
        (None, true) => format!("the dialer has a {role} secret, and the listener has none"),
        // Otherwise anyone could walk round the client secret by claiming to be a peer.
        (None, false) if options.client_secret.is_some() => {
            "the listener has a client secret but no peer secret, so it admits no peers".into()
        }
        (None, false) => {
            wire.send(Tag::Challenge, &[&transcript.listener])?;
            return Ok(role);
        }
    };
    wire.send(Tag::Denial, &[reason.as_bytes()])?;
    Err(ConnectError::Secret {
        addr: wire.addr,
        reason,
    })
}
