//! Passing messages around a broken link.
//!
//! A shard needs only a majority, so a cut between two nodes may move no role. But a validator
//! needs its metadata shard's primary, and a staged write its home's, wherever those are. Such
//! messages are small and are repeated until answered, so each try can take another way round.

use super::Env;
use crate::coverage::Branch;
use crate::outbox::Peer;
use crate::types::SiteId;
use crate::wire::{Bytes, Malformed, PeerMessage, decode, encode};

fn is_relayable(message: &PeerMessage<'_>) -> bool {
    use PeerMessage::{GrantRequest, Granted, Inquire, Resolve};
    matches!(
        message,
        Inquire { .. } | Resolve(_) | GrantRequest(_) | Granted(..)
    )
}

impl Env {
    /// Sends a copy through a site of another node, if `to` is silent.
    pub(super) fn relay(&mut self, to: SiteId, message: &PeerMessage<'_>) {
        if self.is_alive(to) || !is_relayable(message) {
            return;
        }
        let from = self.config.site;
        let node = |site| self.layout.locate(site).0;
        let ways = || (self.layout.sites()).filter(|&s| self.is_alive(s) && node(s) != node(from));
        let turn = (self.now_ns / self.heartbeat_ns().max(1)) as usize;
        if let Some(via) = ways().nth(turn % ways().count().max(1)) {
            self.coverage.reach(Branch::MessageRelayed);
            let mut bytes = Vec::new();
            encode(message, &mut bytes);
            let message = Bytes(&bytes);
            self.send(via, &PeerMessage::Relay { from, to, message });
        }
    }

    /// Passes a relayed message on, or returns it if it is for this site.
    pub fn open_relayed<'a>(
        &mut self,
        from: SiteId,
        to: SiteId,
        message: Bytes<'a>,
    ) -> Result<Option<PeerMessage<'a>>, Malformed> {
        let inner = decode(message.0)?;
        if usize::from(from.0.max(to.0)) >= self.layout.sites().len() || !is_relayable(&inner) {
            return Err(Malformed("that message cannot be relayed"));
        }
        if to == self.config.site {
            return Ok(Some(inner));
        }
        let relay = PeerMessage::Relay { from, to, message };
        self.output.outbox.push(Peer::Site(to), false, &relay);
        Ok(None)
    }
}
