//! What the requests of SWx and Cx have in common, on the store's thread.

use panalab_common::access::UserScope;
use panalab_common::diameter::app::{Origin, swx};
use panalab_common::diameter::{Application, Builder, Experimental, Message, ResultCode, Status, avp};
use panalab_common::eap::Type;
use panalab_common::refusal::{Reason, Refusal};

use crate::config::{CardProfile, Profiles};
use crate::store::notices::NoticeKind;
use crate::store::subscribers::{Interface, Serving, Subscriber};
use crate::store::{Database, Error};

const MAX_NAME: usize = 1000;

/// One request, while the store's thread works on it.
pub struct HssJob<'a> {
    pub database: &'a mut dyn Database,
    pub origin: &'a Origin,
    pub request: &'a Message,
    pub sender: &'a Serving,
    pub scope: &'a UserScope,
    pub profiles: &'a Profiles,
    /// What is worth a line in the log: the event, and its words.
    pub events: Vec<(&'static str, String)>,
}

/// Why a request is not granted. Nothing has been written.
pub enum Denial {
    Answer { status: Status, refusal: Refusal, hint: Hint },
    Store(Error),
}

/// What a denial tells the sender beside its cause.
pub enum Hint {
    None,
    /// The server that has the subscriber.
    Server(String),
    /// The methods that the card may use.
    Methods(Vec<Type>),
}

pub struct Decision {
    pub answer: Builder,
    pub user: String,
    pub events: Vec<(&'static str, String)>,
    /// With the name of the host that asked.
    pub refusal: Option<(String, Refusal)>,
}

impl<'a> HssJob<'a> {
    pub fn decide(mut self) -> Result<Decision, Error> {
        let request = self.request;
        let names = [avp::USER_NAME, avp::PUBLIC_IDENTITY, avp::ORIGIN_HOST, avp::ORIGIN_REALM, avp::SERVER_NAME];
        let outcome = match request.header.application {
            _ if request.pick(names).iter().flatten().any(|name| name.data.len() > MAX_NAME) => {
                Err(unable(format!("a name is longer than {MAX_NAME} bytes")))
            }
            Application::CX => self.cx(),
            _ => self.swx(),
        };
        let (answer, refusal) = match outcome {
            Ok(answer) => (answer, None),
            Err(Denial::Store(error)) => return Err(error),
            Err(Denial::Answer { status, refusal, hint }) => {
                let answer = self.answer(status).bytes(avp::ERROR_MESSAGE, &refusal.detail);
                let answer = match hint {
                    Hint::None => answer,
                    Hint::Server(name) if request.header.application == Application::CX => {
                        answer.bytes(avp::SERVER_NAME, name)
                    }
                    Hint::Server(name) => answer.bytes(avp::AAA_SERVER_NAME, name),
                    Hint::Methods(methods) => swx::add_allowed_methods(answer, &methods),
                };
                self.events.clear();
                (answer, Some((self.sender.host.clone(), refusal)))
            }
        };
        let user = request.text(avp::USER_NAME).or(request.text(avp::PUBLIC_IDENTITY)).unwrap_or_default();
        Ok(Decision {
            answer,
            user: user[..user.floor_char_boundary(MAX_NAME)].to_owned(),
            events: self.events,
            refusal,
        })
    }

    /// Kamailio reads the identities of a MAA even when it is an error.
    pub fn answer(&self, status: impl Into<Status>) -> Builder {
        let is_named = self.request.header.command == panalab_common::diameter::Command::MULTIMEDIA_AUTH;
        let [user, public] =
            self.request.pick([avp::USER_NAME, avp::PUBLIC_IDENTITY]).map(|name| name.map(|name| name.data));
        let user = user.filter(|_| is_named || self.request.header.application == Application::SWX);
        self.origin
            .answer(self.request, status)
            .each(avp::USER_NAME, user)
            .each(avp::PUBLIC_IDENTITY, public.filter(|_| is_named))
    }

    /// Checks that the peer may ask about this subscriber, by the IMSI or else by the realm of the `impi`.
    pub fn check_scope(&self, subscriber: &Subscriber) -> Result<(), Denial> {
        let by_impi = |refusal| subscriber.text("impi").map_or(Err(refusal), |impi| self.scope.check_user(impi));
        let checked = self.scope.check_user(subscriber.name()).or_else(by_impi);
        checked.map_err(|refusal| deny_as(ResultCode::AUTHORIZATION_REJECTED, refusal.reason, refusal.detail))
    }

    pub fn profile(&self, subscriber: &Subscriber) -> Result<&'a CardProfile, Denial> {
        let missing = |text| deny_as(ResultCode::UNABLE_TO_COMPLY, Reason::ServerError, text);
        self.profiles.named(subscriber.text("profile")).map_err(missing)
    }

    /// Cancels the registration at `other`, in favour of the sender.
    pub fn take_over(&mut self, subscriber: &mut Subscriber, interface: Interface, other: &str) -> Result<(), Error> {
        self.events.push(("taken-over", format!("{} takes {} over from {other}", self.sender.host, subscriber.name())));
        // The new server needs the gateways, so that the subscriber's connections can be handed over.
        let gateways = subscriber.get("gateways").clone();
        subscriber.cancel(self.database, interface, NoticeKind::Moved).map(|()| subscriber.set("gateways", gateways))
    }

    /// Writes the subscriber, and notes what has become of its registration.
    pub fn save(&mut self, new: &Subscriber, old: &Subscriber, interface: Interface) -> Result<(), Error> {
        use crate::store::subscribers::REGISTERED;
        let (imsi, host, name) = (new.name(), &self.sender.host, interface.name());
        match (old.state(interface), new.state(interface)) {
            (before, after) if before == after => {}
            (_, Some(REGISTERED)) => {
                self.events.push(("registered", format!("{imsi} is registered at {host} over {name}")))
            }
            (Some(REGISTERED), _) => {
                self.events.push(("deregistered", format!("{imsi} is no longer registered over {name}")))
            }
            _ => {}
        }
        new.save(self.database, old).map(drop)
    }
}

pub fn deny(code: Experimental, detail: impl Into<String>) -> Denial {
    Denial::Answer { status: code.into(), refusal: code.reason().because(detail), hint: Hint::None }
}

pub fn deny_as(code: ResultCode, reason: Reason, detail: impl Into<String>) -> Denial {
    Denial::Answer { status: code.into(), refusal: reason.because(detail), hint: Hint::None }
}

pub fn unable(detail: impl Into<String>) -> Denial {
    deny_as(ResultCode::UNABLE_TO_COMPLY, Reason::ProtocolError, detail)
}

pub fn served_by(server: &str) -> Denial {
    let code = Experimental::IDENTITY_ALREADY_REGISTERED;
    Denial::Answer {
        status: code.into(),
        refusal: code.reason().because(format!("{server} serves the subscriber")),
        hint: Hint::Server(server.to_owned()),
    }
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}
