//! The requests of a scripted node: to the servers that it dials, and back to the clients that have dialled it.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use panalab_common::access::Host;
use panalab_common::diameter::{Message, avp};
use panalab_common::radius::{Attributes, Builder, ClientId, Code, requester};
use panalab_common::refusal::{Reason, Refusal};
use tokio::sync::oneshot;

use super::{Core, Endpoint, Waiter};
use crate::scenario::format::Protocol;
use crate::script::draft::Draft;
use crate::script::draft::diameter::Identity;
use crate::script::draft::radius::RadiusPacket;
use crate::script::{CompiledSend, Flow, Mistake, ParsedMessage, Scope};

/// Beyond this many, the client that has been quiet the longest is forgotten.
const MAX_CALLERS: usize = 1024;

/// A node that we dial.
#[derive(Default)]
pub struct Server {
    /// The peer, and its realm once that is known.
    pub diameter: Option<(Host, Option<Rc<str>>)>,
    /// For logins, and for accounting.
    pub radius: Option<[requester::Server; 2]>,
}

/// What marks a request as one of a particular node. An outside node has neither, and so any request may be its own.
pub struct Origin {
    pub host: Option<String>,
    pub address: Option<IpAddr>,
}

/// A client, with its latest request.
pub struct Caller {
    pub request: ParsedMessage,
    pub path: Path,
}

/// The way to another node.
#[derive(Clone)]
pub enum Path {
    Peer(Host),
    RadiusServer(Box<[requester::Server; 2]>),
    RadiusClient(ClientId),
}

pub enum Outgoing {
    Diameter(Message, Host),
    Radius(Builder, requester::Server),
}

/// A request of a step, and what came of it.
pub struct Exchange {
    /// Absent if there was nobody to send it to.
    pub request: Option<ParsedMessage>,
    pub answer: Result<ParsedMessage, Refusal>,
}

/// Why a request was not made.
pub enum Unsent {
    Mistake(Mistake),
    Refused(Refusal),
}

impl Endpoint {
    /// Sends the request of a step, and waits for its answer. `is_in_load` says that other flows use the node too.
    pub async fn exchange(&self, send: &CompiledSend, flow: &mut Flow, is_in_load: bool) -> Result<Exchange, Mistake> {
        let (waiter, answer) = oneshot::channel();
        let has_stopped = || Reason::PeerUnreachable.because(format!("{} is not running", send.from));
        let sent = self.with(|core| {
            let (request, outgoing) = core.request_of_step(send, flow, is_in_load)?;
            core.transmit(Instant::now(), Waiter::Step(waiter), outgoing);
            Ok(request)
        });
        match sent.unwrap_or_else(|| Err(Unsent::Refused(has_stopped()))) {
            Ok(request) => {
                let answer = answer.await.unwrap_or_else(|_| Err(has_stopped()));
                Ok(Exchange {
                    request: Some(request),
                    answer: answer.map_err(|refusal| naming(refusal, send.to.as_deref().unwrap_or("the client"))),
                })
            }
            Err(Unsent::Refused(refusal)) => Ok(Exchange { request: None, answer: Err(refusal) }),
            Err(Unsent::Mistake(mistake)) => Err(mistake),
        }
    }
}

impl Core {
    pub(super) fn transmit(&mut self, now: Instant, waiter: Waiter, request: Outgoing) {
        match request {
            Outgoing::Diameter(message, peer) => self.diameter.node.send_unchanged(now, waiter, message, &peer),
            Outgoing::Radius(packet, server) => self.radius.requester.send(now, waiter, packet, vec![server]),
        }
    }

