//! The rules for a login that stopped: who fell silent, at which step, and whether large packets were lost.

use panalab_common::eap::Type;
use panalab_common::eap::trace::TlsStage;
use panalab_common::ops::cli::duration;
use panalab_common::tls::Side;

use super::words::{capital, party, step};
use super::{Cause, Certainty, Diagnosis, Evidence, MIN_SILENCE, tls};
use crate::capture::ObstacleKind;
use crate::login::{Fit, Hop, Step};
use crate::scenario::format::Protocol;

/// A message of this size fills most of an EAP fragment. No shorter message is blamed for its size.
const LARGE: usize = 900;
const MTU_CURE: &str = "Let IP fragments through the firewalls on the path, or lower the EAP fragment size at the sender, or the Framed-MTU at the access point.";

/// The last step of a login, which nobody has gone on from.
struct Stall<'a> {
    evidence: &'a Evidence<'a>,
    hop: &'a Hop,
    last: Step,
    /// The side whose turn it was.
    receiver: Side,
}

pub(super) fn diagnose(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    if let (Some(inner), None) = (evidence.accepting(), evidence.rejecting) {
        let detail = format!(
            "{} accepted the login, but {} never passed that on.",
            capital(&party(inner, Side::Server)),
            party(evidence.outer, Side::Server)
        );
        let diagnosis = Cause::MessageNotTaken
            .proved(detail)
            .cure("Read the log of the node in between. It may have another shared secret than the server.");
        return Some(diagnosis.shown_by(inner.ending.iter().map(|(end, _)| end.frame)));
    }
    let (hop, last) = (evidence.furthest, evidence.furthest.step?);
    let stall =
        Stall { evidence, hop, last, receiver: if last.sender == Side::Client { Side::Server } else { Side::Client } };
    let has_answer = hop.ending.is_some() && last.sender == Side::Client;
    if has_answer || evidence.rejecting.is_some() && !stall.is_certain() && last.sender == Side::Server {
        return None;
    }
    let diagnosis = stall
        .incomplete_capture()
        .or_else(|| stall.obstacle())
        .or_else(|| stall.large_packet())
        .unwrap_or_else(|| stall.silent());
    let diagnosis = diagnosis.shown_by(hop.repeats.iter().flatten().copied().chain([last.at.frame]));
    Some(if evidence.rejecting.is_some() {
        diagnosis.and(format!("In the end, {}.", evidence.rejection()))
    } else {
        diagnosis
    })
}

/// A PANA client confirms the result, unless it has not received the result or its AUTH does not verify.
pub(super) fn unconfirmed_result(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let (hop, repeats) = (evidence.outer, &evidence.outer.repeats[Side::Server as usize]);
    (hop.protocol == Protocol::Pana && repeats.len() >= 2).then(|| {
        let detail = format!(
            "{} reported success and repeated that {}, and the client never confirmed it.",
            capital(&party(hop, Side::Server)),
            times(repeats.len())
        );
        Cause::SilentClient
            .proved(detail)
            .cure("Read the client's log. A client drops the result if its key differs from the agent's.")
            .shown_by(repeats.iter().copied())
    })
}

pub(super) fn times(count: usize) -> String {
    match count {
        1 => "once".into(),
        2 => "twice".into(),
        _ => format!("{count} times"),
    }
}

