//! What is asked of the device, where SoftRoCE would take anything. A fake library records it.

use std::collections::BTreeSet;

use super::{
    completion_queue::CompletionQueue,
    device::Device,
    memory_region::Buffer,
    queue_pair::{Grants, QueuePair},
    sys::{self, fake::Fake},
};
use crate::{Options, Region, SharedQueue, route};

#[test]
fn a_queue_pair_gets_the_index_of_its_partition_key() {
    Fake::run("a_queue_pair_gets_the_index_of_its_partition", |fake| {
        fake.plug(sys::IBV_TRANSPORT_IB);
        let device = Device::open("fake0").unwrap();
        for (pkey, index) in [(Some(0x8012), 2), (None, 0)] {
            let options = Options {
                pkey,
                ..Options::default()
            };
            let (route, shared) = (route(&options, None).unwrap(), SharedQueue::default());
            let grants = Grants {
                read: false,
                write: false,
            };
            QueuePair::new(device.client_domain.clone(), &shared, &route, grants, 4, 0).unwrap();
            assert_eq!(fake.last("pkey_index"), index);
        }
    });
}

#[test]
fn only_a_store_has_relaxed_ordering() {
    Fake::run("only_a_store_has_relaxed_ordering", |fake| {
        fake.plug(sys::IBV_TRANSPORT_IB);
        let domain = &Device::open("fake0").unwrap().client_domain;
        let is_relaxed = || fake.last("access") & sys::IBV_ACCESS_RELAXED_ORDERING != 0;
        let store = Region::new(4096).unwrap().export();
        store.memory.share(domain).unwrap();
        assert!(is_relaxed());
        for buffer in [Buffer::private, Buffer::writable] {
            buffer(domain, 4096).unwrap();
            assert!(!is_relaxed());
        }
    });
}

#[test]
fn completion_queues_take_the_devices_vectors_in_turn() {
    Fake::run("completion_queues_take_the_devices_vectors", |fake| {
        fake.plug(sys::IBV_TRANSPORT_IB);
        let device = Device::open("fake0").unwrap();
        let vectors = (0..4).map(|_| {
            CompletionQueue::new(&device.context, 8).unwrap();
            fake.last("vector")
        });
        assert_eq!(BTreeSet::from_iter(vectors), [0, 1, 2, 3].into());
    });
}
