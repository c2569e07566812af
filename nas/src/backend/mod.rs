//! The sides toward servers, and the choice between them by realm.

pub mod diameter;
pub mod dynamic;
pub mod radius;

use std::borrow::Cow;
use std::time::{Duration, Instant};

use panalab_common::access::{Service, SessionLifetimes, TerminationCause};
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::session;
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, avp, node};
use panalab_common::nai;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::{Attribute, Attributes, requester};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use panalab_common::timers::earliest;

use crate::config::AgentSetup;
use crate::vocabulary::{Id, Issue, Key};

/// What ties a session to its server.
pub enum Binding {
    Diameter(session::ClientSession),
    Radius(Box<radius::Binding>),
}

pub enum Answer {
    Diameter(node::Answer),
    Radius(requester::Answer),
}

/// What an answer means, whichever protocol it came in.
pub enum Outcome<'a> {
    Continue(Cow<'a, [u8]>, Issue),
    Accept(Box<Granted<'a>>),
    Reject(Option<Cow<'a, [u8]>>, Refusal),
    /// The server may think that it has granted access.
    Unusable(Refusal),
}

pub struct Granted<'a> {
    pub packet: Option<Cow<'a, [u8]>>,
    pub user: Option<&'a str>,
    pub msk: Option<Secret>,
    pub key_name: Option<&'a [u8]>,
    pub lifetimes: SessionLifetimes,
    pub service: Service,
    pub accounting_policy: Option<AccountingPolicy>,
}

/// One EAP packet on its way to a server.
pub struct Question<'a> {
    pub key: Key,
    pub session: &'a str,
    pub user: &'a str,
    pub station: Attributes<'a>,
    pub packet: &'a [u8],
}

pub struct Backends {
    pub diameter: diameter::Backend,
    pub radius: radius::Backend,
    pub dynamic: dynamic::Listener,
    /// The start of the name of every session of ours (RFC 6733 §8.8).
    prefix: String,
}

impl Backends {
    pub async fn start(setup: &AgentSetup, observer: &Observer) -> Result<Self, Failure> {
        let dynamic = dynamic::Listener::open(&setup.radius_servers.coa_listen, observer)?;
        let diameter = diameter::Backend::start(setup.diameter.clone(), observer).await?;
        let prefix = format!("{};{};", diameter.links.node.settings().host, diameter.links.node.state_id());
        Ok(Self { diameter, radius: radius::Backend::new(setup.radius_servers.clone(), observer), dynamic, prefix })
    }

