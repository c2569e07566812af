//! Sends hand-written messages: PANA and EAPOL as if from a node or from a stranger, Diameter and RADIUS on a link of
//! the sender's own.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::StreamExt;
use panalab_common::config::client_address;
use panalab_common::diameter::{Application, Builder, Command, Message, ResultCode, avp};
use panalab_common::pana::message as pana;
use panalab_common::pana::message::SessionId;
use panalab_common::radius::SharedSecret;
use panalab_common::secret::Secret;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::FramedRead;

use super::endpoint::Exchange;
use super::framing::{DiameterCodec, Frame};
use super::journal::{Fate, Record, Seen};
use super::topology::{ACCESS_REALM, Door, Edge, RADIUS_SECRET, sender_host};
use super::{Lab, hub};
use crate::check::Done;
use crate::scenario::expect::Outcome;
use crate::scenario::format::Protocol;
use crate::script::draft::diameter::{DiameterRequest, Identity};
use crate::script::draft::pana::PanaMessage;
use crate::script::draft::radius::RadiusPacket;
use crate::script::draft::{Draft, EapolFrame};
use crate::script::{CompiledSend, Mistake, ParsedMessage};

/// How long an answer is awaited. A datagram or a frame that is dropped gets none, and scenarios wait that out.
const PANA_TIMEOUT: Duration = Duration::from_millis(700);
const RADIUS_TIMEOUT: Duration = Duration::from_millis(1500);
const DIAMETER_TIMEOUT: Duration = Duration::from_secs(3);

/// A sender's own end of a link.
pub enum Outlet {
    Udp(std::net::UdpSocket),
    Diameter(mpsc::UnboundedSender<Bytes>),
}

