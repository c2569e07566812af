//! Serves the requests without EAP that a home agent or an IKEv2 responder sends: AAR, MIR and IKESKR.

mod keys;

use std::sync::Arc;

use panalab_common::access::Place;
use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::mobility::{add_association, add_ike_key};
use panalab_common::diameter::node::{Node, Request};
use panalab_common::diameter::{Application, Builder, Command, Fault, ResultCode, avp};
use panalab_common::mobility::keys::HOME_SPI;
use panalab_common::ops::metrics::Counters;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use tracing::info;

use crate::auth::mobility::{authorize_binding, check_home_agent};
use crate::auth::{AccessRequest, BindingGrant, Engine, NO_METHOD, SessionStart, Shard, ShardContext};
use crate::dispatch::{AnswerHandler, Context, Event, PendingAnswer, PendingGrant, Role};
use crate::front::diameter::{note_state, translation};

#[derive(Default)]
pub struct Mobility;

/// One request, while its shard serves it.
struct Binding<'a> {
    node: &'a Node<AnswerHandler>,
    counters: &'a mut Counters,
    request: &'a Request,
    access: AccessRequest<'a>,
    /// The MN-HA key, once the MN-AAA authenticator of a MIR has been verified.
    proven_key: Option<Secret>,
}

/// The answer, with the session's key if the answer grants the binding.
type Decision = (Builder, Option<Arc<str>>);

impl Role for Mobility {
    fn takes(&self, engine: &Engine, Request { message, .. }: &Request) -> bool {
        match (message.header.command, message.header.application) {
            (Command::AA, Application::NASREQ) => translation::is_for_home_agent(message, engine.settings()),
            (Command::MIP6, Application::MIP6_AUTH) | (Command::IKEV2_SK, Application::IKE_SK) => true,
            _ => false,
        }
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        note_state(cx, &request);
        let (tolerance, moment) = (cx.node.settings().tolerance_for(&request.via), (cx.now, cx.delays()));
        let (access, _) = translation::read_request(&request, cx.engine.settings(), tolerance);
        let mut binding = Binding { node: cx.node, counters: cx.counters, request: &request, access, proven_key: None };
        match cx.engine.with_shard(moment, access.session_id, |shard, context| binding.decide(shard, context)) {
            Ok((answer, Some(key))) => {
                cx.emit(Event::Grant(PendingGrant::new(key, PendingAnswer::Diameter(request, answer), None)))
            }
            Ok((answer, None)) => cx.node.reply(request, answer),
            Err(fault) => cx.node.refuse(request, &fault),
        }
    }
}

impl Binding<'_> {
    fn decide(&mut self, shard: &mut Shard, context: &ShardContext<'_>) -> Result<Decision, Fault> {
        let message = &self.request.message;
        let fault = |error| translation::fault(message, error);
        let key = Arc::<str>::from(shard.claim_key(&self.access, Place::First).map_err(fault)?);
        keys::check_form(message, &self.node.settings().dictionary)?;
        shard.check_room(context, &self.access, &key).map_err(fault)?;
        let refusal = match self.grant(shard, context, &key) {
            Ok(answer) => return Ok((answer, Some(key))),
            Err(refusal) => refusal,
        };
        shard.reject(context.now, &key, (keys::subject(message), self.access.nas), &refusal);
        let is_unproven = message.header.command == Command::MIP6
            && self.proven_key.is_none()
            && !matches!(refusal.reason, Reason::UnknownPeer | Reason::AuthorizationRejected);
        let code = if is_unproven { ResultCode::AUTHENTICATION_REJECTED } else { ResultCode::AUTHORIZATION_REJECTED };
        // With the key, the home agent can sign its refusal to an authentic node.
        let answer = eap::answer(self.node, self.request, code);
        Ok((self.proven_key.iter().fold(answer, |answer, key| add_association(answer, key, HOME_SPI, None)), None))
    }

    fn grant(&mut self, shard: &mut Shard, context: &ShardContext<'_>, session: &Arc<str>) -> Result<Builder, Refusal> {
        let (message, settings, nas) = (&self.request.message, context.settings, self.access.nas);
        let (command, asked) = (message.header.command, self.access.mobility.addresses);
        check_home_agent(settings, &self.access)?;
        let (name, user, key) = keys::identify(&settings.users, self.request)?;
        self.proven_key = key.clone().filter(|_| command == Command::MIP6);
        let grant = authorize_binding(settings, &self.access, (name, user), &asked)?;
        let (class, BindingGrant { lifetimes, addresses }) = (keys::key_class(user, message)?, grant);
        let start =
            SessionStart { key: session, user: name, method: NO_METHOD, lifetimes, card: None, is_external: false };
        let (lifetimes, renewal) = shard.open_session(context, &self.access, start)?;
        let answer =
            eap::answer(self.node, self.request, translation::binding_result(&grant)).bytes(avp::USER_NAME, &**name);
        let (answer, event, label) = match (&key, command) {
            (Some(key), Command::MIP6) => {
                (add_association(addresses.add_to(answer), key, HOME_SPI, lifetimes.timeout), "accepted", "MN_HA_KEY")
            }
            (Some(key), _) => (add_ike_key(answer, message, key, lifetimes.access_time()), "accepted", "IKEV2_SK"),
            (None, _) => (addresses.add_to(answer), "authorized", ""),
        };
        key.iter().for_each(|key| settings.observer.key(label, session, key));
        self.counters.count(event, "");
        let [home_address, care_of_address, home_agent] =
            [addresses.home.map(Into::into), asked.care_of, addresses.agent.map(Into::into)]
                .map(|address| address.map(|address| address.to_string()));
        info!(
            event,
            user = &**name,
            nas,
            session_id = self.access.session_id,
            renewal,
            home_address,
            care_of_address,
            home_agent,
            lifetime = lifetimes.access_time().map(|time| time.as_secs()),
            key = key.as_ref().map(Secret::fingerprint),
            "{event} {name} for {} at {nas}{}",
            if command == Command::IKEV2_SK { "IKEv2" } else { "Mobile IPv6" },
            home_agent.as_ref().map(|agent| format!(", which is to send them to {agent}")).unwrap_or_default(),
        );
        let answer = if command == Command::IKEV2_SK {
            lifetimes.add_to(answer)
        } else {
            lifetimes.add_to_authorization(answer)
        };
        Ok(answer.each(avp::CLASS, class))
    }
}
