//! Units, addresses and secrets.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use kairos_cluster::units::*;
use kairos_cluster::{Access, Address, Target};
use proptest::prelude::*;

#[test]
fn units_are_read_in_their_usual_spellings() {
    for (text, ns) in [
        ("160us", 160_000),
        ("160µs", 160_000),
        (" 160 μS", 160_000),
        ("1.5s", 1_500_000_000),
        (".5ms", 500_000),
        ("2min", 120_000_000_000),
        ("0", 0),
    ] {
        assert_eq!(parse_duration(text), Ok(Duration::from_nanos(ns)), "{text}");
    }
    for (text, bytes) in [
        ("2GiB", 2 << 30),
        ("2g", 2 << 30),
        ("2GB", 2_000_000_000),
        ("4_096", 4096),
    ] {
        assert_eq!(parse_size(text), Ok(bytes), "{text}");
    }
    assert_eq!(
        [parse_count("20M"), parse_count("1.5k")],
        [Ok(20_000_000), Ok(1500)]
    );
}

#[test]
fn doubtful_amounts_are_refused() {
    for text in [
        "", "5", "s", "-1s", "1,5s", "1.2.3s", "1e3s", "1s2", "999999d",
    ] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
    for text in [
        "1.000",
        "1,000",
        "1 000",
        "2é",
        "2GiBs",
        "20000000000TiB",
        &"9".repeat(50),
    ] {
        assert!(
            parse_size(text).is_err() && parse_count(text).is_err(),
            "{text}"
        );
    }
}

#[test]
fn amounts_are_written_in_a_fitting_unit() {
    assert_eq!(format_duration(Duration::from_millis(1500)), "1.5s");
    assert_eq!(
        [format_size(2 << 30), format_size(1025), format_size(0)],
        ["2GiB", "1025B", "0B"]
    );
    assert_eq!(
        [format_count(20_000_000), format_count(100)],
        ["20M", "100"]
    );
    assert_eq!(
        approximate_duration(Duration::from_nanos(1_234_567)),
        "1.23ms"
    );
    assert_eq!(
        [approximate_count(999_999), approximate_size(12_345_678)],
        ["1.00M", "11.8MiB"]
    );
}

proptest! {
    #[test]
    fn exact_formats_parse_back(digits in 0u64..100_000, tens in 0u32..8, twos in 0u32..22) {
        let value = (digits * 10u64.pow(tens)) << twos;
        prop_assert_eq!(parse_size(&format_size(value)), Ok(value));
        prop_assert_eq!(parse_count(&format_count(value)), Ok(value));
        let duration = Duration::from_nanos(value);
        prop_assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
    }
}

#[test]
fn addresses_have_one_spelling() {
    for (text, shown, loopback) in [
        ("LocalHost:1", "localhost:1", true),
        ("127.0.0.9:1", "127.0.0.9:1", true),
        ("[0:0::1]:1", "[::1]:1", true),
        ("[FE80::1%eth0]:1", "[fe80::1%eth0]:1", false),
        ("localhost.example:1", "localhost.example:1", false),
    ] {
        let address: Address = text.parse().unwrap();
        assert_eq!(
            (address.to_string().as_str(), address.is_loopback()),
            (shown, loopback)
        );
    }
    for text in [
        "db1",
        ":1",
        "db1:",
        "::1:7400",
        "[::1]",
        "[db1]:1",
        "10.1:1",
        "a b:1",
        "tcp://a:1",
    ] {
        assert!(text.parse::<Address>().is_err(), "{text}");
    }
    let found = "localhost:9".parse::<Address>().unwrap().resolve().unwrap();
    assert!(
        found
            .iter()
            .all(|found| found.ip().is_loopback() && found.port() == 9)
    );
}

#[test]
fn a_target_is_an_address_or_else_a_path() {
    assert_eq!(
        Target::parse("db1:1"),
        Target::Address("db1:1".parse().unwrap())
    );
    for path in ["cluster.toml", "./db1:1", "/tmp/a:1/cluster.toml"] {
        assert_eq!(Target::parse(path), Target::File(path.into()));
    }
}

#[test]
fn secrets_must_be_long_private_and_different() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name: &str, secret: &str, mode| {
        fs::write(dir.path().join(name), secret).unwrap();
        fs::set_permissions(dir.path().join(name), Permissions::from_mode(mode)).unwrap();
    };
    let access = Access {
        client_secret_file: Some(dir.path().join("client")),
        peer_secret_file: Some(dir.path().join("peer")),
        insecure: false,
    };
    write("client", "0123456789abcdef\r\n", 0o600);
    assert_eq!(
        access.client_secret().unwrap().unwrap(),
        b"0123456789abcdef"
    );
    assert!(
        access
            .peer_secret()
            .unwrap_err()
            .to_string()
            .contains("cannot read")
    );
    for (secret, mode, cause) in [
        ("0123456789abcdef", 0o600, "equals"),
        ("0123456789abcde\n", 0o600, "shorter"),
        ("fedcba9876543210", 0o640, "chmod 600"),
    ] {
        write("peer", secret, mode);
        let message = access.peer_secret().unwrap_err().to_string();
        assert!(
            message.contains(cause) && !message.contains(secret.trim()),
            "{message}"
        );
    }
    write("peer", "fedcba9876543210", 0o600);
    assert_eq!(access.peer_secret().unwrap().unwrap(), b"fedcba9876543210");
    assert_eq!(Access::default().peer_secret(), Ok(None));
}
