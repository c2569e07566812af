//! The tester's Diameter connections.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::StreamExt;
use panalab_common::diameter::{
    self, Application, Builder, Command, Dictionary, DisconnectCause, Message, ResultCode, avp,
};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::FramedRead;

use super::Tester;
use crate::lab::Lab;
use crate::lab::framing::{DiameterCodec, Frame};
use crate::lab::journal::Seen;
use crate::lab::topology::{Edge, sender_host};
use crate::scenario::send::NewLink;
use crate::script::draft::diameter::{DiameterRequest, Identity};
use crate::script::facts::Fact;
use crate::script::{CompiledSend, CompiledStep};

/// Erlang/OTP now and then drops a request that follows its CEA at once.
const AFTER_CAPABILITIES: Duration = Duration::from_millis(50);
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Link {
    edge: Edge,
    /// Closed when the connection is.
    queue: mpsc::UnboundedSender<Bytes>,
}

impl Tester {
    pub(super) fn has_open_link(&self, edge: &Edge) -> bool {
        self.link(edge).is_some_and(|link| !link.queue.is_closed())
    }

    pub(super) fn host_of(&self, sender: &str) -> String {
        self.host.clone().unwrap_or_else(|| sender_host(sender))
    }

    fn link(&self, edge: &Edge) -> Option<&Link> {
        self.links.iter().rfind(|link| link.edge == *edge)
    }
}

