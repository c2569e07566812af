//! The backends, which talk Diameter or RADIUS to servers, and the choice between them by realm. The rest of the NAS
//! sees only [`Backends`].

mod attributes;
mod binding;
mod diameter;
mod orders;
mod radius;
mod records;
mod release;
mod upstream;

use std::time::Instant;

use panalab_common::db::outbox::Ticket;
use panalab_common::deviation::Deviation;
use panalab_common::diameter::app::session;
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, Builder, Fault, Message, ResultCode, node};
use panalab_common::nai;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::metrics::{Counters, Snapshot};
use panalab_common::radius::AttributeList;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::earliest;
use serde_json::Value;

use crate::config::{AgentSetup, Filters, GatewaySetup};
use crate::vocabulary::{Id, Key};
use diameter::Token;

pub use binding::{BindingOutcome, BindingRequest};
pub use orders::{OrderRequest, OrderSender, Resolution, SessionDirectory, SessionView};
pub use release::FailedRelease;
pub use upstream::{Answer, AnswerError, Granted, Outcome, Upstream};

/// What has come from a server.
pub enum Event {
    /// The answer to [`Backends::forward`] or [`Backends::authorize_binding`].
    Answer(Key, Result<Answer, AnswerError>),
    /// The answer to [`Backends::reauthorize`].
    Reauthorization(Key, Result<Answer, AnswerError>),
    /// A request to end or renew sessions. Pass the request to [`Backends::resolve_order`].
    Order(OrderRequest),
    ReleaseFailed(FailedRelease),
    CreditAnswer(Key, Result<Message, Refusal>),
    /// Answer with [`Backends::answer_request`].
    CreditRequest(node::Request),
    SpooledAnswer(Ticket, Result<Message, Refusal>),
    PeerUp,
}

/// One round of a login on its way to a server.
pub struct LoginRequest<'a> {
    pub key: Key,
    pub user: &'a str,
    /// What the access point has sent, or what we say about our own client. It has no User-Name.
    pub attributes: AttributeList,
    /// Absent in a login without EAP.
    pub packet: Option<&'a [u8]>,
    /// The request came from an access point, which retransmits it and so can wait for a link to come up.
    pub is_proxied: bool,
}

pub struct Backends {
    diameter: diameter::Backend,
    radius: radius::Backend,
    filters: Filters,
    gateway: Option<GatewaySetup>,
    /// The realm whose servers are our own.
    home_realm: String,
    /// The start of every Session-Id that this NAS makes (RFC 6733 §8.8).
    prefix: String,
    counters: Counters,
    observer: Observer,
}

impl Backends {
    pub async fn start(setup: &AgentSetup, observer: &Observer) -> Result<Self, Failure> {
        let radius = radius::Backend::open(setup.radius_servers.clone(), observer)?;
        let diameter = diameter::Backend::start(setup.diameter.clone(), observer).await?;
        let prefix = format!("{};{};", diameter.links.node.settings().host, diameter.links.node.state_id());
        Ok(Self {
            diameter,
            radius,
            filters: setup.filters.clone(),
            gateway: setup.gateway.clone(),
            home_realm: setup.default_realm.clone(),
            prefix,
            counters: Counters::default(),
            observer: observer.clone(),
        })
    }

