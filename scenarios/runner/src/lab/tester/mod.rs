//! Sends the messages of steps. A scripted node sends its own. Any other sender is called the tester here: it puts exactly
//! the step's bytes on the wire, once, and reports what comes back.

mod access;
mod diameter;
mod login;

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use panalab_common::config::client_address;
use panalab_common::ops::cli::duration;
use panalab_common::radius::{Attribute, Code, SharedSecret};
use panalab_common::secret::Secret;
use tokio::time::timeout;

use super::Lab;
use super::endpoint::Exchange;
use super::journal::Seen;
use super::topology::{Door, Edge, Kind, RADIUS_SECRET};
use crate::check::Done;
use crate::scenario::expect::Outcome;
use crate::scenario::format::Protocol;
use crate::scenario::send;
use crate::script::draft::Draft;
use crate::script::draft::radius::RadiusPacket;
use crate::script::facts::{Decision, Fact};
use crate::script::{CompiledSend, CompiledStep, Mistake, ParsedMessage, Signer};

#[derive(Default)]
pub struct Tester {
    /// The scenario has a `[tester]` table.
    has_table: bool,
    host: Option<String>,
    secret: Option<String>,
    answer_time: Option<Duration>,
    logins: login::Logins,
    sockets: BTreeMap<Edge, UdpSocket>,
    /// The latest connection of each edge comes last.
    links: Vec<diameter::Link>,
    last_radius_id: u8,
}

impl Tester {
    pub fn new(keys: Option<&send::Tester>) -> Self {
        let Some(keys) = keys else { return Self::default() };
        Self {
            has_table: true,
            host: keys.host.clone(),
            secret: keys.secret.clone(),
            answer_time: keys.answer_time.map(|time| time.0),
            logins: login::Logins::of(keys.user.as_deref().cloned()),
            ..Self::default()
        }
    }

    /// A datagram or a frame that is dropped gets no answer, and scenarios wait that out.
    fn answer_time(&self, protocol: Protocol) -> Duration {
        self.answer_time.unwrap_or(Duration::from_millis(match protocol {
            Protocol::Diameter => 3000,
            Protocol::Radius => 1500,
            _ => 700,
        }))
    }
}