    pub(super) fn identity(&self) -> Identity<'_> {
        let settings = self.diameter.node.settings();
        Identity { host: &settings.host, realm: &settings.realm }
    }

    pub(super) fn note_caller(&mut self, caller: Caller) {
        let known = self.callers.iter().rposition(|other| other.is_same(&caller));
        known.or((self.callers.len() >= MAX_CALLERS).then_some(0)).map(|place| self.callers.remove(place));
        self.callers.push(caller);
    }

    /// The way to a node that we dial, or else to one that has sent us a request.
    pub(super) fn path_to(&self, name: &str, protocol: Protocol) -> Result<Path, Refusal> {
        self.dialled(name, protocol)
            .map_or_else(|| self.caller(Some(name), protocol).map(|caller| caller.path.clone()), Ok)
    }

    pub(super) fn radius_server(&self, path: Path, code: Code) -> Result<requester::Server, Refusal> {
        match path {
            Path::RadiusServer(servers) => Ok(servers[usize::from(code == Code::ACCOUNTING_REQUEST)].clone()),
            Path::RadiusClient(client) => self.radius.order_target(&client),
            Path::Peer(host) => Err(Reason::NoRoute.because(format!("{host} is no RADIUS node"))),
        }
    }

    /// A request that follows one of the caller's, in its session.
    pub(super) fn request_back(
        &self,
        send: &CompiledSend,
        caller: &Caller,
        scope: Scope<'_>,
    ) -> Result<(ParsedMessage, Outgoing), Unsent> {
        match (&send.draft, &caller.request.diameter, &caller.path) {
            (Draft::Diameter(request), Some(earlier), Path::Peer(peer)) => {
                let parsed = self.script.sessions.request_back(request, earlier, self.identity(), scope)?;
                diameter_request(parsed, peer.clone())
            }
            (Draft::Radius(packet), ..) => {
                self.radius_request(packet, caller.request.attributes(), caller.path.clone(), scope)
            }
            _ => Err(Reason::NoRoute.because(format!("no Diameter session is known for this {}", send.name)).into()),
        }
    }

    fn request_of_step(
        &mut self,
        send: &CompiledSend,
        flow: &mut Flow,
        is_in_load: bool,
    ) -> Result<(ParsedMessage, Outgoing), Unsent> {
        let (to, protocol) = (send.to.as_deref(), send.draft.protocol());
        match (&send.draft, to.and_then(|to| self.dialled(to, protocol))) {
            (Draft::Diameter(request), Some(Path::Peer(peer))) => {
                let realm = self.realm_of(to.unwrap_or_default());
                diameter_request(flow.diameter_request((send, request), self.identity(), &realm)?, peer)
            }
            (Draft::Radius(packet), Some(path)) => {
                let made = self.radius_request(packet, Attributes::default(), path, flow.scope())?;
                flow.note_sent(send, &made.0);
                Ok(made)
            }
            _ => {
                // In a load, the client's latest request is probably that of another flow.
                let own = flow.last_request(send).filter(|_| is_in_load);
                let sender = own.as_ref().and_then(|own| {
                    self.callers.iter().rfind(|caller| caller.host().is_some() && caller.host() == origin_host(own))
                });
                let caller = sender.map_or_else(|| self.caller(to, protocol), Ok)?;
                let own = own.map(|request| Caller { request, path: caller.path.clone() });
                self.request_back(send, own.as_ref().unwrap_or(caller), flow.scope())
            }
        }
    }

    fn radius_request(
        &self,
        packet: &RadiusPacket,
        session: Attributes<'_>,
        path: Path,
        scope: Scope<'_>,
    ) -> Result<(ParsedMessage, Outgoing), Unsent> {
        let (builder, mut server) =
            (packet.compose_request(session, &self.host, scope)?, self.radius_server(path, packet.code)?);
        server.secret = packet.secret.clone().unwrap_or(server.secret);
        Ok((ParsedMessage::of_radius(packet.code, builder.written().0), Outgoing::Radius(builder, server)))
    }

    fn dialled(&self, name: &str, protocol: Protocol) -> Option<Path> {
        let server = self.servers.get(name)?;
        match protocol {
            Protocol::Radius => server.radius.clone().map(|servers| Path::RadiusServer(servers.into())),
            _ => server.diameter.as_ref().map(|(host, _)| Path::Peer(host.clone())),
        }
    }

    /// The named client, or else the one that has asked last.
    fn caller(&self, name: Option<&str>, protocol: Protocol) -> Result<&Caller, Refusal> {
        let origin = name.and_then(|name| self.known_callers.get(name));
        let is_it = |caller: &&Caller| match (&caller.path, origin) {
            _ if caller.request.protocol != protocol => false,
            (Path::RadiusClient(client), Some(Origin { address: Some(address), .. })) => client.address == *address,
            (Path::Peer(_), Some(Origin { host: Some(host), .. })) => {
                caller.host().is_some_and(|own| own.eq_ignore_ascii_case(host))
            }
            _ => true,
        };
        self.callers.iter().rfind(is_it).ok_or_else(|| {
            let (who, protocol) =
                (name.map_or("no client has sent".into(), |name| format!("{name} has not sent")), protocol.title());
            Reason::NoRoute
                .because(format!("{who} {} a {protocol} request, so there is no session to send one in", self.name))
        })
    }

    /// An outside server whose realm the scenario does not give has the one of its capabilities.
    fn realm_of(&mut self, name: &str) -> Rc<str> {
        let Some((host, realm)) = self.servers.get_mut(name).and_then(|server| server.diameter.as_mut()) else {
            return "".into();
        };
        if realm.is_none() {
            *realm =
                self.diameter.node.peers().find(|peer| peer.host == *host).and_then(|peer| peer.realm).map(Rc::from);
        }
        realm.clone().unwrap_or_default()
    }
}

impl Caller {
    fn host(&self) -> Option<&str> {
        origin_host(&self.request)
    }

    fn is_same(&self, other: &Self) -> bool {
        match (&self.path, &other.path) {
            (Path::RadiusClient(one), Path::RadiusClient(other)) => one == other,
            (Path::Peer(_), Path::Peer(_)) => self.host() == other.host(),
            _ => false,
        }
    }
}

/// The address with which a refusal begins is that of a tap, which means nothing to the user.
pub(super) fn naming(refusal: Refusal, receiver: &str) -> Refusal {
    match refusal.detail.split_once(' ') {
        Some((address, rest)) if address.parse::<SocketAddr>().is_ok() => {
            refusal.reason.because(format!("{receiver} {rest}"))
        }
        _ => refusal,
    }
}

fn origin_host(request: &ParsedMessage) -> Option<&str> {
    request.diameter.as_ref()?.text(avp::ORIGIN_HOST)
}

fn diameter_request(parsed: ParsedMessage, peer: Host) -> Result<(ParsedMessage, Outgoing), Unsent> {
    let message =
        parsed.diameter.clone().ok_or_else(|| Reason::ProtocolError.because("the request is not Diameter"))?;
    Ok((parsed, Outgoing::Diameter(message, peer)))
}

impl From<Mistake> for Unsent {
    fn from(mistake: Mistake) -> Self {
        Self::Mistake(mistake)
    }
}

impl From<Refusal> for Unsent {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
