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
use panalab_common::radius::Code;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::FramedRead;

use super::compose::{Composer, NOT_BY_HAND, sender_host};
use super::framing::{DiameterCodec, Frame};
use super::journal::{Fate, Record, Seen};
use super::topology::{ACCESS_REALM, Door, Edge};
use super::{Lab, hub};
use crate::scenario::expect::Outcome;
use crate::scenario::format::{Protocol, Send};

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
    /// Success means that an answer came, whatever it says.
    pub async fn send(&mut self, send: &Send) -> Result<Outcome, String> {
        let lens = self.network.lens.clone();
        let composer = Composer { source: self.source, send, dictionary: &lens.dictionary, attributes: &lens.radius };
        let edge = Edge::new(composer.sender(), &send.to, composer.protocol());
        let answered = match edge.protocol {
            Protocol::Pana => self.send_pana(&composer, &edge).await?,
            Protocol::Diameter => self.send_diameter(&composer, &edge).await?,
            Protocol::Radius => self.send_radius(&composer, edge).await?,
            Protocol::Mobility => return Err(NOT_BY_HAND.into()),
            Protocol::Eapol => self.send_eapol(&composer, &edge).await?,
        };
        Ok(if answered { Outcome::Success } else { Outcome::Timeout })
    }

    async fn send_pana(&mut self, composer: &Composer<'_>, edge: &Edge) -> Result<bool, String> {
        let (session, sequence) = expected_numbers(&self.network.journal.read(), edge);
        let bytes = Bytes::from(composer.pana(session, sequence).map_err(|error| error.to_string())?);
        let since = SystemTime::now();
        if self.topology.get(&edge.from).is_some() {
            let link = format!("{}/{}", edge.from, edge.to);
            let flow = self.network.with(|state| state.flows.iter().rfind(|flow| flow.way.is_on(&link)).cloned());
            let flow = flow.ok_or_else(|| {
                format!(
                    "nothing has passed between {} and {} yet, so there is no address to send from",
                    edge.from, edge.to
                )
            })?;
            let way = if flow.way.from == edge.from { flow.way.clone() } else { flow.way.back() };
            flow.deliver(&self.network, &way, &bytes);
            self.network.journal.see(Seen {
                time: since,
                way,
                bytes,
                fate: Fate { hand_written: true, ..Fate::default() },
            });
        } else {
            self.send_datagram(edge, bytes)?;
        }
        Ok(self.answer(edge, since, PANA_TIMEOUT, |_| true).await.is_some())
    }

    async fn send_radius(&mut self, composer: &Composer<'_>, mut edge: Edge) -> Result<bool, String> {
        self.last_identifier += 1;
        let (since, id) = (SystemTime::now(), self.last_identifier as u8);
        let bytes = composer.radius(id).map_err(|error| error.to_string())?;
        if matches!(Code(bytes[0]), Code::DISCONNECT_REQUEST | Code::COA_REQUEST) {
            edge.door = Door::Dynamic;
        }
        self.send_datagram(&edge, bytes.into())?;
        Ok(self.answer(&edge, since, RADIUS_TIMEOUT, |seen| seen.bytes.get(1) == Some(&id)).await.is_some())
    }

    async fn send_eapol(&mut self, composer: &Composer<'_>, edge: &Edge) -> Result<bool, String> {
        let to = self.hub.address_of(&edge.to).ok_or_else(|| format!("{} has no interface", edge.to))?;
        let last_id = |seen: &Seen| {
            let frame = panalab_common::eapol::Frame::parse(&seen.bytes).ok().filter(|_| seen.way.from == edge.to)?;
            frame.body.get(1).copied()
        };
        let id = self.network.journal.read().messages.iter().rev().find_map(last_id).unwrap_or_default();
        let (since, from) = (SystemTime::now(), hub::address(self.topology.place(&edge.from)));
        let frame = Bytes::from(composer.eapol([from, to], id).map_err(|error| error.to_string())?);
        self.network.with(|state| state.hand_written = Some(frame.clone()));
        self.hub.learn(from, &edge.from);
        self.hub.carry(&self.network, &edge.way(0), frame);
        Ok(self.answer(edge, since, PANA_TIMEOUT, |_| true).await.is_some())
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

    async fn send_diameter(&mut self, composer: &Composer<'_>, edge: &Edge) -> Result<bool, String> {
        let realm = self.topology.get(&edge.to).map(|node| node.realm.clone()).unwrap_or_default();
        self.last_identifier += 1;
        let bytes = Bytes::from(composer.diameter(&realm, self.last_identifier).map_err(|error| error.to_string())?);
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
        Ok(self.exchange(edge, bytes).await.is_some())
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
