//! Devices that are of no use, that fail and that vanish, played by a fake library.

use std::{
    net::{IpAddr, Ipv4Addr, TcpListener, TcpStream},
    thread,
    time::Instant,
};

use super::*;
use crate::{
    Error, Fabric, LinkError, Options, PortState, Protocol, Region,
    fork::CloseOnFork,
    memory::{Access, Memory},
    verbs::{
        Exported,
        sys::fake::{Counts, Fake},
        tether::Tether,
    },
};

const FIRST_PORT: Option<IpAddr> = Some(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)));
/// `IBV_TRANSPORT_UNSPECIFIED`, which EFA reports.
const UNSPECIFIED: i32 = 4;

fn eventually<T>(what: &str, mut find: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if let Some(found) = find() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

fn await_closed(fake: &Fake) {
    eventually("the device to be closed", || {
        (fake.counts().contexts == 0).then_some(())
    });
}

fn pin(region: &Region, fabric: Option<Fabric>) -> Result<()> {
    let options = Options {
        fabric,
        ..Options::default()
    };
    region.export().register(&options, FIRST_PORT)
}

/// A link's tether at a port of the device, and that of its other end.
fn link(device: &Device, port: u8) -> [Arc<Tether>; 2] {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap());
    let far = listener.accept().map(|(socket, _)| socket);
    let ends = [near, far].map(|socket| CloseOnFork::open(|| socket).unwrap());
    let ends = ends.map(|socket| Arc::new(Tether::new(socket, port)));
    device.context.dependents.add(&ends[0]);
    ends
}

#[track_caller]
fn assert_interrupted(ends: &[Arc<Tether>; 2], cause: &str) {
    let endings = ends
        .each_ref()
        .map(|end| eventually(cause, || end.ending()));
    let causes = [cause.into(), format!("at the other end, {cause}")];
    assert_eq!(endings, causes.map(LinkError::Interrupted));
}

#[test]
fn nothing_is_pinned_for_efa_iwarp_or_usnic_and_the_reason_is_given() {
    Fake::run("nothing_is_pinned_for_efa_iwarp_or_usnic", |fake| {
        let region = Region::new(4096).unwrap();
        for (transport, protocol, words) in [
            (UNSPECIFIED, Protocol::Other, "EFA"),
            (sys::IBV_TRANSPORT_IWARP, Protocol::Iwarp, "iWARP"),
            (sys::IBV_TRANSPORT_USNIC_UDP, Protocol::Usnic, "usNIC"),
        ] {
            fake.plug(transport);
            assert_eq!(
                ports(None).unwrap()[0].state,
                PortState::Unsupported(protocol)
            );
            pin(&region, None).unwrap();
            let error = pin(&region, Some(Fabric::Verbs)).unwrap_err();
            let is_told = |why: &str| why.contains("fake0") && why.contains(words);
            assert!(
                matches!(&error, Error::Unavailable(why) if is_told(why)),
                "{error}"
            );
            assert_eq!(fake.counts().registrations, 0);
            await_closed(fake);
        }
        fake.plug(sys::IBV_TRANSPORT_IB);
        pin(&region, None).unwrap();
        assert_eq!(fake.counts().registrations, 1);
    });
}

#[test]
fn a_device_stays_open_only_while_it_is_used() {
    Fake::run("a_device_stays_open_only_while_it_is_used", |fake| {
        fake.plug(sys::IBV_TRANSPORT_IB);
        assert_eq!(ports(None).unwrap().len(), 2);
        await_closed(fake);

        // The watcher looks after each event, so a link's interruption shows that it has looked.
        let region = Region::new(4096).unwrap();
        pin(&region, None).unwrap();
        for _ in 0..2 {
            let ends = link(&Device::open("fake0").unwrap(), 1);
            fake.raise(sys::IBV_EVENT_PORT_ERR, 1);
            assert_interrupted(&ends, "RDMA port fake0:1 went down");
        }
        pin(&region, None).unwrap();
        assert_eq!(fake.counts().registrations, 1);
        drop(region);
        await_closed(fake);
    });
}

#[test]
fn a_device_that_fails_or_vanishes_is_let_go_and_can_be_used_again() {
    Fake::run("a_device_that_fails_or_vanishes_is_let_go", |fake| {
        let region = Region::new(4096).unwrap();
        let fail = || fake.raise(sys::IBV_EVENT_DEVICE_FATAL, 0);
        let losses: [(&dyn Fn(), _); 3] = [
            (&fail, "RDMA device fake0 has failed"),
            (&|| fake.unplug(), "RDMA device fake0 was removed"),
            (&fail, "RDMA device fake0 has failed"),
        ];
        for (registrations, (lose, cause)) in (1..).zip(losses) {
            fake.plug(sys::IBV_TRANSPORT_IB);
            pin(&region, Some(Fabric::Verbs)).unwrap();
            let counts = |open| Counts {
                contexts: open,
                regions: open,
                registrations,
            };
            assert_eq!(fake.counts(), counts(1));
            let device = Device::open("fake0").unwrap();
            let links = [1, 2].map(|port| link(&device, port));
            lose();
            links
                .iter()
                .for_each(|ends| assert_interrupted(ends, cause));
            // A link whose set-up outlasted the device.
            assert_interrupted(&link(&device, 1), cause);
            let store = Exported::new(Memory::create(c"test", 4096, Access::Read).unwrap().0);
            assert!(matches!(
                store.share(&device.client_domain),
                Err(Error::Down(_))
            ));
            drop(device);
            await_closed(fake);
            assert_eq!(fake.counts(), counts(0));
        }
    });
}

#[test]
fn a_port_that_goes_down_ends_only_its_own_links() {
    Fake::run("a_port_that_goes_down_ends_only_its_own_links", |fake| {
        fake.plug(sys::IBV_TRANSPORT_IB);
        let device = Device::open("fake0").unwrap();
        let [[near, far], lost] = [1, 2].map(|port| link(&device, port));
        fake.raise(sys::IBV_EVENT_PORT_ERR, 2);
        assert_interrupted(&lost, "RDMA port fake0:2 went down");
        assert_eq!([near.ending(), far.ending()], [None, None]);
        drop(near);
        assert_eq!(
            eventually("the end", || far.ending()),
            LinkError::PeerClosed
        );
    });
}