impl Lab<'_> {
    pub async fn send(&mut self, send: &CompiledSend) -> Result<Done, String> {
        if self.topology.get(&send.from).is_some_and(|node| node.kind.is_scripted()) {
            return self.send_from_endpoint(send).await;
        }
        let edge = Edge::new(&send.from, send.to.as_deref().unwrap_or_default(), send.draft.protocol());
        let answer = match &send.draft {
            Draft::Pana(message) => self.send_pana(message, &edge).await?,
            Draft::Diameter(request) => self.send_diameter((send, request), &edge).await?,
            Draft::Radius(packet) => self.send_radius(packet, edge).await?,
            Draft::Eapol(frame) => self.send_eapol(frame, &edge).await?,
        };
        self.own_messages.extend(answer.as_ref().map(Seen::parsed));
        // Any answer is a success here, whatever it says.
        Ok(Done {
            outcomes: vec![if answer.is_some() { Outcome::Success } else { Outcome::Timeout }],
            ..Done::default()
        })
    }

    async fn send_from_endpoint(&mut self, send: &CompiledSend) -> Result<Done, String> {
        let endpoint = self.processes.get(&*send.from).and_then(|process| process.endpoint()).cloned();
        let endpoint = endpoint.ok_or_else(|| format!("{} is not running", send.from))?;
        let exchange = endpoint.exchange(send, &mut self.flow, false).await.map_err(|mistake| self.blame(mistake))?;
        let mut done = Done::of_exchange(send, &exchange, &self.network.lens);
        let dial_error = send.to.as_ref().and_then(|to| self.network.with(|state| state.dial_errors.get(to).cloned()));
        done.output = dial_error.filter(|_| exchange.answer.is_err()).unwrap_or(done.output);
        let Exchange { request, answer } = exchange;
        self.own_messages.extend(request.into_iter().chain(answer));
        Ok(done)
    }

    /// Keeps a template's mistake, so that the step's failure can point at the template.
    pub(super) fn blame(&mut self, mistake: Mistake) -> String {
        self.mistake.insert(mistake).text()
    }

    /// The bytes of a message that a step has made.
    fn own(&mut self, protocol: Protocol, made: Result<Vec<u8>, Mistake>) -> Result<Bytes, String> {
        let bytes = Bytes::from(made.map_err(|mistake| self.blame(mistake))?);
        self.own_messages.push(ParsedMessage::new(protocol, bytes.clone()));
        Ok(bytes)
    }

    async fn send_pana(&mut self, message: &PanaMessage, edge: &Edge) -> Result<Option<Seen>, String> {
        let (session, sequence) = expected_numbers(&self.network.journal.read(), edge);
        let bytes = self.own(Protocol::Pana, message.compose(session, sequence, self.flow.scope()))?;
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
        Ok(self.answer(edge, since, PANA_TIMEOUT, |_| true).await)
    }

    async fn send_radius(&mut self, packet: &RadiusPacket, mut edge: Edge) -> Result<Option<Seen>, String> {
        self.last_identifier = self.last_identifier.wrapping_add(1);
        let (since, id, secret) =
            (SystemTime::now(), self.last_identifier, SharedSecret::new(Secret::new(RADIUS_SECRET.as_bytes())));
        let bytes = self.own(Protocol::Radius, packet.compose_signed(id, &secret, self.flow.scope()))?;
        if packet.code.is_order() {
            edge.door = Door::Dynamic;
        }
        self.send_datagram(&edge, bytes)?;
        Ok(self.answer(&edge, since, RADIUS_TIMEOUT, |seen| seen.bytes.get(1) == Some(&id)).await)
    }

    async fn send_eapol(&mut self, frame: &EapolFrame, edge: &Edge) -> Result<Option<Seen>, String> {
        let to = self.hub.address_of(&edge.to).ok_or_else(|| format!("{} has no interface", edge.to))?;
        let last_id = |seen: &Seen| {
            let frame = panalab_common::eapol::Frame::parse(&seen.bytes).ok().filter(|_| seen.way.from == edge.to)?;
            frame.body.get(1).copied()
        };
        let id = self.network.journal.read().messages.iter().rev().find_map(last_id).unwrap_or_default();
        let (since, from) = (SystemTime::now(), hub::address(self.topology.place(&edge.from)));
        let frame = self.own(Protocol::Eapol, frame.compose([from, to], id, self.flow.scope()))?;
        self.network.with(|state| state.hand_written = Some(frame.clone()));
        self.hub.learn(from, &edge.from);
        self.hub.carry(&self.network, &edge.way(0), frame);
        Ok(self.answer(edge, since, PANA_TIMEOUT, |_| true).await)
    }

    fn send_datagram(&mut self, edge: &Edge, bytes: Bytes) -> Result<(), String> {
        let tap = self.tap(edge)?;
        if !self.outlets.contains_key(edge) {
            let socket = std::net::UdpSocket::bind(client_address(tap)).map_err(|error| error.to_string())?;
            self.outlets.insert(edge.clone(), Outlet::Udp(socket));
        }
        if let Some(Outlet::Udp(socket)) = self.outlets.get(edge) {
            self.network.with(|state| state.hand_written = Some(bytes.clone()));
            socket.send_to(&bytes, tap).map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    async fn send_diameter(
        &mut self,
        request: (&CompiledSend, &DiameterRequest),
        edge: &Edge,
    ) -> Result<Option<Seen>, String> {
        let realm = self.topology.get(&edge.to).map(|node| node.realm.clone()).unwrap_or_default();
        let made = self.flow.diameter_request(
            request,
            Identity { host: &sender_host(&edge.from), realm: ACCESS_REALM },
            &realm,
        );
        let bytes = self.own(Protocol::Diameter, made.map(|request| request.bytes.into()))?;
        let is_open = matches!(self.outlets.get(edge), Some(Outlet::Diameter(queue)) if !queue.is_closed());
        if !is_open {
            let tap = self.tap(edge)?;
            self.dial(edge, tap).await.map_err(|error| format!("cannot connect to {}: {error}", edge.to))?;
            if Message::parse(bytes.clone())
                .is_none_or(|message| message.header.command != Command::CAPABILITIES_EXCHANGE)
            {
                let answer = self.exchange(edge, self.capabilities(edge, tap)).await.and_then(|seen| seen.diameter());
                let answer = answer
                    .ok_or_else(|| format!("{} did not answer the capabilities request of {}", edge.to, edge.from))?;
                answer.result().filter(|code| code.is_success()).ok_or_else(|| answer.refusal().detail)?;
            }
        }
        self.network.with(|state| state.hand_written = Some(bytes.clone()));
        Ok(self.exchange(edge, bytes).await)
    }

    fn capabilities(&self, edge: &Edge, tap: SocketAddr) -> Bytes {
        let dictionary = &self.network.lens.dictionary;
        let request = dictionary.header_named("CER").map(|header| {
            origin(Builder::new(dictionary, header), &edge.from)
                .address(avp::HOST_IP_ADDRESS, tap.ip())
                .number(avp::VENDOR_ID, 0)
                .bytes(avp::PRODUCT_NAME, "panalab")
                .number(avp::AUTH_APPLICATION_ID, Application::RELAY.0)
        });
        request.map(|request| request.finish().bytes().clone()).unwrap_or_default()
    }

    /// Opens a connection that writes what is queued for it, and answers the link's own requests.
    async fn dial(&mut self, edge: &Edge, tap: SocketAddr) -> std::io::Result<()> {
        let mut stream = TcpStream::connect(tap).await?;
        let (queue, mut queued) = mpsc::unbounded_channel::<Bytes>();
        let (dictionary, sender) = (self.network.lens.dictionary.clone(), edge.from.clone());
        self.outlets.insert(edge.clone(), Outlet::Diameter(queue));
        self.network.spawn(async move {
            let (reader, mut writer) = stream.split();
            let mut frames = FramedRead::new(reader, DiameterCodec::default());
            loop {
                let bytes = tokio::select! {
                    Some(bytes) = queued.recv() => bytes,
                    frame = frames.next() => {
                        let Some(Ok(Frame::Message(bytes))) = frame else { return };
                        let header = Message::parse(bytes).map(|message| message.header);
                        let is_for_link = header.filter(|header| header.is_request() && header.command.is_peer_to_peer());
                        let Some(header) = is_for_link else { continue };
                        let answer = Builder::new(&dictionary, header.answer());
                        origin(answer.number(avp::RESULT_CODE, ResultCode::SUCCESS.0), &sender).finish().bytes().clone()
                    }
                };
                let _ = writer.write_all(&bytes).await;
            }
        });
        Ok(())
    }

    async fn exchange(&self, edge: &Edge, request: Bytes) -> Option<Seen> {
        let (since, hop) = (SystemTime::now(), Message::parse(request.clone())?.header.hop_by_hop);
        let Outlet::Diameter(queue) = self.outlets.get(edge)? else { return None };
        queue.send(request).ok()?;
        let is_answer = |seen: &Seen| {
            seen.diameter().is_some_and(|answer| !answer.header.is_request() && answer.header.hop_by_hop == hop)
        };
        self.answer(edge, since, DIAMETER_TIMEOUT, is_answer).await
    }

    async fn answer(
        &self,
        edge: &Edge,
        since: SystemTime,
        answer_timeout: Duration,
        fits: impl Fn(&Seen) -> bool,
    ) -> Option<Seen> {
        let comes_back =
            |seen: &&Seen| seen.way.from == edge.to && seen.way.to == edge.from && !seen.fate.lost && fits(seen);
        timeout(
            answer_timeout,
            self.network.journal.until(|record| record.messages_since(since).iter().find(comes_back).cloned()),
        )
        .await
        .ok()
    }
}

fn origin(message: Builder, sender: &str) -> Builder {
    message.bytes(avp::ORIGIN_HOST, sender_host(sender)).bytes(avp::ORIGIN_REALM, ACCESS_REALM)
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
