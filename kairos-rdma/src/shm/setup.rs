//! Passes memory to a dialer on the same host.
//!
//! The acceptor listens on an abstract Unix socket, which leaves no file behind. Anyone on the host
//! can find that socket, so the dialer must show a token that it was given over TCP.

use std::{
    io::{self, IoSlice, IoSliceMut, Read, Write},
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixListener, UnixStream},
    },
};

use nix::{
    errno::Errno,
    sys::socket::{
        AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, UnixAddr,
        connect, getsockopt, recvmsg, sendmsg, socket, sockopt::PeerCredentials,
    },
    unistd::geteuid,
};

use super::{
    channel::Channel,
    ring::{End, HEADER_BYTES, Rings},
};
use crate::{
    Error, Export, Fabric, Mapping, Result, Role,
    error::During,
    fork::CloseOnFork,
    limits::REGIONS_MAX,
    memory::{Access, Memory},
    random::random,
    wire::{Attempt, Wire},
};

/// Connections looked at in search of the dialer's.
const CALLERS_MAX: usize = 64;

type Token = [u8; 16];

fn socket_name(id: Token) -> String {
    format!("kairos-{:032x}", u128::from_le_bytes(id))
}

pub(crate) fn accept(wire: &mut Wire, role: Role, regions: &[Export]) -> Attempt<Channel> {
    let (id, token): (Token, Token) = (random(), random());
    let listener = SocketAddr::from_abstract_name(socket_name(id))
        .and_then(|address| UnixListener::bind_addr(&address))
        .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
        .during("listen on a Unix socket")?;
    wire.offer(Fabric::Shm)?;
    wire.step(&[id, token].concat())?;
    wire.await_step()?;

    let socket = find_dialer(&listener, token)?;
    let ring_bytes = match role {
        Role::Client => 256 << 10,
        Role::Peer => 1 << 20,
    };
    let (memory, file) = Memory::create(
        c"kairos-rings",
        HEADER_BYTES + 2 * ring_bytes,
        Access::ReadWrite,
    )
    .during("create shared rings")?;
    wire.step(&(regions.len() as u32).to_le_bytes())?;
    let files = [file.as_fd()]
        .into_iter()
        .chain(regions.iter().map(|region| region.file.as_fd()));
    for file in files {
        socket
            .set_write_timeout(Some(wire.time_left()?))
            .during("set a timeout")?;
        if let Err(error) = send_file(&socket, file) {
            // The dialer speaks next, and its reason is the better one if it gave up first.
            drop(socket);
            wire.await_step()?;
            return Ok(Err(error).during("pass shared memory")?);
        }
    }
    wire.await_step()?;
    Ok(channel(memory, End::Acceptor, socket, Vec::new())?)
}

pub(crate) fn dial(wire: &mut Wire) -> Attempt<Channel> {
    let invitation = wire.await_step()?;
    let (id, token) = wire.parse(&invitation, |fields| {
        Some((fields.array()?, fields.array()?))
    })?;
    let socket = call(id, token)?;
    wire.step(&[])?;

    let count = wire.await_step()?;
    let count = wire.parse(&count, |fields| {
        fields.u32().filter(|&count| count as usize <= REGIONS_MAX)
    })?;
    let map = |access| -> Attempt<Memory> {
        socket
            .set_read_timeout(Some(wire.time_left()?))
            .during("set a timeout")?;
        let file = receive_file(&socket).during("receive shared memory")?;
        Ok(Memory::open(file, access).during("map shared memory")?)
    };
    let rings = map(Access::ReadWrite)?;
    let mappings = (0..count)
        .map(|_| map(Access::Read).map(Mapping::new))
        .collect::<Attempt<_>>()?;
    let channel = channel(rings, End::Dialer, socket, mappings)?;
    wire.step(&[])?;
    Ok(channel)
}

