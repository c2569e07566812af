//! The Home Subscriber Server. Each request is one job of the store, so its answer leaves only when all that it has
//! changed is on disk.

mod cx;
mod identities;
pub mod notify;
mod swx;
mod vectors;

use std::time::Instant;

use panalab_common::diameter::app::Origin;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::UserScope;
use panalab_common::diameter::routing::PeerRule;
use panalab_common::diameter::{Application, Builder, Experimental, Fault, Message, ResultCode, Status, avp};
use panalab_common::refusal::{Reason, Refusal};
use tracing::{debug, info};

use crate::server::Server;
use crate::store::notices::News;
use crate::store::subscribers::{Interface, Serving, Subscriber};
use crate::store::{Database, Error};

const MAX_NAME: usize = 1000;

/// One request, while the store's thread works on it.
struct Case<'a> {
    database: &'a mut dyn Database,
    origin: &'a Origin,
    request: &'a Message,
    sender: &'a Serving,
    scope: &'a UserScope,
    /// What is worth a line in the log: the event, and its words.
    events: Vec<(&'static str, String)>,
}

/// Why a request is not granted. Nothing has been written.
enum Denial {
    Answer { status: Status, refusal: Refusal, server: Option<String> },
    Store(Error),
}

impl Server {
    /// MAR and SAR of SWx, and the requests of Cx.
    pub fn serve_hss(&mut self, now: Instant, request: Request) {
        let Some(peers) = &self.hss_peers else {
            return self
                .diameter
                .node
                .refuse(request, &Fault::new(ResultCode::COMMAND_UNSUPPORTED, "this node is no HSS"));
        };
        // Any peer can write any Origin-Host, so each agent on the way must be listed too.
        let names = request.message.avps().filter(|avp| matches!(avp.id, avp::ORIGIN_HOST | avp::ROUTE_RECORD));
        let mut hosts = std::iter::once(&*request.via).chain(names.map(|name| name.text().unwrap_or_default()));
        let stranger = hosts.find(|host| PeerRule::find(peers, host).is_none()).map(str::to_owned);
        drop(hosts);
        if let Some(host) = stranger {
            let fault =
                Fault::new(ResultCode::AUTHORIZATION_REJECTED, format!("{host} is not among `peers` under [hss]"));
            return self.diameter.node.refuse(request, &fault);
        }
        let (message, via, scope) = (request.message.clone(), request.via.to_string(), request.scope.clone());
        self.consult_store(now, message, (Some(via), scope), |server, _, answer| match answer {
            Ok(answer) => server.diameter.node.reply(request, answer),
            Err(refusal) => server.refuse_for_now(request, &refusal),
        });
    }

    /// `via` is absent for a request of this process.
    pub fn consult_store(
        &mut self,
        now: Instant,
        request: Message,
        (via, scope): (Option<String>, UserScope),
        then: impl FnOnce(&mut Self, Instant, Result<Builder, Refusal>) + Send + 'static,
    ) {
        let [host, realm, user] =
            [avp::ORIGIN_HOST, avp::ORIGIN_REALM, avp::USER_NAME].map(|id| request.text(id).unwrap_or_default());
        let sender = Serving { host: host.to_ascii_lowercase(), realm: realm.to_owned(), via };
        let (origin, subject) = (self.origin.clone(), user.split('@').next().unwrap_or_default().to_owned());
        let work = move |database: &mut dyn Database| {
            Case { database, origin: &origin, request: &request, sender: &sender, scope: &scope, events: Vec::new() }
                .decide()
        };
        self.store.submit(now, &subject, work, |server, now, outcome| {
            let answer = outcome.map(|Decision { answer, user, events, refusal }| {
                for (event, words) in events {
                    server.counters.count(event, "");
                    match event {
                        "vectors" => debug!(event, user, "{words}"),
                        _ => info!(event, user, "{words}"),
                    }
                    if event == "taken-over" {
                        server.upkeep.hasten(now);
                    }
                }
                if let Some((host, refusal)) = refusal {
                    server.counters.count("denied", refusal.reason.code());
                    info!(
                        event = "denied",
                        user,
                        reason = refusal.reason.code(),
                        "the HSS denied {user} to {host}: {refusal}"
                    );
                }
                answer
            });
            then(server, now, answer);
        });
    }
}

struct Decision {
    answer: Builder,
    user: String,
    events: Vec<(&'static str, String)>,
    /// With who asked.
    refusal: Option<(String, Refusal)>,
}

impl Case<'_> {
    fn decide(mut self) -> Result<Decision, Error> {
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
            Err(Denial::Answer { status, refusal, server }) => {
                let name =
                    if request.header.application == Application::CX { avp::SERVER_NAME } else { avp::AAA_SERVER_NAME };
                let answer = self.answer(status).each(name, server).bytes(avp::ERROR_MESSAGE, &refusal.detail);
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
    fn answer(&self, status: impl Into<Status>) -> Builder {
        let is_named = self.request.header.command == panalab_common::diameter::Command::MULTIMEDIA_AUTH;
        let [user, public] =
            self.request.pick([avp::USER_NAME, avp::PUBLIC_IDENTITY]).map(|name| name.map(|name| name.data));
        let user = user.filter(|_| is_named || self.request.header.application == Application::SWX);
        self.origin
            .answer(self.request, status)
            .each(avp::USER_NAME, user)
            .each(avp::PUBLIC_IDENTITY, public.filter(|_| is_named))
    }

    /// A subscriber is in the realm of its `impi`, and in those that its IMSI is in.
    fn check_scope(&self, subscriber: &Subscriber) -> Result<(), Denial> {
        let by_impi = |refusal| subscriber.text("impi").map_or(Err(refusal), |impi| self.scope.check_user(impi));
        let checked = self.scope.check_user(subscriber.name()).or_else(by_impi);
        checked.map_err(|refusal| deny_as(ResultCode::AUTHORIZATION_REJECTED, refusal.reason, refusal.detail))
    }

    /// Cancels the registration at `other`, in favour of the sender.
    fn take_over(&mut self, subscriber: &mut Subscriber, interface: Interface, other: &str) -> Result<(), Error> {
        self.events.push(("taken-over", format!("{} takes {} over from {other}", self.sender.host, subscriber.name())));
        subscriber.cancel(self.database, interface, News::Moved)
    }

    /// Writes the subscriber, and notes what has become of its registration.
    fn save(&mut self, new: &Subscriber, old: &Subscriber, interface: Interface) -> Result<(), Error> {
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

fn deny(code: Experimental, detail: impl Into<String>) -> Denial {
    Denial::Answer { status: code.into(), refusal: code.reason().because(detail), server: None }
}

fn deny_as(code: ResultCode, reason: Reason, detail: impl Into<String>) -> Denial {
    Denial::Answer { status: code.into(), refusal: reason.because(detail), server: None }
}

fn unable(detail: impl Into<String>) -> Denial {
    deny_as(ResultCode::UNABLE_TO_COMPLY, Reason::ProtocolError, detail)
}

fn served_by(server: &str) -> Denial {
    let code = Experimental::IDENTITY_ALREADY_REGISTERED;
    Denial::Answer {
        status: code.into(),
        refusal: code.reason().because(format!("{server} serves the subscriber")),
        server: Some(server.to_owned()),
    }
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}
