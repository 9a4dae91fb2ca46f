//! A worker with real links, which the test takes through its rounds one at a time.

use std::net::Ipv4Addr;

use crossbeam_channel::Receiver;
use kairos_cluster::Cluster;
use kairos_core::server::Config;
use kairos_host::{Contact, Shape};
use kairos_rdma::{Listener, MESSAGE_MAX_BYTES, Options, Region, Role};

use super::*;
use crate::dialer::{self, DialRequest};
use crate::mailbox::Mailbox;
use crate::recipe::loopback_nodes;

/// The lowest site, so it dials all the others.
const SITE: SiteId = SiteId(0);

/// The first worker of three nodes, its mailbox, and its requests to dial each node.
fn worker() -> (Worker, Mailbox, Vec<Receiver<DialRequest>>) {
    let mut cluster = Cluster::new(loopback_nodes(3).unwrap().0);
    (cluster.shards, cluster.memory) = (1, 64 << 20);
    let layout = Shape::of(&cluster).layout(1).unwrap();
    let context = Arc::new(Context {
        index: 0,
        boot: 1,
        clock: kairos_host::open_clock(&cluster, None).unwrap(),
        contact: Contact::peer(&cluster, Options::default()).unwrap(),
        cluster,
    });
    let now = kairos_host::now(&context.clock);
    let server = Server::new(Config::new(SITE, 1, now.time), layout.clone(), now, |_| {
        Box::new(Region::new(context.cluster.shard_memory() as usize).unwrap())
    });
    let links = Links::new().unwrap();
    let (mailbox, inbox) = Mailbox::new(links.sleeper(), now.time);
    let (dialers, dial_requests) = dialer::channels(&layout);
    let helpers = Helpers {
        registry: crossbeam_channel::unbounded().0,
        dialers,
        disks: Disks::default(),
        huge_pages: HugePages::start(&Arc::default(), Vec::new()).unwrap(),
    };
    let placement = Placement {
        site: SITE,
        core: None,
        layout,
    };
    let worker = Worker::new(&context, placement, server, links, inbox, helpers);
    (worker, mailbox, dial_requests)
}

/// Both ends of a TCP link on loopback.
fn link() -> (Link, Link) {
    let options = Options {
        fabric: Some(Fabric::Tcp),
        ..Options::default()
    };
    let listener = Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), options.clone()).unwrap();
    let (address, (sender, accepted)) = (listener.local_addr(), crossbeam_channel::bounded(1));
    let _serving = listener.serve(move |request| drop(sender.send(request.accept(&[]))));
    let near = kairos_rdma::dial(address, &options, Role::Peer, &[]).unwrap();
    let far = accepted.recv_timeout(Duration::from_secs(60)).unwrap();
    (near, far.unwrap())
}

#[test]
fn a_successor_that_its_dialer_gives_up_leaves_the_retired_link_in_use() {
    let (mut worker, _mailbox, _dial_requests) = worker();
    let (dialer, mut far_ends) = (SiteId(1), Vec::new());
    worker.site = SiteId(2);
    let [old, new] = [(); 2].map(|()| {
        let (near, far) = link();
        far_ends.push(far);
        let id = worker.links.insert(near);
        (worker.peers).insert(id, Remote::Site(dialer), Fabric::Tcp, None);
        id
    });
    worker.close(new, &LinkError::PeerClosed, 0);
    assert_eq!(worker.peers.link(Peer::Site(dialer)), Some(old));
    assert_eq!(worker.peers.status().len(), 1);
    worker.close(old, &LinkError::PeerClosed, 0);
    assert_eq!(worker.peers.link(Peer::Site(dialer)), None);
}

#[test]
fn a_lost_link_is_dialed_again_even_if_a_new_link_takes_its_index_in_the_same_round() {
    let (mut worker, mailbox, dial_requests) = worker();
    let (lost_site, new_site) = (SiteId(1), SiteId(2));
    let ((first, _first_far), (second, _second_far)) = (link(), link());
    mailbox.send(Mail::Link(first, Remote::Site(lost_site)));
    worker.round().unwrap();
    let lost = worker.peers.link(Peer::Site(lost_site)).unwrap();

    // An oversized message fails the link at this end, so the very next poll reports the loss.
    worker
        .links
        .send(lost, Lane::Message, &vec![0; MESSAGE_MAX_BYTES + 1]);
    mailbox.send(Mail::Link(second, Remote::Site(new_site)));
    worker.round().unwrap();

    let new = worker.peers.link(Peer::Site(new_site)).unwrap();
    assert_eq!(new.index(), lost.index(), "the index was not reused");
    assert_eq!(worker.links.fabric(new), Some(Fabric::Tcp));
    assert_eq!(worker.peers.link(Peer::Site(lost_site)), None);
    let requests = Vec::from_iter(dial_requests.iter().flat_map(Receiver::try_iter));
    let request = DialRequest {
        pair: (SITE, lost_site),
        is_interrupted: false,
    };
    assert_eq!(requests, [request]);
}

#[test]
fn a_retired_link_ends_unnoticed_and_never_outlives_its_successor() {
    let (mut worker, _mailbox, dial_requests) = worker();
    let (site, mut far_ends) = (SiteId(1), Vec::new());
    let [first, second, last] = [(); 3].map(|()| {
        let (near, far) = link();
        far_ends.push(far);
        let id = worker.links.insert(near);
        (worker.peers).insert(id, Remote::Site(site), Fabric::Tcp, None);
        id
    });
    assert_eq!(worker.peers.note_message(first), Some(Peer::Site(site)));
    assert_eq!(worker.peers.status().len(), 1);

    worker.close(first, &LinkError::PeerClosed, 0);
    assert_eq!(worker.peers.link(Peer::Site(site)), Some(last));
    assert!(dial_requests[1].is_empty());

    worker.close(last, &LinkError::Interrupted("the port is down".into()), 0);
    assert_eq!(worker.links.fabric(second), None);
    let request = DialRequest {
        pair: (SITE, site),
        is_interrupted: true,
    };
    assert_eq!(Vec::from_iter(dial_requests[1].try_iter()), [request]);
}
