//! The credit server (RFC 8506). Each request is one job of the store, which holds the request's account locked.

mod event;
mod history;
mod session;

use panalab_common::access::{Host, UserScope, session_id};
use panalab_common::db::Database;
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::credit::RequestType;
use panalab_common::diameter::app::session::Address;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Builder, Command, Fault, Message, ResultCode, avp};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use tracing::info;

use crate::auth::Engine;
use crate::config::{AaaSetup, CreditSetup};
use crate::dispatch::{Context, Event, Recipient, Reply, Role};
use crate::identity::Users;
use crate::store::MAX_NAME;
use crate::store::accounts::{self, CreditSession, Reservation};

#[derive(Default)]
pub struct CreditServer {
    setup: Option<CreditSetup>,
}

/// One request, while the store's thread works on it.
struct CreditJob<'a> {
    database: &'a mut dyn Database,
    setup: CreditSetup,
    request: &'a Message,
    origin: &'a Origin,
    users: &'a Users,
    scope: &'a UserScope,
    kind: RequestType,
    session: CreditSession,
    client: [String; 3],
    /// For the log, each in seconds and in octets.
    used: [u64; 2],
    granted: [u64; 2],
    /// What was used beyond the balance.
    unpaid: [u64; 2],
    /// In seconds.
    refunded: i64,
}

const MAX_SERVICES: usize = 32;

/// The account names to try, in order: from Subscription-Id, Subscription-Id-Extension and User-Name.
fn account_names(request: &Message) -> impl Iterator<Item = String> {
    let ids = request.all(avp::SUBSCRIPTION_ID).filter_map(|id| id.text_in(avp::SUBSCRIPTION_ID_DATA));
    let extended = request.all(avp::SUBSCRIPTION_ID_EXTENSION).filter_map(|id| id.members().next()?.text());
    ids.chain(extended)
        .chain(request.text(avp::USER_NAME))
        .map(|name| nai::canonical(&nai::undecorated(name).unwrap_or_else(|| name.to_owned())).into_owned())
}

impl Role for CreditServer {
    fn configure(&mut self, _: &mut Context<'_>, setup: &AaaSetup) {
        self.setup = setup.credit;
    }

    fn takes(&self, _: &Engine, request: &Request) -> bool {
        is_credit_request(&request.message)
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        let message = request.message.clone();
        let is_too_large =
            message.pick([avp::SESSION_ID, avp::ORIGIN_REALM]).iter().flatten().any(|name| name.data.len() > MAX_NAME)
                || message.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).count() > MAX_SERVICES;
        if self.setup.is_none() {
            return cx
                .node
                .refuse(request, &Fault::new(ResultCode::APPLICATION_UNSUPPORTED, "this node has no [credit]"));
        } else if is_too_large {
            let text = format!(
                "the Session-Id is longer than {MAX_NAME} bytes, or there are more than {MAX_SERVICES} services"
            );
            return cx.node.refuse(request, &Fault::new(ResultCode::RESOURCES_EXCEEDED, text));
        }
        let sender = (request.via.clone(), request.scope.clone());
        self.charge(cx, message, sender, Reply::to(|_: &mut Self, cx, answer| cx.answer_or_fail_over(request, answer)));
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::LocalRequest(request, reply) if is_credit_request(&request) => {
                self.charge(cx, request, (cx.names.cluster_origin.host.clone(), UserScope::default()), reply);
                None
            }
            Event::PollStore(ref responder) if self.setup.is_some() => {
                let responder = responder.clone();
                cx.query("", accounts::sweep, move |_: &mut Self, cx, topped_up| {
                    topped_up.into_iter().flatten().for_each(|reservation| ask_to_reauthorize(cx, reservation));
                    drop(responder);
                });
                Some(event)
            }
            other => Some(other),
        }
    }
}

impl CreditServer {
    fn charge(
        &self,
        cx: &mut Context<'_>,
        request: Message,
        (via, scope): (Host, UserScope),
        reply: Reply<Result<Builder, Refusal>>,
    ) {
        let Some(setup) = self.setup else {
            return cx.reply(reply, Err(Reason::NoRoute.because("this node has no [credit]")));
        };
        let (origin, users) = (cx.names.origin.clone(), cx.engine.settings().users.clone());
        let subject = account_names(&request).next().unwrap_or_default();
        let kind = RequestType(request.number(avp::CC_REQUEST_TYPE).unwrap_or_default());
        let work = move |database: &mut dyn Database| {
            let [session, host, realm] =
                [avp::SESSION_ID, avp::ORIGIN_HOST, avp::ORIGIN_REALM].map(|id| request.text(id).unwrap_or_default());
            let sub_session = request.get(avp::CC_SUB_SESSION_ID).and_then(|id| id.large_number());
            let mut job = CreditJob {
                database,
                setup,
                request: &request,
                origin: &origin,
                users: &users,
                scope: &scope,
                kind,
                session: CreditSession { id: session.to_owned(), sub_session },
                client: [host, realm, &via].map(str::to_owned),
                used: [0; 2],
                granted: [0; 2],
                unpaid: [0; 2],
                refunded: 0,
            };
            let (account, answer) = job.decide()?;
            Ok((answer, account, [job.used, job.granted, job.unpaid], job.refunded))
        };
        cx.query(&subject, work, move |_: &mut Self, cx, outcome| {
            if let Ok((_, Some(user), units, refunded)) = &outcome {
                log_charge(cx, (user, kind), *units, *refunded);
            }
            cx.reply(reply, outcome.map(|(answer, ..)| answer));
        });
    }
}

fn is_credit_request(request: &Message) -> bool {
    (request.header.application, request.header.command) == (Application::CREDIT, Command::CREDIT_CONTROL)
}

fn log_charge(cx: &mut Context<'_>, (user, kind): (&str, RequestType), units: [[u64; 2]; 3], refunded: i64) {
    if refunded > 0 {
        cx.counters.count("refunded", "");
        return info!(event = "refunded", user, seconds = refunded, "{user} is refunded {refunded} s");
    }
    cx.counters.count("charged", "");
    let [used, granted, unpaid] = units.map(|[time, volume]| format!("{time} s and {volume} bytes"));
    info!(event = "charged", user, %kind, "{user} has paid for {used}, not for {unpaid}, and is granted {granted}");
}

/// §5.5: after a top-up, the final units that a client holds are no longer the last.
fn ask_to_reauthorize(cx: &mut Context<'_>, Reservation { session, client: [host, realm, via], .. }: Reservation) {
    let (application, session_id) = (Application::CREDIT, session_id(&session.id));
    let address = Address { application, session: session_id, realm: &realm, host: Some(&host), user: "" };
    let request = address.reauthorization(cx.node).large_number(avp::CC_SUB_SESSION_ID, session.sub_session);
    let recipient =
        if *host == *cx.names.cluster_origin.host { Recipient::Local } else { Recipient::Remote(Some(via.into())) };
    cx.ask(recipient, request, |_: &mut CreditServer, _, _| {});
}