impl Stall<'_> {
    fn repeats(&self, side: Side) -> usize {
        self.hop.repeats[side as usize].len()
    }

    /// For how long the capture shows no reply.
    fn waited(&self) -> std::time::Duration {
        let latest =
            self.evidence.login.hops.iter().map(|hop| hop.latest.since(self.last.at)).max().unwrap_or_default();
        latest + if self.evidence.rejecting.is_some() { Default::default() } else { self.evidence.login.silence }
    }

    /// Whether a reply was overdue, and not merely still to come when the capture ended.
    fn is_certain(&self) -> bool {
        self.waited() >= MIN_SILENCE
            || self
                .evidence
                .login
                .hops
                .iter()
                .any(|hop| hop.ending.is_none() && hop.repeats.iter().any(|frames| !frames.is_empty()))
            || self.repeats(self.last.sender) > 0
    }

    /// "The server … did not answer the ClientHello, which was sent 3 times in 9 s."
    fn seen(&self) -> String {
        let copies = self.repeats(self.last.sender) + 1;
        let how = if copies > 1 { format!(", which was sent {} in", times(copies)) } else { " within".into() };
        format!(
            "{} did not answer {}{how} {}.",
            capital(&party(self.hop, self.receiver)),
            step(self.hop, self.last.sender),
            duration(self.waited())
        )
    }

    fn incomplete_capture(&self) -> Option<Diagnosis> {
        let (words, receiver) = (step(self.hop, self.last.sender), party(self.hop, self.receiver));
        let (detail, next) = match () {
            () if self.evidence.login.is_evicted => (
                "So many logins were in progress at once that this one was not followed to its end.".into(),
                "Capture fewer clients at a time.",
            ),
            () if self.hop.obstacle.is_some_and(|(_, kind, _)| kind != ObstacleKind::FirstFragment)
                || self.repeats(self.last.sender) > 0 && !self.hop.has_gaps && self.evidence.tracker.malformed == 0 =>
            {
                return None;
            }
            () if self.evidence.tracker.malformed > 0 => (
                format!(
                    "No answer to {words} can be read, and some messages in the capture are cut short or malformed."
                ),
                "Capture whole packets, as with `tcpdump -s 0`.",
            ),
            () if self.hop.has_gaps => (
                format!("The capture lacks a part of this login, and has no answer to {words}."),
                "Capture the whole login, in both directions.",
            ),
            () if !self.is_certain() && self.hop.obstacle.is_none() && self.evidence.rejecting.is_none() => (
                format!(
                    "The capture ends before {receiver} answers {words}. Either the capture was stopped, or the answer never came."
                ),
                "Capture again, until some seconds after the login has failed.",
            ),
            () => return None,
        };
        Some(Cause::IncompleteCapture.with(Certainty::Unknown, detail).next(next))
    }

    fn obstacle(&self) -> Option<Diagnosis> {
        let (frame, kind, sender) = self.hop.obstacle?;
        let (source, destination) = (
            party(self.hop, sender),
            party(self.hop, if sender == Side::Client { Side::Server } else { Side::Client }),
        );
        let silent = if sender == Side::Client { Cause::SilentServer } else { Cause::SilentClient };
        let diagnosis = match kind {
            ObstacleKind::FirstFragment => Cause::LargePacketsLost
                .likely(format!("The capture has the first IP fragment of a large packet from {source}, and not the other fragments. The login stopped there, after {}.", step(self.hop, self.last.sender)))
                .cure(MTU_CURE)
                .next("A capture filter by port also leaves out those fragments. If you used one, capture again with a filter by host."),
            ObstacleKind::TooBig => Cause::LargePacketsLost.proved(format!("ICMP reports that a large packet from {source} was too big for the path, or lost a fragment. {}", self.seen())).cure(MTU_CURE),
            ObstacleKind::PortUnreachable if sender == Side::Client => silent.proved(format!("{} ICMP reports that nothing listens on that port.", self.seen())).cure("Start the server, or correct its address and port at the client."),
            ObstacleKind::PortUnreachable => silent.proved(format!("{} had closed its port when {} came, as ICMP reports.", capital(&destination), step(self.hop, sender))).cure("Check the client's timeout, and read its log."),
            ObstacleKind::HostUnreachable => silent.proved(format!("{} ICMP reports that {destination} cannot be reached, or that a firewall refuses the packets.", self.seen())).cure("Check the address, the routes and the firewalls."),
        };
        Some(diagnosis.shown_by([frame]))
    }

    /// Size is blamed only if shorter messages of this login got through, and no message as long did on this link.
    fn large_packet(&self) -> Option<Diagnosis> {
        let (hop, last, link) = (self.hop, self.last, self.evidence.tracker.servers.link(self.hop));
        let longest = |side: Side| hop.longest_answered[side as usize].max(link.longest_answered[side as usize]);
        if hop.protocol == Protocol::Diameter || hop.longest_answered[Side::Client as usize] == 0 {
            return None;
        }
        let tunnel = hop.trace.tunnel.as_deref();
        let is_large = (last.length >= LARGE || last.is_fragmented) && last.length > longest(last.sender) + 100;
        // A RADIUS client that has received a challenge stops repeating its request, even if its station is silent.
        let was_awaited = last.sender == Side::Client || self.repeats(self.receiver) > 0 || hop.is_at_edge();
        let detail = if is_large && was_awaited {
            let fragments = if last.is_fragmented { ", in IP fragments" } else { "" };
            let seen = if self.repeats(self.receiver) > 0 { self.not_taken() } else { self.seen() };
            format!(
                "{seen} That message has {} bytes{fragments}, and the longest that got through has {}, so large packets are probably lost.",
                last.length,
                longest(last.sender)
            )
        } else if last.sender == Side::Client
            && tunnel.is_some_and(|tunnel| tunnel.stage == TlsStage::ClientHello)
            && longest(Side::Server) < LARGE
        {
            format!(
                "{} The answer would be the first large packet, with the server's certificates, so large packets are probably lost on their way here.",
                self.seen()
            )
        } else {
            return None;
        };
        Some(
            Cause::LargePacketsLost
                .likely(detail)
                .cure(MTU_CURE)
                .next("Capture at the other end too, to see whether the packet arrives or leaves there."),
        )
    }

    /// "The client … did not take the challenge: it repeated its last message twice."
    fn not_taken(&self) -> String {
        format!(
            "{} did not take {}: it repeated its own last message {}.",
            capital(&party(self.hop, self.receiver)),
            step(self.hop, self.last.sender),
            times(self.repeats(self.receiver))
        )
    }

    fn silent(&self) -> Diagnosis {
        let (hop, radius) = (self.hop, &self.hop.radius);
        let is_first = hop.protocol == Protocol::Radius && hop.longest_answered[Side::Server as usize] == 0;
        match (self.receiver, self.repeats(self.receiver)) {
            (Side::Client, 1..) if let Some(frame) = radius.unsigned_answer.filter(|_| hop.eap_packets > 0) => {
                Cause::NoMessageAuthenticator
                    .likely(format!(
                        "{} The answer has no Message-Authenticator, so the client must drop it (RFC 3579 §3.2).",
                        self.not_taken()
                    ))
                    .cure("Update the server, or the proxy that removes the attribute.")
                    .shown_by([frame])
            }
            (_, 1..) => {
                let diagnosis = Cause::MessageNotTaken
                    .proved(self.not_taken())
                    .cure("Check the path to that node, with its firewalls and any NAT, and read the node's log.");
                diagnosis.next(if is_first && radius.answer == Fit::Unchecked {
                    "Give the secret with --secret, to see whether the answer is made with it."
                } else {
                    "Capture at that node too."
                })
            }
            (Side::Server, 0) if radius.unsigned_request.is_some() => Cause::NoMessageAuthenticator
                .likely(format!(
                    "{} The request has EAP and no Message-Authenticator, so the server must drop it (RFC 3579 §3.2).",
                    self.seen()
                ))
                .cure("Update the client, or the proxy that removes the attribute."),
            (Side::Server, 0) => self.silent_server(is_first),
            (Side::Client, 0) => self.silent_client(),
        }
    }

    fn silent_server(&self, is_first: bool) -> Diagnosis {
        let (hop, diagnosis) = (self.hop, Cause::SilentServer.proved(self.seen()));
        let has_answered_others =
            self.evidence.tracker.servers.link(hop).last_answer.is_some_and(|frame| frame > self.last.at.frame);
        match (hop.protocol, hop.radius.request) {
            (Protocol::Eapol, _) if hop.eap_packets == 0 => {
                diagnosis.cure("Turn on 802.1X on that port, and check that nothing in between filters EAPOL.")
            }
            (Protocol::Pana, _) if hop.eap_packets == 0 => {
                diagnosis.cure("Check that the agent runs at that address and port.")
            }
            (Protocol::Eapol | Protocol::Pana, _) => diagnosis
                .cure("Check that node's connection to its AAA server.")
                .next("Capture between that node and its AAA server too."),
            (Protocol::Diameter, _) if hop.longest_answered[Side::Server as usize] == 0 && !has_answered_others => diagnosis
                .cure("Read the server's log. A server that has just lost a link to this host may drop its requests until three watchdogs have been answered (RFC 3539 §3.4.1).")
                .next("Capture at the server, and behind it."),
            (_, fit) if is_first => {
                let (causes, next) = match fit {
                    Fit::Unchecked => (
                        "has another shared secret",
                        "Give the server's secret with --secret, to prove a wrong secret or to rule it out.",
                    ),
                    _ => (
                        "has another secret than the client",
                        "Capture at the server, to see whether the request arrives.",
                    ),
                };
                let state = if has_answered_others {
                    "The server answered other requests from this host. It may wait for a home server, or this client has another shared secret.".into()
                } else {
                    format!("The server is down or cannot be reached, does not list this client, or {causes}.")
                };
                diagnosis.and(state).cure("Read the server's log.").next(next)
            }
            _ => diagnosis
                .cure("Read the server's log. The server may have stopped, or may wait for a server behind it.")
                .next("Capture at the server, and behind it."),
        }
    }

    fn silent_client(&self) -> Diagnosis {
        let hop = self.hop;
        let seen = if hop.is_at_edge() {
            self.seen()
        } else {
            self.seen().replacen("The client", "The station behind the client", 1)
        };
        let tunnel = hop
            .trace
            .tunnel
            .as_deref()
            .filter(|tunnel| tunnel.stage == TlsStage::ServerHello && !tunnel.is_mid_flight(Side::Client));
        let diagnosis = match tunnel {
            Some(tunnel) if let Some(fault) = tls::server_fault(tunnel, hop.first.time) => return fault.and(seen),
            Some(tunnel) => {
                let large = if tunnel.method == Type::TLS {
                    " The client's own certificates may also have been lost, as large packets."
                } else {
                    ""
                };
                Cause::SilentClient.proved(format!("{seen} Many clients leave without an alert when they do not trust the certificate, or while they ask the user about it.{large}"))
            }
            None if hop.trace.responses == 0 && hop.protocol == Protocol::Eapol => {
                return Cause::SilentClient.proved(seen).cure("Turn on 802.1X on the device, and give it credentials.");
            }
            None if let Some(method @ (Type::PWD | Type::PSK)) = hop.trace.negotiation.method => {
                let hint = "client stops without a message when its password or key is not the server's.";
                Cause::SilentClient.proved(format!("{seen} An {} {hint}", method.method_name()))
            }
            None => Cause::SilentClient.proved(seen),
        };
        diagnosis.cure("Read the log of the user's device.").next(if hop.is_at_edge() {
            ""
        } else {
            "Capture between the device and its access point or switch too."
        })
    }
}
