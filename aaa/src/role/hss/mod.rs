//! The Home Subscriber Server. Each request is one job of the store, so its answer leaves only when all that the
//! request has changed is on disk.

mod cx;
mod identities;
mod job;
mod network_login;
mod notify;
mod swx;
mod vectors;

use std::sync::Arc;

use job::{Decision, HssJob};
use panalab_common::access::UserScope;
use panalab_common::db::Database;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::routing::PeerRule;
use panalab_common::diameter::{Application, Builder, Fault, Message, ResultCode, avp};
use panalab_common::ops::control::Responder;
use panalab_common::refusal::Refusal;
use tracing::debug;
use tracing::info;

use crate::auth::Engine;
use crate::config::{AaaSetup, Profiles};
use crate::dispatch::{Context, Event, Reply, Role};
use crate::store::subscribers::Serving;

#[derive(Default)]
pub struct Hss {
    /// The hosts that may use SWx and Cx. Absent unless this node is an HSS.
    peers: Option<Vec<PeerRule>>,
    profiles: Arc<Profiles>,
}

impl Role for Hss {
    fn configure(&mut self, _: &mut Context<'_>, setup: &AaaSetup) {
        self.peers = setup.hss.as_ref().map(|hss| hss.peers.clone());
        self.profiles = setup.hss.as_ref().map(|hss| hss.profiles.clone()).unwrap_or_default();
    }

    /// The SWx client comes before this role, and has taken RTR and PPR.
    fn takes(&self, _: &Engine, request: &Request) -> bool {
        matches!(request.message.header.application, Application::SWX | Application::CX)
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        if let Err(fault) = self.check_sender(&request) {
            return cx.node.refuse(request, &fault);
        }
        let (message, sender) = (request.message.clone(), (Some(request.via.to_string()), request.scope.clone()));
        self.decide(cx, message, sender, Reply::to(|_: &mut Self, cx, answer| cx.answer_or_fail_over(request, answer)));
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::LocalRequest(request, reply) if request.header.application == Application::SWX => {
                self.decide(cx, request, (None, UserScope::default()), reply);
                None
            }
            Event::FindImsSubscriber(name, reply) => {
                network_login::find(cx, self.profiles.clone(), name, reply);
                None
            }
            Event::PollStore(ref responder) if self.peers.is_some() => {
                notify::send_due(cx, self.profiles.clone(), responder.clone());
                Some(event)
            }
            other => Some(other),
        }
    }
}

impl Hss {
    /// Any peer can write any Origin-Host, so each agent on the way must be listed too.
    fn check_sender(&self, Request { message, via, .. }: &Request) -> Result<(), Fault> {
        let peers =
            self.peers.as_ref().ok_or_else(|| Fault::new(ResultCode::COMMAND_UNSUPPORTED, "this node is no HSS"))?;
        let names = message.avps().filter(|avp| matches!(avp.id, avp::ORIGIN_HOST | avp::ROUTE_RECORD));
        let mut hosts = std::iter::once(&**via).chain(names.map(|name| name.text().unwrap_or_default()));
        hosts.find(|host| PeerRule::find(peers, host).is_none()).map_or(Ok(()), |host| {
            Err(Fault::new(ResultCode::AUTHORIZATION_REJECTED, format!("{host} is not among `peers` under [hss]")))
        })
    }

    /// `via` is absent for a request from this process.
    fn decide(
        &self,
        cx: &mut Context<'_>,
        request: Message,
        (via, scope): (Option<String>, UserScope),
        reply: Reply<Result<Builder, Refusal>>,
    ) {
        let [host, realm, user] =
            [avp::ORIGIN_HOST, avp::ORIGIN_REALM, avp::USER_NAME].map(|id| request.text(id).unwrap_or_default());
        let sender = Serving { host: host.to_ascii_lowercase(), realm: realm.to_owned(), via };
        let (origin, subject) = (cx.names.origin.clone(), user.split('@').next().unwrap_or_default().to_owned());
        let profiles = self.profiles.clone();
        let work = move |database: &mut dyn Database| {
            HssJob {
                database,
                origin: &origin,
                request: &request,
                sender: &sender,
                scope: &scope,
                profiles: &profiles,
                events: Vec::new(),
            }
            .decide()
        };
        cx.query(&subject, work, |hss: &mut Hss, cx, outcome| {
            outcome.iter().for_each(|decision| hss.log_decision(cx, decision));
            cx.reply(reply, outcome.map(|decision| decision.answer));
        });
    }

    fn log_decision(&self, cx: &mut Context<'_>, Decision { user, events, refusal, .. }: &Decision) {
        for &(event, ref words) in events {
            cx.counters.count(event, "");
            match event {
                "vectors" => debug!(event, user, "{words}"),
                _ => info!(event, user, "{words}"),
            }
            if event == "taken-over" {
                notify::send_due(cx, self.profiles.clone(), Responder::nobody());
            }
        }
        if let Some((host, refusal)) = refusal {
            let reason = refusal.reason.code();
            cx.counters.count("denied", reason);
            info!(event = "denied", user, reason, "the HSS denied {user} to {host}: {refusal}");
        }
    }
}