impl Lab<'_> {
    pub async fn send(&mut self, send: &CompiledSend, step: &CompiledStep) -> Result<Done, String> {
        if self.topology.get(&send.from).is_some_and(|node| node.kind.is_scripted()) {
            return self.send_from_endpoint(send).await;
        }
        let edge = Edge::new(&send.from, send.to.as_deref().unwrap_or_default(), send.draft.protocol());
        if let Some(round) = send.login {
            self.prepare_round(round)?;
        }
        let seen = match &send.draft {
            Draft::Pana(message) => self.send_pana(send, message, &edge).await?,
            Draft::Diameter(request) => self.send_diameter((send, request), &edge, step).await?,
            Draft::Radius(packet) => self.send_radius(send, packet, edge.clone()).await?,
            Draft::Eapol(frame) => self.send_eapol(send, frame, &edge).await?,
        };
        let answer = seen.as_ref().map(Seen::parsed);
        let is_closed = answer.is_none() && edge.protocol == Protocol::Diameter && !self.tester.has_open_link(&edge);
        let mut decision = if is_closed { Decision::Closed } else { Decision::of(answer.as_ref()) };
        if send.login.is_some() {
            decision = self.conclude_round(send, answer.as_ref(), decision);
        }
        self.flow.note_outcome(self.own_messages.first(), answer.as_ref(), decision);
        self.own_messages.extend(answer.clone());
        let output = match decision {
            Decision::None => {
                format!("the {} got no answer in {}", send.name, duration(self.tester.answer_time(edge.protocol)))
            }
            Decision::Closed => format!("the connection closed before the {} got an answer", send.name),
            _ => String::new(),
        };
        // Any answer is a success here, whatever it says.
        let outcomes = vec![if answer.is_some() { Outcome::Success } else { Outcome::Timeout }];
        Ok(Done { outcomes, output, answer, ..Done::default() })
    }

    async fn send_from_endpoint(&mut self, send: &CompiledSend) -> Result<Done, String> {
        let endpoint = self.processes.get(&*send.from).and_then(|process| process.endpoint()).cloned();
        let endpoint = endpoint.ok_or_else(|| format!("{} is not running", send.from))?;
        let exchange = endpoint.exchange(send, &mut self.flow, false).await.map_err(|mistake| self.blame(mistake))?;
        let mut done = Done::of_exchange(send, &exchange, &self.network.lens);
        let dial_error = send.to.as_ref().and_then(|to| self.network.with(|state| state.dial_errors.get(to).cloned()));
        done.output = dial_error.filter(|_| exchange.answer.is_err()).unwrap_or(done.output);
        self.flow.note_outcome(exchange.request.as_ref(), done.answer.as_ref(), Decision::of(done.answer.as_ref()));
        let Exchange { request, answer } = exchange;
        self.own_messages.extend(request.into_iter().chain(answer));
        Ok(done)
    }

    /// Keeps a template's mistake, so that the step's failure can point at the template.
    pub(super) fn blame(&mut self, mistake: Mistake) -> String {
        self.mistake.insert(mistake).text()
    }

    /// Applies a step's `alter` to the message that it has made, and notes that as the step's own.
    fn finish(
        &mut self,
        send: &CompiledSend,
        made: Result<Vec<u8>, Mistake>,
        signer: Option<&Signer>,
    ) -> Result<Bytes, String> {
        let mut message =
            ParsedMessage::new(send.draft.protocol(), made.map_err(|mistake| self.blame(mistake))?.into());
        if let Some(alteration) = &send.alteration {
            let altered =
                alteration.apply(&message, signer, self.flow.scope()).map_err(|mistake| self.blame(mistake))?;
            let (bytes, _) = altered.ok_or_else(|| format!("the {} lacks what `alter` is to change", send.name))?;
            message = ParsedMessage::new(message.protocol, bytes);
        }
        self.own_messages.push(message.clone());
        Ok(message.bytes)
    }

    async fn send_radius(
        &mut self,
        send: &CompiledSend,
        packet: &RadiusPacket,
        mut edge: Edge,
    ) -> Result<Option<Seen>, String> {
        self.tester.last_radius_id = self.tester.last_radius_id.wrapping_add(1);
        let usual = SharedSecret::new(Secret::new(self.tester.secret.as_deref().unwrap_or(RADIUS_SECRET).as_bytes()));
        let (since, signer) =
            (SystemTime::now(), Signer { secret: packet.secret.clone().unwrap_or(usual), request: None });
        let proof = send.login.map(|_| self.tester.logins.proof()).unwrap_or_default();
        let made = packet.compose_signed(self.tester.last_radius_id, &signer.secret, proof, self.flow.scope());
        let bytes = self.finish(send, made, Some(&signer))?;
        let accounting = Edge { door: Door::Accounting, ..edge.clone() };
        let is_outside = self.topology.get(&edge.to).is_some_and(|to| to.kind == Kind::Server);
        if packet.code.is_order() {
            edge.door = Door::Dynamic;
        } else if packet.code == Code::ACCOUNTING_REQUEST
            && self.tester.has_table
            && is_outside
            && self.network.target(&accounting).is_some()
        {
            edge = accounting;
        }
        self.send_datagram(&edge, bytes.clone())?;
        let is_answer = |seen: &Seen| seen.bytes.get(1) == bytes.get(1) && !seen.parsed().is_request();
        let answer = self.answer(&edge, since, is_answer).await;
        let signer = Signer { request: bytes.get(4..20).and_then(|own| own.try_into().ok()), ..signer };
        self.verify(answer.as_ref().map(Seen::parsed).as_ref(), &signer);
        self.tester.logins.signer = Some(signer);
        Ok(answer)
    }

    fn verify(&self, answer: Option<&ParsedMessage>, Signer { secret, request }: &Signer) {
        let signed = answer.and_then(ParsedMessage::radius).zip(request.as_ref());
        let word = |is_valid| if is_valid { "valid" } else { "invalid" };
        let authenticator = signed.map(|(packet, request)| word(packet.has_authenticator_for(secret, request)));
        let signature = signed.map(|(packet, request)| match packet.verify_signature(secret, request) {
            _ if !packet.attributes.has(Attribute::MESSAGE_AUTHENTICATOR) => "absent",
            verified => word(verified.is_ok()),
        });
        self.flow.set_fact(Fact::Authenticator, authenticator);
        self.flow.set_fact(Fact::Signature, signature);
    }

    fn send_datagram(&mut self, edge: &Edge, bytes: Bytes) -> Result<(), String> {
        let tap = self.tap(edge)?;
        if !self.tester.sockets.contains_key(edge) {
            let socket = UdpSocket::bind(client_address(tap)).map_err(|error| error.to_string())?;
            self.tester.sockets.insert(edge.clone(), socket);
        }
        self.network.with(|state| state.hand_written = Some(bytes.clone()));
        self.tester
            .sockets
            .get(edge)
            .map_or(Ok(0), |socket| socket.send_to(&bytes, tap))
            .map(drop)
            .map_err(|error| error.to_string())
    }

    async fn answer(&self, edge: &Edge, since: SystemTime, fits: impl Fn(&Seen) -> bool) -> Option<Seen> {
        let comes_back =
            |seen: &&Seen| seen.way.from == edge.to && seen.way.to == edge.from && !seen.fate.lost && fits(seen);
        let answer = self.network.journal.until(|record| record.messages_since(since).iter().find(comes_back).cloned());
        timeout(self.tester.answer_time(edge.protocol), answer).await.ok()
    }
}
