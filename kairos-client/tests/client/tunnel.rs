//! A TCP relay on a loopback port, as `ssh -L` makes one.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use kairos_cluster::Address;

/// A tunnel that is sent these bytes swallows them, and is cut until it is mended.
pub const FUSE: &[u8] = b"these bytes cut the tunnel";

/// These get through first, and the answer to them does not.
pub const LATE_FUSE: &[u8] = b"these bytes pass, and then cut the tunnel";

pub struct Tunnel {
    pub entrance: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    is_cut: AtomicBool,
    is_closed: AtomicBool,
}

impl Tunnel {
    pub fn to(exit: &Address) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (entrance, exit) = (listener.local_addr().unwrap(), exit.to_string());
        let state = Arc::<State>::default();
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            let callers = listener.incoming().flatten();
            for near in callers.take_while(|_| !shared.is_closed.load(SeqCst)) {
                let far = (!shared.is_cut.load(SeqCst)).then(|| TcpStream::connect(&exit));
                let Some(Ok(far)) = far else { continue };
                let back = (far.try_clone().unwrap(), near.try_clone().unwrap());
                for ((from, to), is_outward) in [((near, far), true), (back, false)] {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || relay(from, to, is_outward, &shared));
                }
            }
        });
        Self { entrance, state }
    }

    pub fn is_cut(&self) -> bool {
        self.state.is_cut.load(SeqCst)
    }

    pub fn mend(&self) {
        self.state.is_cut.store(false, SeqCst);
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, is_outward: bool, state: &State) {
    let (mut buffer, _) = ([0; 1 << 16], to.set_nodelay(true));
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let bytes = &buffer[..len];
        let has = |fuse: &[u8]| bytes.windows(fuse.len()).any(|window| window == fuse);
        if is_outward && has(FUSE) {
            state.is_cut.store(true, SeqCst);
        } else if is_outward && has(LATE_FUSE) && !state.is_cut.swap(true, SeqCst) {
            let _ = to.write_all(bytes);
        }
        if state.is_cut.load(SeqCst) || to.write_all(bytes).is_err() {
            break;
        }
    }
    let _ = [from, to].map(|socket| socket.shutdown(Shutdown::Both));
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.state.is_closed.store(true, SeqCst);
        // The listening thread looks only when somebody calls.
        let _ = TcpStream::connect(self.entrance);
    }
}
