//! The public API on the host's own system clock, with stand-ins for ptp4l.

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use kairos_ptp::{
    Clock, Config, Error, PortState, Source, Timestamping, interface_phc, query_ptp4l,
};

const PATIENCE: Duration = Duration::from_secs(60);

fn system_ns() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_nanos() as u64
}

fn asking(socket: &Path) -> Config {
    Config {
        ptp4l_socket: Some(socket.into()),
        ..Config::default()
    }
}

/// Answers one round as a software-timestamping ptp4l whose second port is locked.
fn answer_one_round(socket: &UnixDatagram) {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for _ in 0..7 {
        let mut request = [0; 54];
        let (_, client) = socket.recv_from(&mut request).unwrap();
        assert_eq!(client.as_pathname(), None, "the client's socket has a file");
        let port = |number: u8, rest: &[u8]| [&[0; 9][..], &[number], rest, &[0; 16]].concat();
        let time_status = [
            &(-1234i64).to_be_bytes()[..],
            &system_ns().to_be_bytes(),
            &[1; 34],
        ];
        let answers = match u16::from_be_bytes([request[52], request[53]]) {
            0x2004 => vec![port(1, &[6]), port(2, &[9]), port(3, &[2])],
            0xC004 => vec![port(1, b"\x06\0\x01a"), port(2, b"\x09\0\x01b")],
            0x2001 => vec![[&[0; 10][..], &(5000i64 << 16).to_be_bytes()].concat()],
            0xC009 | 0x2002 => vec![],
            0x2003 => vec![vec![0; 4]],
            _ => vec![time_status.concat()],
        };
        socket.send_to_addr(b"noise", &client).unwrap();
        for data in answers {
            let mut reply = [&request[..], &data].concat();
            reply[3] += data.len() as u8;
            reply[46] = 2;
            reply[51] += data.len() as u8;
            socket.send_to_addr(&reply, &client).unwrap();
        }
    }
}

#[test]
fn a_stated_zero_reads_exactly_what_the_system_clock_reads() {
    let clock = Clock::open(&Config {
        stated_error: Some(Duration::ZERO),
        ..Config::default()
    })
    .unwrap();
    assert!(clock.wait_settled(Duration::ZERO));
    let mut last_monotonic_ns = 0;
    for _ in 0..10_000 {
        let (before_ns, now, after_ns) = (system_ns(), clock.now(), system_ns());
        assert!((before_ns..=after_ns).contains(&now.time_ns));
        assert_eq!((now.error_ns, now.trusted), (Some(0), true));
        assert!(now.monotonic_ns >= last_monotonic_ns);
        last_monotonic_ns = now.monotonic_ns;
    }
}

#[test]
fn two_openings_of_the_system_clock_agree_to_the_nanosecond() {
    // Equal settings would share one sampler.
    let [first, second] = [0, 1].map(|ns| {
        let config = Config {
            stated_error: Some(Duration::from_nanos(ns)),
            ..Config::default()
        };
        Clock::open(&config).unwrap().now()
    });
    assert_eq!(
        first.time_ns - first.monotonic_ns,
        second.time_ns - second.monotonic_ns
    );
}

#[test]
fn without_ptp4l_the_system_clock_is_trusted_and_says_why_it_has_no_bound() {
    let folder = tempfile::tempdir().unwrap();
    let clock = Clock::open(&asking(&folder.path().join("absent"))).unwrap();
    assert!(clock.now().trusted && clock.wait_settled(PATIENCE));
    let json = serde_json::to_value(clock.status()).unwrap();
    assert_eq!(
        (&json["source"], &json["timescale"]),
        (&"system".into(), &"utc".into())
    );
    assert_eq!(
        (&json["trusted"], &json["synchronized"]),
        (&true.into(), &false.into())
    );
    assert!(json["error_ns"].is_null());
    assert!(
        json["reason"]
            .as_str()
            .unwrap()
            .contains("clock-sync.sh start")
    );
}

#[test]
fn the_locked_port_of_several_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ptp4l");
    let socket = UnixDatagram::bind(&path).unwrap();
    let server = std::thread::spawn(move || answer_one_round(&socket));
    let status = query_ptp4l(&asking(&path)).unwrap();
    server.join().unwrap();
    assert_eq!(
        (status.port_state, status.interface.as_deref()),
        (PortState::Slave, Some("b"))
    );
    assert_eq!((status.offset_ns, status.path_delay_ns), (-1234, 5000));
    assert_eq!(status.timestamping, Some(Timestamping::Software));
    assert_eq!(status.grandmaster.to_string(), "010101.0101.010101");
}

#[test]
fn a_silent_ptp4l_is_told_from_a_dead_one() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ptp4l");
    let config = Config {
        ptp4l_domain: 24,
        ..asking(&path)
    };
    let socket = UnixDatagram::bind(&path).unwrap();
    assert!(
        query_ptp4l(&config)
            .unwrap_err()
            .cause()
            .contains("domain 24")
    );
    drop(socket);
    assert!(matches!(query_ptp4l(&config), Err(Error::Ptp4lAbsent(_))));
}

#[test]
fn what_is_no_clock_is_refused_by_name() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let open = |source| {
        Clock::open(&Config {
            source,
            ..Config::default()
        })
        .unwrap_err()
    };
    assert!(matches!(
        open(Source::Device(file.path().into())),
        Error::Read(..)
    ));
    assert!(matches!(
        open(Source::Device(file.path().with_extension("absent"))),
        Error::Open(..)
    ));
    assert!(matches!(interface_phc("lo"), Err(Error::NoPhc(_))));
    for name in ["kairos-absent", "a-name-far-too-long-for-the-kernel"] {
        let message = open(Source::Interface(name.into())).to_string();
        assert!(
            message.contains(name) && message.contains("ip -brief link"),
            "{message}"
        );
    }
}
