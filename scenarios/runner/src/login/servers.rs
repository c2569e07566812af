//! What a capture shows of each server, beyond any one login.

use panalab_common::tls::Side;

use super::{Fit, Hop, Purpose};
use crate::capture::{Endpoint, Message, Recent, State};
use crate::scenario::format::Protocol;

#[derive(Default)]
pub struct Servers {
    /// By the client's host and the RADIUS server, or by the hosts of a Diameter link that has opened.
    links: Recent<(Endpoint, Endpoint), LinkFacts>,
    /// By the host that has dialled.
    capabilities: Recent<Endpoint, FailedExchange>,
}

/// The facts about one RADIUS client and its server.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkFacts {
    /// The frame of the server's last answer.
    pub last_answer: Option<usize>,
    /// The secret with which the server has signed that answer.
    pub secret: Fit,
    /// The longest message of each [`Side`] that the other side has answered.
    pub longest_answered: [usize; 2],
}

/// A capabilities exchange that has failed, and has not succeeded since.
#[derive(Clone, Debug)]
pub struct FailedExchange {
    pub frame: usize,
    pub server: Endpoint,
    pub words: String,
}

impl Servers {
    pub fn link(&self, hop: &Hop) -> LinkFacts {
        self.links.get(&(hop.client.host(), hop.server)).copied().unwrap_or_default()
    }

    /// Whether the same two hosts opened a link in the other direction at about the same time (RFC 6733 §5.6.4).
    pub fn has_won_election(&self, hop: &Hop) -> bool {
        const NEAR_FRAMES: usize = 20;
        let opened = self.links.get(&(hop.server.host(), hop.client.host())).and_then(|link| link.last_answer);
        opened.is_some_and(|frame| frame.abs_diff(hop.first.frame) < NEAR_FRAMES)
    }

    /// The last failed capabilities exchange that this host has begun.
    pub fn failed_exchange(&self, host: Endpoint) -> Option<&FailedExchange> {
        self.capabilities.get(&host.host())
    }

    pub(super) fn note(&mut self, hop: &Hop, message: &Message) {
        if let (Purpose::Capabilities, Some((end, ending))) = (hop.purpose, &hop.ending) {
            self.capabilities.take(&hop.client.host());
            if ending.is_accepted {
                let key = (hop.client.host(), hop.server.host());
                self.links.take(&key);
                self.links.put(key, LinkFacts { last_answer: Some(end.frame), ..LinkFacts::default() });
            } else {
                self.capabilities.put(
                    hop.client.host(),
                    FailedExchange { frame: end.frame, server: hop.server, words: ending.words.clone() },
                );
            }
        } else if hop.protocol == Protocol::Radius && hop.purpose == Purpose::Access && message.source == hop.server {
            let key = (hop.client.host(), hop.server);
            let earlier = self.links.take(&key).unwrap_or_default();
            let longest_answered = [Side::Client, Side::Server]
                .map(|side| earlier.longest_answered[side as usize].max(hop.longest_answered[side as usize]));
            self.links.put(
                key,
                LinkFacts { last_answer: Some(message.at.frame), secret: hop.radius.answer, longest_answered },
            );
        }
    }
}

impl State for LinkFacts {
    fn bytes(&self) -> usize {
        0
    }
}

impl State for FailedExchange {
    fn bytes(&self) -> usize {
        self.words.len()
    }
}
