//! Hosts that stop for a while: between two rounds, or in the middle of one.

use kairos_core::outbox::Peer;
use kairos_core::types::Now;

use super::{Body, Event, Host, Packet, World};

impl World {
    /// Stops a host's process. Its memory can still be read.
    pub fn pause(&mut self, host: Host) {
        self.machine(host).backlog.get_or_insert_default();
    }

    /// Stops a host's process just after it has read its clock, and before it polls.
    pub fn stall(&mut self, host: Host) {
        let now_ns = self.now_ns;
        let machine = self.machine(host);
        if machine.backlog.is_none() && !machine.dead {
            machine.stale_reading = Some(machine.clock.read(now_ns));
        }
        self.pause(host);
    }

    /// Lets a paused or stalled host go on, with all that has reached it meanwhile.
    pub fn resume(&mut self, host: Host) {
        let machine = self.machine(host);
        let mut backlog = machine.backlog.take().unwrap_or_default();
        if let Some(reading) = machine.stale_reading.take() {
            self.finish_stalled_rounds(reading, &mut backlog);
        }
        for event in backlog {
            self.schedule(0, event);
        }
    }

    /// Handles the waiting messages, up to the first change of a link, by the old `reading`.
    fn finish_stalled_rounds(&mut self, reading: Now, backlog: &mut Vec<Event>) {
        let end = (backlog.iter()).position(|event| matches!(event, Event::Link(..)));
        let is_message = |event: &mut Event| match event {
            Event::Arrive(packet, _) => matches!(packet.body, Body::Message(_)),
            _ => false,
        };
        let mut packets: Vec<Packet> = Vec::new();
        for event in backlog.extract_if(..end.unwrap_or(backlog.len()), is_message) {
            if let Event::Arrive(packet, timeline) = event
                && timeline == self.timeline_of(packet.to, packet.from)
            {
                self.trace(format_args!("(stalled) {packet}"));
                packets.push(packet);
            }
        }
        while let Some(to) = packets.first().map(|packet| packet.to) {
            if self.machine(self.host_of(to)).dead {
                return;
            }
            let messages = packets.extract_if(.., |packet| packet.to == to);
            let messages = messages.filter_map(|packet| match packet.body {
                Body::Message(bytes) => Some((packet.from, bytes)),
                _ => None,
            });
            let malformed: Vec<_> = match to {
                Peer::Site(site) => self.round_at(site, reading, |server| {
                    let handled = messages.map(|(from, bytes)| server.handle(from, &bytes));
                    handled.filter_map(Result::err).collect()
                }),
                Peer::Client(id) => self.client_round_at(id.0 as usize, reading, |client| {
                    let handled = messages.filter_map(|(from, bytes)| match from {
                        Peer::Site(site) => client.handle(site, &bytes).err(),
                        Peer::Client(_) => None,
                    });
                    handled.collect()
                }),
            };
            self.malformed.extend(malformed);
        }
    }
}