    /// Takes new settings, and names those that only a restart changes.
    pub fn reconfigure(&mut self, now: Instant, setup: &AgentSetup) -> Vec<&'static str> {
        let mut unchanged = self.diameter.links.reconfigure(now, setup.diameter.clone());
        unchanged.extend((!self.radius.reconfigure(&setup.radius_servers)).then_some("radius.coa_listen"));
        unchanged
    }

    /// Its Session-Id, and its Acct-Session-Id.
    pub fn session_id(&self, key: Key) -> String {
        format!("{}{};{}", self.prefix, key.serial, key.id)
    }

    pub fn key_of(&self, session_id: &str) -> Option<Key> {
        let (serial, id) = session_id.strip_prefix(&self.prefix)?.split_once(';')?;
        Some(Key { id: Id::parse(id)?, serial: serial.parse().ok()? })
    }

    /// The longest match wins. Where there are Diameter routes, a realm that nothing matches is left for Diameter to refuse.
    pub fn bind(&self, realm: &str) -> Result<Binding, Refusal> {
        let routes = &self.diameter.links.node.settings().routes;
        let routed = || Route::find(routes, realm, Application::EAP);
        match self.radius.setup.route(realm) {
            Some((fit, _)) if routed().and_then(|route| nai::fit(&route.realm, realm)) < Some(fit) => {
                Ok(Binding::Radius(Box::new(radius::Binding::to(realm))))
            }
            None if routes.is_empty() => Err(Reason::NoRoute
                .because(format!("no route for the realm {realm}: no [[radius.server]] has it in `realms`"))),
            _ => Ok(Binding::Diameter(session::ClientSession::to(realm))),
        }
    }

    /// The longest realm that the file names and that is `domain` or lies above it.
    pub fn routed_realm(&self, domain: &str) -> Option<&str> {
        let routes = self.diameter.links.node.settings().routes.iter();
        let of_diameter = routes
            .filter(|route| route.application.is_none_or(|only| only == Application::EAP))
            .map(|route| &route.realm);
        let named = of_diameter.chain(self.radius.setup.servers.iter().flat_map(|(_, realms)| realms));
        let covers = |realm: &&String| !realm.starts_with('*') && nai::fit(realm, domain).is_some();
        named.filter(covers).max_by_key(|realm| realm.len()).map(String::as_str)
    }

    pub fn forward(&mut self, now: Instant, binding: &Binding, question: &Question<'_>) {
        match binding {
            Binding::Diameter(binding) => self.diameter.forward(now, binding, question),
            Binding::Radius(binding) => self.radius.forward(now, binding, question),
        }
    }

    /// Tells the server that a session has ended, if it keeps one. Says whether it does.
    pub fn release(
        &mut self,
        now: Instant,
        key: Key,
        binding: &Binding,
        user: &str,
        end: (TerminationCause, Duration),
    ) -> bool {
        let Binding::Diameter(binding) = binding else { return false };
        let session = self.session_id(key);
        self.diameter.release(now, (key, &session), binding, user, end)
    }

    /// How many requests await an answer.
    pub fn pending(&self) -> usize {
        self.diameter.links.node.pending() + self.radius.client.requester.pending()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.diameter.links.node.deadline(), self.radius.client.requester.deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        self.diameter.links.node.expire(now);
        self.radius.client.requester.expire(now);
    }
}

impl Answer {
    /// The name that it grants access to.
    pub fn user(&self) -> Option<&str> {
        match self {
            Self::Diameter(answer) => answer.message.text(avp::USER_NAME),
            Self::Radius(answer) => answer.attributes().text(Attribute::USER_NAME),
        }
    }
}

impl Default for Binding {
    fn default() -> Self {
        Self::Diameter(session::ClientSession::default())
    }
}

impl Binding {
    pub fn realm(&self) -> &str {
        match self {
            Self::Diameter(binding) => &binding.realm,
            Self::Radius(binding) => &binding.realm,
        }
    }

    pub fn server(&self) -> Option<String> {
        match self {
            Self::Diameter(binding) => binding.server.as_ref().map(|(host, _)| host.to_string()),
            Self::Radius(binding) => binding.server.as_ref().map(|server| server.address.to_string()),
        }
    }

    /// Notes what later requests need from an answer, and says what it means.
    pub fn follow<'a>(&mut self, answer: &'a Answer) -> Outcome<'a> {
        match (self, answer) {
            (Self::Diameter(binding), Answer::Diameter(answer)) => diameter::follow(binding, answer),
            (Self::Radius(binding), Answer::Radius(answer)) => binding.follow(answer),
            _ => Outcome::Unusable(Reason::ProtocolError.because("the answer is not in the protocol of its request")),
        }
    }

    /// Lets the next request go to any server of the realm.
    pub fn forget_server(&mut self) {
        match self {
            Self::Diameter(binding) => binding.forget_server(),
            Self::Radius(binding) => **binding = radius::Binding::to(&binding.realm),
        }
    }

    pub fn classes(&self) -> &[Box<[u8]>] {
        if let Self::Diameter(binding) = self { &binding.classes } else { &[] }
    }

    /// Only Diameter servers keep sessions.
    pub fn held(&mut self) -> Option<&mut session::ClientSession> {
        if let Self::Diameter(binding) = self { Some(binding) } else { None }
    }
}