    /// Applies new settings. Returns the names of the changed settings that need a restart.
    pub fn reconfigure(&mut self, now: Instant, setup: &AgentSetup) -> Vec<&'static str> {
        // An open link keeps the applications of its capabilities exchange.
        let kind = |gateway: &Option<GatewaySetup>| gateway.as_ref().map(|gateway| gateway.access.kind);
        let (mut diameter, keeps_interface) = (setup.diameter.clone(), kind(&self.gateway) == kind(&setup.gateway));
        if keeps_interface {
            self.gateway = setup.gateway.clone();
        } else {
            let old = self.node_settings();
            (diameter.node.served, diameter.node.advertised) = (old.served.clone(), old.advertised.clone());
        }
        let mut unchanged = self.diameter.links.reconfigure(now, diameter);
        unchanged.extend((!keeps_interface).then_some("[gateway]"));
        unchanged.extend((!self.radius.reconfigure(&setup.radius_servers)).then_some("radius.coa_listen"));
        (self.filters, self.home_realm) = (setup.filters.clone(), setup.default_realm.clone());
        unchanged
    }

    /// A session's Session-Id, which is also its Acct-Session-Id in RADIUS.
    pub fn session_id(&self, key: Key) -> String {
        format!("{}{};{}", self.prefix, key.serial, key.id)
    }

    pub fn key_of(&self, session_id: &str) -> Option<Key> {
        let (serial, id) = session_id.strip_prefix(&self.prefix)?.split_once(';')?;
        Some(Key { id: Id::parse(id)?, serial: serial.parse().ok()? })
    }

    /// Chooses the protocol for a realm: the route or RADIUS server with the longest matching realm wins. If nothing
    /// matches and there are Diameter routes, the Diameter node gets the request and refuses it.
    pub fn upstream_for(&self, realm: &str, has_eap: bool) -> Result<Upstream, Refusal> {
        let application = match self.gateway.as_ref().filter(|gateway| gateway.serves(realm)) {
            _ if !has_eap => Application::NASREQ,
            Some(gateway) => gateway.access.kind.application(),
            None => Application::EAP,
        };
        if self.goes_to_radius(realm, application) {
            return Ok(Upstream::Radius(Box::new(radius::Upstream::to(realm))));
        } else if self.node_settings().routes.is_empty() {
            return Err(Reason::NoRoute
                .because(format!("no route for the realm {realm}: no [[radius.server]] has it in `realms`")));
        }
        let mut upstream = session::ClientSession::to(realm);
        upstream.application = application;
        Ok(Upstream::Diameter(upstream))
    }

    fn goes_to_radius(&self, realm: &str, application: Application) -> bool {
        let routed = || Route::find(&self.node_settings().routes, realm, application);
        self.radius
            .setup
            .fit(realm)
            .is_some_and(|fit| routed().and_then(|route| nai::fit(&route.realm, realm)) < Some(fit))
    }

    /// The longest realm that the file names and that is `domain` or lies above it.
    pub fn routed_realm(&self, domain: &str) -> Option<&str> {
        let routes = self.diameter.links.node.settings().routes.iter();
        let of_diameter = routes
            .filter(|route| route.application.is_none_or(|only| only == Application::EAP))
            .map(|route| &route.realm);
        let named = of_diameter.chain(self.radius.setup.servers.iter().flat_map(|server| &server.realms));
        let covers = |realm: &&String| !realm.starts_with('*') && nai::fit(realm, domain).is_some();
        named.filter(covers).max_by_key(|realm| realm.len()).map(String::as_str)
    }

    pub fn forward(&mut self, now: Instant, upstream: &Upstream, request: &LoginRequest<'_>) {
        let session = &self.session_id(request.key);
        match upstream {
            Upstream::Diameter(upstream) => {
                let gateway = self.gateway.as_ref().filter(|_| upstream.is_of_gateway()).map(|gateway| &gateway.access);
                self.diameter.forward(
                    now,
                    (session, upstream),
                    request,
                    (gateway, &self.radius.setup.listening.dictionary),
                );
            }
            Upstream::Radius(upstream) => self.radius.forward(now, session, upstream, request),
        }
    }

    /// Asks the server of a session on STa or SWm whether the session may go on (3GPP TS 29.273 §7.1.2.2).
    pub fn reauthorize(&mut self, now: Instant, key: Key, upstream: &Upstream, user: &str) {
        let Upstream::Diameter(upstream) = upstream else { return };
        let request = upstream.reauthorization(&self.diameter.links.node, &self.session_id(key), user);
        self.diameter.links.node.send(now, Token::Reauthorization(key), request, upstream.via());
    }

    /// Tolerates or refuses the deviations of an answer and of its EAP packet, as the file says for the sender.
    pub fn tolerate(&self, answer: &Answer, in_eap: Option<Deviation>) -> Result<(), Refusal> {
        match answer {
            Answer::Diameter(answer) => in_eap.iter().try_for_each(|deviation| {
                self.observer.tolerate(self.node_settings().tolerance_for(&answer.via), &answer.via, deviation)
            }),
            Answer::Radius(answer) => answer.deviation.iter().chain(&in_eap).try_for_each(|deviation| {
                self.observer.tolerate(answer.server.tolerance, answer.server.address, deviation)
            }),
        }
    }

    /// The settings of the node that carries accounting and credit.
    pub fn node_settings(&self) -> &node::Settings {
        self.diameter.links.node.settings()
    }

    pub fn send_credit_request(&mut self, now: Instant, key: Key, request: Builder) {
        self.diameter.links.node.send(now, Token::Credit(key), request, None);
    }

    pub fn answer_request(&mut self, request: node::Request, outcome: Result<ResultCode, Fault>) {
        let node = &mut self.diameter.links.node;
        match outcome.map(|code| node.answer(&request, code)) {
            Ok(answer) => node.reply(request, answer),
            Err(fault) => node.refuse(request, &fault),
        }
    }

    /// When there are no more events, the queued requests are sent.
    pub fn next_event(&mut self, now: Instant) -> Option<Event> {
        if let Some((token, answer)) = self.radius.client.next_answer(now) {
            return Some(match token {
                radius::Token::Login(key) => {
                    Event::Answer(key, answer.map(Answer::Radius).map_err(radius::unavailable))
                }
                radius::Token::Record(ticket) => self.take_record_answer(*ticket, answer),
            });
        }
        if let Some(request) = self.radius.client.next_request() {
            return Some(Event::Order(OrderRequest::Radius(request)));
        }
        while let Some(event) = self.diameter.links.next_event(now) {
            if let Some(event) = self.take_from_diameter(now, event) {
                return Some(event);
            }
        }
        self.radius.client.flush(now);
        None
    }

    fn take_from_diameter(&mut self, now: Instant, event: node::Event<Token>) -> Option<Event> {
        Some(match event {
            node::Event::Answer(Token::Login(key), answer) => Event::Answer(key, diameter::usable(answer)),
            node::Event::Answer(Token::Reauthorization(key), answer) => {
                Event::Reauthorization(key, diameter::usable(answer))
            }
            node::Event::Answer(Token::Release(release), answer) => {
                Event::ReleaseFailed(self.take_release_answer(now, *release, answer.map(|answer| answer.message))?)
            }
            node::Event::Answer(Token::Credit(key), answer) => {
                Event::CreditAnswer(key, answer.map(|answer| answer.message))
            }
            node::Event::Answer(Token::Spooled(ticket), answer) => {
                let answer = answer.map(|answer| answer.message);
                self.note_late_release(&ticket.request, &answer);
                Event::SpooledAnswer(ticket, answer)
            }
            node::Event::Request(request) if request.message.header.application == Application::CREDIT => {
                Event::CreditRequest(request)
            }
            node::Event::Request(request) => Event::Order(OrderRequest::Diameter(request)),
            node::Event::PeerState(..) => Event::PeerUp,
            node::Event::PeerLost(_) | node::Event::Passing(_) => return None,
        })
    }

    /// Waits for input from a server. Cancel-safe.
    pub async fn wait(&mut self) {
        tokio::select! {
            () = self.diameter.links.wait() => {}
            () = self.radius.client.readable() => self.radius.client.receive(0),
        }
    }

    /// Begins to close the links gracefully.
    pub fn disconnect(&mut self, now: Instant) {
        self.diameter.links.node.disconnect(now);
    }

    pub fn is_disconnected(&self) -> bool {
        self.diameter.links.node.is_disconnected()
    }

    /// The rows of `nas peers`.
    pub fn peers(&self, now: Instant) -> impl Iterator<Item = Value> {
        self.diameter.links.peers().chain(self.radius.peers(now))
    }

    /// The row of `nas status`.
    pub fn status(&self, snapshot: &Snapshot) -> Value {
        self.diameter.links.status(snapshot)
    }

    /// `others` are the counters of the rest of the NAS, which are added to those of the backends.
    pub fn snapshot(&self, others: Counters) -> Snapshot {
        let (mut snapshot, radius) = (self.diameter.links.snapshot(), &self.radius.client);
        snapshot.gauges.push((
            "pending_radius_requests",
            "RADIUS requests that await an answer",
            radius.requester.pending(),
        ));
        snapshot.counters.push(others.plus(&self.counters).plus(&radius.counters()));
        snapshot
    }

    /// How many requests await an answer.
    pub fn pending(&self) -> usize {
        self.diameter.links.node.pending() + self.radius.client.requester.pending()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.diameter.links.node.deadline(), self.radius.client.deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        self.diameter.links.node.expire(now);
        self.radius.client.expire(now);
    }
}
