//! Sends PANA messages and EAPOL frames, as if from a node or from a stranger.

use std::time::SystemTime;

use panalab_common::eapol;
use panalab_common::pana::message::{self as pana, SessionId};

use crate::lab::Lab;
use crate::lab::journal::{Fate, Record, Seen};
use crate::lab::topology::Edge;
use crate::scenario::format::Protocol;
use crate::script::CompiledSend;
use crate::script::draft::EapolFrame;
use crate::script::draft::pana::PanaMessage;

impl Lab<'_> {
    pub(super) async fn send_pana(
        &mut self,
        send: &CompiledSend,
        message: &PanaMessage,
        edge: &Edge,
    ) -> Result<Option<Seen>, String> {
        let (session, sequence) = expected_numbers(&self.network.journal.read(), edge);
        let bytes = self.finish(send, message.compose(session, sequence, self.flow.scope()), None)?;
        let since = SystemTime::now();
        if self.topology.get(&edge.from).is_some() {
            let link = format!("{}/{}", edge.from, edge.to);
            let found = self.network.with(|state| state.associations.iter().rfind(|one| one.way.is_on(&link)).cloned());
            let association = found.ok_or_else(|| {
                format!(
                    "nothing has passed between {} and {} yet, so there is no address to send from",
                    edge.from, edge.to
                )
            })?;
            let onward = &*association.way;
            let way = if onward.from == edge.from { onward.clone() } else { onward.back() };
            association.deliver(&self.network, &way, &bytes);
            self.network.journal.see(|| Seen {
                time: since,
                way,
                bytes,
                fate: Fate { hand_written: true, ..Fate::default() },
            });
        } else {
            self.send_datagram(edge, bytes)?;
        }
        Ok(self.answer(edge, since, |_| true).await)
    }

    pub(super) async fn send_eapol(
        &mut self,
        send: &CompiledSend,
        frame: &EapolFrame,
        edge: &Edge,
    ) -> Result<Option<Seen>, String> {
        let to = self.hub.address_of(&edge.to).ok_or_else(|| format!("{} has no interface", edge.to))?;
        let last_id = |seen: &Seen| {
            let frame = eapol::Frame::parse(&seen.bytes).ok().filter(|_| seen.way.from == edge.to)?;
            frame.body.get(1).copied()
        };
        let id = self.network.journal.read().messages.iter().rev().find_map(last_id).unwrap_or_default();
        let (since, from) = (SystemTime::now(), self.hub.address(self.topology.place(&edge.from)));
        let frame = self.finish(send, frame.compose([from, to], id, self.flow.scope()), None)?;
        self.network.with(|state| state.hand_written = Some(frame.clone()));
        self.hub.learn(from, &edge.from);
        self.hub.carry(&self.network, &edge.way(0), frame);
        Ok(self.answer(edge, since, |_| true).await)
    }
}

/// The session last seen at the receiver, and the number that follows the last request that it answered.
fn expected_numbers(record: &Record, edge: &Edge) -> (SessionId, u32) {
    let sent =
        record.messages.iter().rev().filter(|seen| seen.way.protocol == Protocol::Pana && seen.way.from == edge.to);
    let to_sender: Vec<_> = sent.clone().filter(|seen| seen.way.to == edge.from).collect();
    let relevant = if to_sender.is_empty() { sent.collect() } else { to_sender };
    let mut headers = relevant
        .into_iter()
        .filter_map(|seen| pana::Message::parse(&seen.bytes).ok().map(|message| message.header))
        .peekable();
    let session = headers.peek().map(|header| header.session).unwrap_or_default();
    (
        session,
        headers
            .find(|header| header.session == session && !header.is_request())
            .map_or(1, |answer| answer.sequence.wrapping_add(1)),
    )
}
