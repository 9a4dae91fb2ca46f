//! Which NUMA node the NIC and each core belong to.
//!
//! A NIC reads the memory of its own node fastest, and so does a core. So workers take the cores
//! beside the NIC first, and each worker's regions go on its core's node.

use std::fs;
use std::path::PathBuf;

pub(crate) struct Numa {
    sysfs: PathBuf,
    pub nic_node: usize,
}

impl Numa {
    /// `None` if the firmware gives the NIC no node. A software device is where its interface is.
    pub fn around(sysfs: PathBuf, device: &str, interface: Option<&str>) -> Option<Self> {
        let read = |class, name| {
            fs::read_to_string(sysfs.join(format!("class/{class}/{name}/device/numa_node"))).ok()
        };
        let text = read("infiniband", device).or_else(|| read("net", interface?))?;
        let nic_node = text.trim().parse().ok()?;
        Some(Self { sysfs, nic_node })
    }

    pub fn node_of(&self, core: usize) -> Option<usize> {
        let folder = self.sysfs.join(format!("devices/system/cpu/cpu{core}"));
        let mut names = fs::read_dir(folder).ok()?.flatten();
        names.find_map(|it| it.file_name().to_str()?.strip_prefix("node")?.parse().ok())
    }

    pub fn is_beside_nic(&self, core: usize) -> bool {
        self.node_of(core) == Some(self.nic_node)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use tempfile::TempDir;

    use super::*;

    /// Two sockets whose cores alternate, as on many servers.
    pub fn sysfs() -> TempDir {
        let sysfs = tempfile::tempdir().unwrap();
        for core in 0..6 {
            for entry in ["topology".into(), format!("node{}", core % 2)] {
                let folder = format!("devices/system/cpu/cpu{core}/{entry}");
                fs::create_dir_all(sysfs.path().join(folder)).unwrap();
            }
        }
        for (nic, node) in [
            ("infiniband/mlx5_0", "0\n"),
            ("infiniband/mlx5_1", "-1\n"),
            ("net/eth0", "1\n"),
        ] {
            let folder = sysfs.path().join(format!("class/{nic}/device"));
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("numa_node"), node).unwrap();
        }
        sysfs
    }

    #[test]
    fn a_nic_is_on_its_own_node_and_a_software_device_on_its_interfaces() {
        let sysfs = sysfs();
        for (device, interface, node) in [
            ("mlx5_0", Some("eth0"), Some(0)),
            ("mlx5_1", None, None),
            ("rxe0", Some("eth0"), Some(1)),
            ("rxe0", Some("lo"), None),
        ] {
            let numa = Numa::around(sysfs.path().into(), device, interface);
            assert_eq!(numa.map(|numa| numa.nic_node), node, "{device}");
        }
    }

    #[test]
    fn each_core_has_its_node() {
        let sysfs = sysfs();
        let numa = Numa::around(sysfs.path().into(), "mlx5_0", None).unwrap();
        let nodes = [2, 3, 6].map(|core| numa.node_of(core));
        assert_eq!(nodes, [Some(0), Some(1), None]);
    }
}