fn channel(
    memory: Memory,
    end: End,
    socket: CloseOnFork<UnixStream>,
    mappings: Vec<Mapping>,
) -> Result<Channel> {
    socket
        .set_nonblocking(true)
        .during("configure a Unix socket")?;
    let rings = Rings::new(memory, end)
        .ok_or_else(|| Error::Invalid("the shared rings have an impossible size".into()))?;
    Ok(Channel::new(rings, socket, mappings))
}

fn call(id: Token, token: Token) -> Result<CloseOnFork<UnixStream>> {
    // Connecting to a full backlog would otherwise block past the deadline.
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let open = || socket(AddressFamily::Unix, SockType::Stream, flags, None).map(UnixStream::from);
    let mut socket = CloseOnFork::open(open).during("open a Unix socket")?;
    let called = UnixAddr::new_abstract(socket_name(id).as_bytes())
        .and_then(|address| connect(socket.as_raw_fd(), &address));
    if called == Err(Errno::ECONNREFUSED) {
        return Err(Error::Unavailable(
            "shared memory needs both ends on one host and in one network namespace".into(),
        ));
    }
    called.during("connect to a Unix socket")?;
    socket
        .set_nonblocking(false)
        .and_then(|()| socket.write_all(&token))
        .during("write to a Unix socket")?;
    Ok(socket)
}

/// The dialer has already connected and written its token, so nothing here waits.
fn find_dialer(listener: &UnixListener, token: Token) -> Result<CloseOnFork<UnixStream>> {
    for _ in 0..CALLERS_MAX {
        let mut socket = CloseOnFork::open(|| listener.accept().map(|(socket, _)| socket))
            .during("accept the dialer's Unix socket")?;
        let mut shown = Token::default();
        socket
            .set_nonblocking(true)
            .during("configure a Unix socket")?;
        if socket.read_exact(&mut shown).is_err() || shown != token {
            continue;
        }
        let theirs = getsockopt(&*socket, PeerCredentials)
            .during("identify the dialer")?
            .uid();
        let ours = geteuid().as_raw();
        if theirs != ours && theirs != 0 {
            return Err(Error::Unavailable(format!(
                "shared memory is open only to the listener's user ({ours}) and root, not to user {theirs}"
            )));
        }
        socket
            .set_nonblocking(false)
            .during("configure a Unix socket")?;
        return Ok(socket);
    }
    Err(Error::Down(
        "other processes crowded the dialer off the Unix socket".into(),
    ))
}

fn send_file(socket: &UnixStream, file: BorrowedFd<'_>) -> nix::Result<()> {
    let files = [file.as_raw_fd()];
    let (data, rights) = ([IoSlice::new(&[0])], [ControlMessage::ScmRights(&files)]);
    loop {
        match sendmsg::<()>(
            socket.as_raw_fd(),
            &data,
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        ) {
            Err(Errno::EINTR) => {}
            sent => return sent.map(drop),
        }
    }
}

fn receive_file(socket: &UnixStream) -> io::Result<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut files = Vec::new();
    loop {
        let mut data = [IoSliceMut::new(&mut byte)];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = match recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), flags) {
            Err(Errno::EINTR) => continue,
            message => message?,
        };
        for control in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(received) = control {
                // SAFETY: the kernel has just opened these descriptors, and nothing else owns them.
                files.extend(
                    received
                        .into_iter()
                        .map(|file| unsafe { OwnedFd::from_raw_fd(file) }),
                );
            }
        }
        return files
            .pop()
            .ok_or_else(|| io::Error::other("no descriptor came"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_without_the_token_is_passed_over() {
        let (id, token) = (random(), random());
        let address = SocketAddr::from_abstract_name(socket_name(id)).unwrap();
        let listener = UnixListener::bind_addr(&address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let _silent = UnixStream::connect_addr(&address).unwrap();
        let _wrong = call(id, random()).unwrap();
        let mut dialer = call(id, token).unwrap();
        dialer.write_all(b"!").unwrap();

        let mut mark = [0];
        find_dialer(&listener, token)
            .unwrap()
            .read_exact(&mut mark)
            .unwrap();
        assert_eq!(&mark, b"!");
    }
}