impl Lab<'_> {
    pub(super) async fn send_diameter(
        &mut self,
        (send, request): (&CompiledSend, &DiameterRequest),
        edge: &Edge,
        step: &CompiledStep,
    ) -> Result<Option<Seen>, String> {
        let (host, realm) = (
            self.tester.host_of(&edge.from),
            self.topology.get(&edge.to).map(|node| node.realm.clone()).unwrap_or_default(),
        );
        let made = self.flow.diameter_request((send, request), identity(&host), &realm);
        let bytes = self.finish(send, made.map(|request| request.bytes.into()), None)?;
        if send.link.is_some() || !self.tester.has_open_link(edge) {
            let tap = self.tap(edge)?;
            let link = self.dial(edge, tap).await.map_err(|error| format!("cannot connect to {}: {error}", edge.to))?;
            if send.link != Some(NewLink::Bare) && request.header.command != Command::CAPABILITIES_EXCHANGE {
                let answer = self.exchange(&link, self.capabilities(&host, tap)).await.and_then(|seen| seen.diameter());
                let answer = answer
                    .ok_or_else(|| format!("{} did not answer the capabilities request of {}", edge.to, edge.from))?;
                answer.result().filter(|code| code.is_success()).ok_or_else(|| answer.refusal().detail)?;
            }
        }
        let link = self.tester.link(edge).cloned().ok_or("there is no connection")?;
        self.network.with(|state| state.hand_written = Some(bytes.clone()));
        let answer = self.exchange(&link, bytes).await;
        if step.that.iter().flat_map(|conditions| conditions.iter()).any(|condition| condition.key == "outcome.link")
            && answer.is_some()
        {
            let _ = timeout(self.tester.answer_time(edge.protocol), link.queue.closed()).await;
        }
        let grammar = |message: Message| {
            diameter::validate(&message, &self.network.lens.dictionary).map_or_else(
                |fault| fault.refusal().detail,
                |deviations| {
                    deviations.into_iter().next().map_or_else(|| "valid".into(), |first| first.fault.refusal().detail)
                },
            )
        };
        self.flow.set_fact(Fact::Grammar, answer.as_ref().and_then(Seen::diameter).map(grammar));
        self.flow.set_fact(Fact::Link, Some(if link.queue.is_closed() { "closed" } else { "open" }));
        Ok(answer)
    }

    /// A server that has lost a link without a disconnect request distrusts that host for a while (RFC 3539 §3.4.1).
    pub(in crate::lab) async fn disconnect_tester(&self) {
        for link in self.tester.links.iter().filter(|link| self.tester.has_table && !link.queue.is_closed()) {
            let request = self.base_request("DPR", &self.tester.host_of(&link.edge.from));
            let request =
                request.map(|request| request.number(avp::DISCONNECT_CAUSE, DisconnectCause::REBOOTING.0).finish());
            let _ = timeout(
                DISCONNECT_TIMEOUT,
                self.exchange(link, request.map(|request| request.bytes().clone()).unwrap_or_default()),
            )
            .await;
        }
    }

    fn capabilities(&self, host: &str, tap: SocketAddr) -> Bytes {
        // A tester with a table stands for a NAS. Any other may send the requests of every application.
        let application =
            if self.tester.has_table && self.tester.logins.has_user() { Application::EAP } else { Application::RELAY };
        let request = self.base_request("CER", host).map(|request| {
            (request.address(avp::HOST_IP_ADDRESS, tap.ip()).number(avp::VENDOR_ID, 0))
                .bytes(avp::PRODUCT_NAME, "panalab")
                .number(avp::AUTH_APPLICATION_ID, application.0)
        });
        request.map(|request| request.finish().bytes().clone()).unwrap_or_default()
    }

    fn base_request(&self, name: &str, host: &str) -> Option<Builder> {
        let (dictionary, identifier) = (&self.network.lens.dictionary, self.script.sessions.next_identifier());
        let header =
            diameter::Header { hop_by_hop: identifier, end_to_end: identifier, ..dictionary.header_named(name)? };
        Some(origin(Builder::new(dictionary, header), host))
    }

    /// Opens a connection that writes what is queued for it, and answers the link's own requests.
    async fn dial(&mut self, edge: &Edge, tap: SocketAddr) -> std::io::Result<Link> {
        let mut stream = TcpStream::connect(tap).await?;
        let (queue, mut queued) = mpsc::unbounded_channel::<Bytes>();
        let (dictionary, host, link) =
            (self.network.lens.dictionary.clone(), self.tester.host_of(&edge.from), Link { edge: edge.clone(), queue });
        self.tester.links.retain(|link| !link.queue.is_closed());
        self.tester.links.push(link.clone());
        self.network.spawn(async move {
            let (reader, mut writer) = stream.split();
            let mut frames = FramedRead::new(reader, DiameterCodec::default());
            loop {
                let bytes = tokio::select! {
                    Some(bytes) = queued.recv() => bytes,
                    frame = frames.next() => {
                        let Some(Ok(Frame::Message(bytes))) = frame else { return };
                        let Some(answer) = base_answer(bytes, &dictionary, &host) else { continue };
                        answer
                    }
                };
                let _ = writer.write_all(&bytes).await;
            }
        });
        Ok(link)
    }

    /// Ends early if the connection closes.
    async fn exchange(&self, link: &Link, request: Bytes) -> Option<Seen> {
        let (since, hop) = (SystemTime::now(), request.get(12..16).map(<[u8]>::to_vec));
        link.queue.send(request).ok()?;
        let is_answer = |seen: &Seen| {
            seen.diameter().is_some_and(|answer| !answer.header.is_request())
                && seen.bytes.get(12..16) == hop.as_deref()
        };
        let answer = tokio::select! {
            biased;
            answer = self.answer(&link.edge, since, is_answer) => answer,
            () = link.queue.closed() => None,
        };
        let is_capabilities = answer
            .as_ref()
            .and_then(Seen::diameter)
            .is_some_and(|answer| answer.header.command == Command::CAPABILITIES_EXCHANGE);
        if is_capabilities && self.topology.get(&link.edge.to).is_some_and(|node| node.kind.is_outside()) {
            tokio::time::sleep(AFTER_CAPABILITIES).await;
        }
        answer
    }
}

/// The answer to a watchdog or a disconnect request.
fn base_answer(request: Bytes, dictionary: &std::sync::Arc<Dictionary>, host: &str) -> Option<Bytes> {
    let header = Message::parse(request)
        .map(|message| message.header)
        .filter(|header| header.is_request() && header.command.is_peer_to_peer())?;
    let answer = Builder::new(dictionary, header.answer()).number(avp::RESULT_CODE, ResultCode::SUCCESS.0);
    Some(origin(answer, host).finish().bytes().clone())
}

fn identity(host: &str) -> Identity<'_> {
    Identity { host, realm: host.split_once('.').map_or(host, |(_, realm)| realm) }
}

fn origin(message: Builder, host: &str) -> Builder {
    message.bytes(avp::ORIGIN_HOST, host).bytes(avp::ORIGIN_REALM, identity(host).realm)
}
