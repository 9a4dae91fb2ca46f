//! Both ends of connection set-up, over loopback. The input is a byte of choices, and then all
//! that the other end says.
//!
//! No input may choose where this process connects. So neither end has an RDMA device, and the
//! dialer takes only TCP.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use kairos_rdma::{Fabric, Listener, Options, Role, Secret, Serving, ask, dial};

use crate::Target;
use crate::input::Input;

/// The input plays a dialer, and is accepted if its request reaches the listener's handler.
pub const LISTENER: Target = Target {
    run: |bytes| {
        let mut input = Input(bytes);
        let addr = listener(input.byte());
        HAS_REQUEST.store(false, Ordering::SeqCst);
        say(TcpStream::connect(addr).expect("it listens"), input.0);
        HAS_REQUEST.load(Ordering::SeqCst)
    },
    seeds: || Vec::from(SEED_CHOICES.map(|choices| record(choices).0)),
};

/// The input plays a listener, and is accepted if the dialer gets its link or answer.
pub const DIALER: Target = Target {
    run: |bytes| {
        static SOCKET: LazyLock<TcpListener> = LazyLock::new(bind);
        let mut input = Input(bytes);
        let choices = input.byte();
        thread::scope(|scope| {
            scope.spawn(|| say(SOCKET.accept().expect("the dialer calls").0, input.0));
            call(SOCKET.local_addr().expect("it is bound"), choices)
        })
    },
    seeds: || Vec::from(SEED_CHOICES.map(|choices| record(choices).1)),
};

const WANTS_LINK: u8 = 1;
const IS_PEER: u8 = 2;
const HAS_SECRETS: u8 = 4;
/// A recording cannot prove a secret, since the nonces change.
const SEED_CHOICES: [u8; 4] = [0, WANTS_LINK, IS_PEER, WANTS_LINK | IS_PEER];

static HAS_REQUEST: AtomicBool = AtomicBool::new(false);

fn bind() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").expect("loopback has a free port")
}

fn options(choices: u8) -> Options {
    let secret = |text: &str| (choices & HAS_SECRETS != 0).then(|| Secret::new(text.into()));
    Options {
        device: Some("no-such-device".into()),
        client_secret: secret("client"),
        peer_secret: secret("peer"),
        ..Options::default()
    }
}

/// The address of a real listener, which gives a link to a request with no payload.
fn listener(choices: u8) -> SocketAddr {
    static LISTENERS: LazyLock<[(SocketAddr, Serving); 2]> = LazyLock::new(|| {
        [0, HAS_SECRETS].map(|choices| {
            let listener = Listener::from_std(bind(), options(choices)).expect("it is bound");
            let addr = listener.local_addr();
            let serving = listener.serve(|request| {
                HAS_REQUEST.store(true, Ordering::SeqCst);
                if request.payload().is_empty() {
                    let _ = request.accept(&[]);
                } else {
                    request.answer(b"an answer");
                }
            });
            (addr, serving)
        })
    });
    LISTENERS[usize::from(choices & HAS_SECRETS != 0)].0
}

/// Runs a real dialer, and returns whether it succeeded.
fn call(addr: SocketAddr, choices: u8) -> bool {
    let role = [Role::Client, Role::Peer][usize::from(choices & IS_PEER != 0)];
    let options = Options {
        fabric: Some(Fabric::Tcp),
        device: None,
        ..options(choices)
    };
    match choices & WANTS_LINK {
        0 => ask(addr, &options, role, b"a question").is_ok(),
        _ => dial(addr, &options, role, &[]).is_ok(),
    }
}

/// Says everything at once, and waits for the other end to hang up, which it may do at any point.
fn say(mut socket: TcpStream, bytes: &[u8]) {
    let _ = socket.write_all(bytes);
    let _ = socket.shutdown(Shutdown::Write);
    let _ = socket.read_to_end(&mut Vec::new());
}

/// What a real dialer and a real listener say to each other, each as an input.
fn record(choices: u8) -> (Vec<u8>, Vec<u8>) {
    let relay = |mut from: &TcpStream, mut to: &TcpStream| {
        let (mut said, mut buffer) = (vec![choices], [0; 256]);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            said.extend(&buffer[..len]);
            let _ = to.write_all(&buffer[..len]);
        }
        let _ = to.shutdown(Shutdown::Write);
        said
    };
    let middle = bind();
    thread::scope(|scope| {
        scope.spawn(|| assert!(call(middle.local_addr().expect("it is bound"), choices)));
        let dialer = middle.accept().expect("the dialer calls").0;
        let listener = TcpStream::connect(listener(choices)).expect("it listens");
        thread::scope(|scope| {
            let answers = scope.spawn(|| relay(&listener, &dialer));
            let requests = relay(&dialer, &listener);
            (requests, answers.join().expect("the relay does not panic"))
        })
    })
}
