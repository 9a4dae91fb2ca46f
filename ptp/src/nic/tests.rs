//! Interfaces and clocks on a made-up host.

use super::*;

/// A made-up `/sys/class`. `ethN` and `ibN` have `/dev/ptpN`, as do their VLANs. Nothing else has a
/// PHC, and so a bond is that of an old kernel.
pub(crate) struct FakeHost(tempfile::TempDir);

impl FakeHost {
    pub fn new(addresses: &[(&str, &str)]) -> Self {
        let host = Self(tempfile::tempdir().unwrap());
        for (name, address) in addresses {
            host.write(&format!("net/{name}/address"), address);
        }
        host
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    pub fn add_virtual_clock(&self, physical: u32, index: u32) {
        self.write(&format!("ptp/ptp{physical}/ptp{index}/dev"), "");
    }

    pub fn nics(&self) -> Nics {
        Nics::new(self.0.path().into(), |name| {
            let number = name.strip_prefix("eth").or(name.strip_prefix("ib"));
            Ok(number.and_then(|number| number.split('.').next()?.parse().ok()))
        })
    }
}

const ADDRESS: &str = "52:54:00:00:00:01";
const IDENTITY: ClockIdentity = ClockIdentity(0x5254_00ff_fe00_0001);

fn bonded() -> FakeHost {
    let host = FakeHost::new(&[("bond0", ADDRESS), ("eth0", ADDRESS), ("eth1", ADDRESS)]);
    for port in ["net/eth0/master", "net/eth1/master"] {
        std::os::unix::fs::symlink("../bond0", host.0.path().join(port)).unwrap();
    }
    host.write("net/bond0/bonding/active_slave", "eth0");
    host
}

#[test]
fn an_identity_names_the_interface_with_that_address() {
    let infiniband = "00:00:10:87:fe:80:00:00:00:00:00:00:0c:42:a1:03:00:65:43:21";
    let host = FakeHost::new(&[
        ("bridge", ADDRESS),
        ("eth0", "52:54:00:00:00:02"),
        ("eth1", ADDRESS),
        ("eth1.7", ADDRESS),
        ("ib2", infiniband),
        ("tunnel", ""),
    ]);
    let mut nics = host.nics();
    assert_eq!(nics.identify(IDENTITY), Some(("eth1".into(), phc_path(1))));
    let guid = ClockIdentity(0x0c42_a103_0065_4321);
    assert_eq!(nics.identify(guid), Some(("ib2".into(), phc_path(2))));
    assert_eq!(nics.identify(ClockIdentity(7)), None);
}

#[test]
fn an_identity_that_fits_several_clocks_names_none() {
    assert_eq!(bonded().nics().identify(IDENTITY), None);
    let host = FakeHost::new(&[("eth0", ADDRESS)]);
    host.add_virtual_clock(0, 5);
    assert_eq!(host.nics().identify(IDENTITY), None);
}

#[test]
fn a_bond_has_the_clock_of_its_active_port() {
    let host = bonded();
    let nics = host.nics();
    for (port, phc) in [("eth0", Some(0)), ("eth1", Some(1)), ("", None)] {
        host.write("net/bond0/bonding/active_slave", port);
        assert_eq!(nics.clock("bond0", None), phc.map(phc_path));
    }
}

#[test]
fn an_interface_stands_for_a_steered_virtual_clock_only_if_it_is_its_own() {
    let host = FakeHost::new(&[]);
    for (physical, index) in [(0, 4), (0, 5), (1, 6)] {
        host.add_virtual_clock(physical, index);
    }
    for (steered, clock) in [(5, 5), (6, 0), (1, 0)] {
        let found = host.nics().clock("eth0", Some(&phc_path(steered)));
        assert_eq!(found, Some(phc_path(clock)));
    }
}

#[test]
fn a_stated_error_is_refused_for_a_phc_beneath_virtual_clocks() {
    let host = FakeHost::new(&[]);
    host.add_virtual_clock(0, 4);
    host.add_virtual_clock(0, 5);
    let remedy = host.nics().steerable_phc("eth0").unwrap_err().remedy();
    assert!(remedy.ends_with("/dev/ptp4 or /dev/ptp5"), "{remedy}");
    assert_eq!(host.nics().steerable_phc("eth1").unwrap(), phc_path(1));
}

#[test]
fn the_source_to_recommend_is_the_bond_then_the_interface_then_the_device() {
    let host = bonded();
    for (port, steered, source) in [
        ("eth0", 0, "bond0"),
        ("eth1", 1, "eth1"),
        ("eth0", 9, "/dev/ptp9"),
    ] {
        assert_eq!(
            host.nics().source(port, &phc_path(steered)).to_string(),
            source
        );
    }
}
