//! S6b (3GPP TS 29.273 §9.1.2): a PDN gateway asks whether a card that has access may use an APN. Such a session has no
//! lifetime of its own, and ends with the access session.

use std::sync::Arc;

use panalab_common::access::{AccessKind, Place, SessionLifetimes, TerminationCause, session_id};
use panalab_common::diameter::app::eap::{self, AUTHORIZE_ONLY};
use panalab_common::diameter::app::gateway::{PdnGateway, is_apn};
use panalab_common::diameter::app::profile::network_identifier;
use panalab_common::diameter::app::tgpp::Assignment;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Experimental, Fault, Message, ResultCode, avp};
use panalab_common::eap::method::sim::subscriber_of;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;
use tracing::{info, warn};

use super::SwxClient;
use crate::auth::{AccessContext, EndedSession, NO_METHOD, Rejection, SessionStart};
use crate::dispatch::{Context, Event, NasOrder, PendingAnswer, PendingGrant, Reply, Response};
use crate::front::diameter::subscriber::{add_subscriber, shared};
use crate::front::diameter::{note_state, translation};
use crate::store::sessions::{Selection, StoredSession};

/// The key of a session, and the subscriber, the APN and the gateway that a request is about.
type Subject = (Arc<str>, Imsi, Box<str>, Option<PdnGateway>);

/// An AA-Request that has all that it needs.
struct ConnectionRequest {
    request: Request,
    key: Arc<str>,
    imsi: Imsi,
    apn: Box<str>,
    gateway: Option<PdnGateway>,
}

impl SwxClient {
    pub(super) fn take_connection_request(&mut self, cx: &mut Context<'_>, request: Request) {
        note_state(cx, &request);
        // In a cluster, the card's access session, or this very session, may be at another node.
        let user = subscriber_in(&request.message).map(|imsi| imsi.to_string()).unwrap_or_default();
        let id = request.message.text(avp::SESSION_ID).unwrap_or_default().to_owned();
        cx.claim_sessions(Selection::Named([id, user]), |client: &mut Self, cx, claimed| {
            if let Err(refusal) = claimed {
                return cx.answer_or_fail_over(request, Err(refusal));
            }
            match read(cx, &request) {
                Ok((key, imsi, apn, gateway)) => {
                    client.decide(cx, ConnectionRequest { request, key, imsi, apn, gateway })
                }
                Err(fault) => cx.node.refuse(request, &fault),
            }
        });
    }

    /// Ends the PDN connections that depend on an access session, or deletes the gateway of one at the HSS.
    pub(super) fn follow_end(&mut self, cx: &mut Context<'_>, EndedSession { session, cause, .. }: &EndedSession) {
        let Some((card, imsi)) = session.card.as_deref().and_then(|card| Some((card, card.imsi()?))) else { return };
        let apn = card.apn_name();
        if card.kind == AccessKind::PdnConnection {
            // §9.1.2.3: the connection of a user who has moved to another access goes on at the same gateway.
            let apn =
                card.apn.as_deref().filter(|_| card.pdn_gateway.is_some() && *cause != TerminationCause::USER_MOVED);
            return apn.into_iter().for_each(|apn| self.delete_gateway(cx, imsi, apn));
        } else if cx.names.cluster_member.is_none() {
            return self.abort_unsupported(cx, imsi, apn.as_deref());
        }
        let named = move || Selection::Named([imsi.to_string(), imsi.to_string()]);
        let claim = Reply::to(move |_: &mut Self, cx, found: Result<Vec<StoredSession>, Refusal>| {
            if found.iter().flatten().any(|session| session.application == Application::S6B.0) {
                cx.claim_sessions(named(), move |client: &mut Self, cx, _| {
                    client.abort_unsupported(cx, imsi, apn.as_deref())
                });
            }
        });
        cx.emit(Event::FindStoredSessions(named(), claim));
    }

    /// §9.1.2.2.4.
    fn decide(&mut self, cx: &mut Context<'_>, asked: ConnectionRequest) {
        if let Err(refusal) = asked.request.scope.check_card(asked.imsi) {
            return asked.reject(cx, Rejection::Authorization, &refusal);
        } else if self.registrations.get(asked.imsi).is_none_or(|registration| registration.profile.is_none()) {
            return self.ask_who_serves(cx, asked);
        } else if let Err(refusal) = self.context_for(cx, &asked) {
            return asked.reject(cx, Rejection::Authorization, &refusal);
        }
        let known = cx.engine.session(&asked.key).and_then(|session| session.card.as_ref()?.pdn_gateway.as_deref());
        let Some(gateway) = asked.gateway.clone().filter(|gateway| known != Some(&gateway.to_string())) else {
            return self.grant(cx, asked);
        };
        let (imsi, apn) = (asked.imsi, asked.apn.clone());
        self.registrations.get(imsi).into_iter().for_each(|known| known.unconfirmed_gateways.push(apn.clone()));
        self.update_gateway(cx, (imsi, &apn), Some(&gateway), move |client, cx, outcome| {
            if let Some(apns) = client.registrations.get(imsi).map(|known| &mut known.unconfirmed_gateways) {
                apns.iter().position(|apn| *apn == asked.apn).into_iter().for_each(|place| _ = apns.swap_remove(place));
            }
            let Err(refusal) = outcome else { return client.grant(cx, asked) };
            let refusal = refusal.reason.because(format!("the HSS has not stored the gateway: {}", refusal.detail));
            asked.reject(cx, Rejection::Unavailable, &refusal);
        });
    }

    /// The context of the session, if the card has access and its profile allows the APN.
    fn context_for(&mut self, cx: &Context<'_>, asked: &ConnectionRequest) -> Result<AccessContext, Refusal> {
        let has_access = self.contexts(cx, asked.imsi).any(|(_, card)| card.kind != AccessKind::PdnConnection);
        let profile = self.registrations.get(asked.imsi).and_then(|registration| registration.profile.clone());
        let settings = cx.engine.settings();
        let (profile, sim) = profile.zip(settings.sim.as_ref()).filter(|_| has_access).ok_or_else(no_access)?;
        let attributes = translation::RequestAvps::of(&asked.request.message).card_attributes();
        let mut card = AccessContext::new(AccessKind::PdnConnection, &attributes, &sim.setup);
        (card.apn, card.profile) = (Some(asked.apn.clone()), Some(shared(profile)));
        card.lifetimes(settings.lifetimes).map(|_| card)
    }

    /// The access session may have ended while the HSS was asked, so all is checked again.
    fn grant(&mut self, cx: &mut Context<'_>, asked: ConnectionRequest) {
        let mut card = match self.context_for(cx, &asked) {
            Ok(card) => card,
            Err(refusal) => return asked.reject(cx, Rejection::Authorization, &refusal),
        };
        let ConnectionRequest { request, key, imsi, apn, gateway } = &asked;
        let known = cx.engine.session(key).and_then(|session| session.card.as_ref()?.pdn_gateway.clone());
        card.pdn_gateway = gateway.as_ref().map(|gateway| gateway.to_string().into()).or(known);
        card.registration = Some(self.registrations.guard(*imsi, key));
        let (user, grant) = (Arc::from(imsi.to_string()), card.gateway_grant());
        let lifetimes = SessionLifetimes::default();
        let start = SessionStart {
            key,
            user: &user,
            method: NO_METHOD,
            lifetimes,
            card: Some(card.into()),
            is_external: false,
        };
        let (mut access, _) = translation::read_request(request, cx.engine.settings(), Default::default());
        access.max_lifetime = None;
        let moment = (cx.now, cx.delays());
        let renewal =
            match cx.engine.with_shard(moment, key, |shard, context| shard.open_session(context, &access, start)) {
                Ok((_, renewal)) => renewal,
                Err(refusal) => return asked.reject(cx, Rejection::Authorization, &refusal),
            };
        let (user, nas, session_id, apn) = (&*user, access.nas, session_id(key), &**apn);
        cx.counters.count("authorized", "");
        info!(
            event = "authorized",
            user, nas, session_id, apn, renewal, "authorized {user} for the APN {apn} at {nas}"
        );
        let answer = eap::answer(cx.node, request, ResultCode::SUCCESS);
        let answer = grant.iter().fold(answer, |answer, grant| add_subscriber(answer, request, grant));
        cx.emit(Event::Grant(PendingGrant::new(asked.key, PendingAnswer::Diameter(asked.request, answer), None)));
    }

    /// The card has no access here. The HSS says whether it knows the card, and whether another server has it.
    fn ask_who_serves(&self, cx: &mut Context<'_>, asked: ConnectionRequest) {
        let request = self.sar(cx, asked.imsi, None, Assignment::USER_DATA_REQUEST);
        cx.ask(self.recipient(None), request, |_: &mut Self, cx, response: Response| {
            let answer = match response {
                Ok((answer, _)) => answer,
                Err(refusal) => return asked.reject(cx, Rejection::Unavailable, &refusal),
            };
            let is = |code: Experimental| answer.status() == Some(code.into());
            match answer.text(avp::AAA_SERVER_NAME).filter(|_| is(Experimental::IDENTITY_ALREADY_REGISTERED)) {
                Some(server) => asked.reject(cx, Rejection::Redirect(server.into()), &answer.refusal()),
                None if is(Experimental::USER_UNKNOWN) => {
                    asked.reject(cx, Rejection::Subscription(Reason::UnknownUser), &answer.refusal())
                }
                None if answer.result().is_some_and(ResultCode::is_protocol_error) => {
                    asked.reject(cx, Rejection::Unavailable, &answer.refusal())
                }
                None => asked.reject(cx, Rejection::Authorization, &no_access()),
            }
        });
    }

    /// Aborts the PDN connections that are left without access after a session for the APN `ended` has gone. `None` is a
    /// session for any APN.
    fn abort_unsupported(&mut self, cx: &mut Context<'_>, imsi: Imsi, ended: Option<&str>) {
        let (connections, accesses): (Vec<_>, Vec<_>) =
            self.contexts(cx, imsi).partition(|(_, card)| card.kind == AccessKind::PdnConnection);
        let is_unsupported = |(_, connection): &(_, &AccessContext)| {
            let apn = connection.apn_name();
            let carries = |(_, access): &(_, &AccessContext)| {
                access.kind != AccessKind::UntrustedWlan || access.apn_name() == apn
            };
            let has_lost_its_own = ended.is_none_or(|ended| apn.as_deref().is_none_or(|apn| apn == ended));
            accesses.is_empty() || has_lost_its_own && !accesses.iter().any(carries)
        };
        for key in Vec::from_iter(connections.into_iter().filter(is_unsupported).map(|(key, _)| key)) {
            cx.emit(Event::Order(key, NasOrder::CutOff(Reason::NotRegistered.because("its access session has ended"))));
        }
    }

    /// Deletes an APN's gateway at the HSS. If another session has a gateway for the APN, that one takes its place.
    fn delete_gateway(&mut self, cx: &mut Context<'_>, imsi: Imsi, apn: &str) {
        if self.registrations.get(imsi).is_none_or(|known| known.unconfirmed_gateways.contains(&apn.into())) {
            return;
        }
        let mut others = self.contexts(cx, imsi).filter(|(_, card)| card.apn.as_deref() == Some(apn));
        let remaining = others.find_map(|(_, card)| card.pdn_gateway.as_deref().map(PdnGateway::parse));
        drop(others);
        self.update_gateway(cx, (imsi, apn), remaining.as_ref(), move |_, _, outcome| {
            if let Err(refusal) = outcome {
                let (user, reason) = (imsi.to_string(), refusal.reason.code());
                warn!(
                    event = "not-deregistered",
                    user, reason, "the HSS has not deleted a gateway of {user}: {refusal}"
                );
            }
        });
    }

    fn update_gateway(
        &mut self,
        cx: &mut Context<'_>,
        (imsi, apn): (Imsi, &str),
        gateway: Option<&PdnGateway>,
        then: impl FnOnce(&mut Self, &mut Context<'_>, Result<(), Refusal>) + Send + 'static,
    ) {
        let known = self.registrations.get(imsi).map(|known| (known.hss.clone(), known.profile.clone()));
        let (hss, profile) = known.unwrap_or_default();
        // §8.1.2.2.2.3: an APN that only the wildcard allows has no Context-Identifier.
        let own = profile.as_ref().and_then(|profile| profile.apn(Some(apn)));
        let own =
            own.filter(|own| own.text_in(avp::SERVICE_SELECTION).is_some_and(|name| name.eq_ignore_ascii_case(apn)));
        let request = self
            .sar(cx, imsi, hss.as_ref(), Assignment::PGW_UPDATE)
            .bytes(avp::SERVICE_SELECTION, apn)
            .numbers(avp::CONTEXT_IDENTIFIER, own.and_then(|own| own.number_in(avp::CONTEXT_IDENTIFIER)));
        let request = gateway.into_iter().fold(request, |request, gateway| gateway.add_to(request));
        cx.ask(self.recipient(hss), request, |client: &mut Self, cx, response: Response| {
            let outcome = response.and_then(|(answer, _)| match answer.result() {
                Some(ResultCode::SUCCESS) => Ok(()),
                _ => Err(answer.refusal()),
            });
            then(client, cx, outcome);
        });
    }

    /// The keys and the contexts of a card's sessions.
    fn contexts<'c>(
        &mut self,
        cx: &'c Context<'_>,
        imsi: Imsi,
    ) -> impl Iterator<Item = (Arc<str>, &'c AccessContext)> + use<'c> {
        let (keys, engine) =
            (self.registrations.get(imsi).map(|registration| registration.keys()).unwrap_or_default(), &*cx.engine);
        keys.into_iter().filter_map(move |key| {
            let card = engine.session(&key)?.card.as_deref().filter(|card| card.imsi() == Some(imsi))?;
            Some((key, card))
        })
    }
}

impl ConnectionRequest {
    fn reject(self, cx: &mut Context<'_>, rejection: Rejection, refusal: &Refusal) {
        let names = (&*self.imsi.to_string(), self.request.message.text(avp::ORIGIN_HOST).unwrap_or_default());
        cx.engine.shard_mut(&self.key).reject(cx.now, &self.key, names, refusal);
        let answer = translation::rejection(cx.node, &self.request, rejection, None);
        cx.node.reply(self.request, answer);
    }
}

/// §9.1.2.3.4: an STR that names another user than the session's does not end the session.
pub(super) fn check_user_and_pass_on(cx: &mut Context<'_>, request: Request) {
    let key =
        cx.engine.key_of(request.message.text(avp::SESSION_ID).unwrap_or_default(), Place::Later, request.sender());
    let own = key.ok().and_then(|key| cx.engine.session(&key)?.card.as_ref()?.imsi());
    if subscriber_in(&request.message).zip(own).is_some_and(|(named, own)| named != own) {
        return cx.node.refuse(request, &Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session is another user's"));
    }
    cx.pass_request_on(request);
}

/// A request that renews a session need not repeat the subscriber, the APN and the gateway.
fn read(cx: &mut Context<'_>, request: &Request) -> Result<Subject, Fault> {
    let (message, dictionary, moment) = (&request.message, cx.names.origin.dictionary.clone(), (cx.now, cx.delays()));
    let invalid = |id, text: &str| {
        message.get(id).into_iter().fold(Fault::new(ResultCode::INVALID_AVP_VALUE, text), Fault::blaming)
    };
    let missing = |id| {
        let text = format!("an AA-Request on S6b needs {}", dictionary.name(id));
        Fault::new(ResultCode::MISSING_AVP, text).lacking(id, &dictionary)
    };
    if message.number(avp::AUTH_REQUEST_TYPE) != Some(AUTHORIZE_ONLY) {
        return Err(invalid(avp::AUTH_REQUEST_TYPE, "the Auth-Request-Type on S6b must be AUTHORIZE_ONLY"));
    }
    let (access, _) = translation::read_request(request, cx.engine.settings(), Default::default());
    let key = cx.engine.with_shard(moment, access.session_id, |shard, context| {
        let key = shard.claim_key(&access, Place::First)?;
        shard.check_room(context, &access, &key).map(|()| Arc::<str>::from(key))
    });
    let key = key.map_err(|error| translation::fault(message, error))?;
    let known = cx
        .engine
        .session(&key)
        .and_then(|session| session.card.as_deref())
        .filter(|card| card.kind == AccessKind::PdnConnection);
    if known.is_none() && cx.engine.knows(&key) {
        return Err(invalid(avp::SESSION_ID, "the Session-Id is that of a session of another application"));
    }
    let imsi = match message.get(avp::USER_NAME) {
        Some(_) => subscriber_in(message)
            .ok_or_else(|| invalid(avp::USER_NAME, "the User-Name does not begin with an IMSI"))?,
        None => known.and_then(AccessContext::imsi).ok_or_else(|| missing(avp::USER_NAME))?,
    };
    let apn = match message.text(avp::SERVICE_SELECTION) {
        Some(apn) if is_apn(apn) => network_identifier(apn).to_ascii_lowercase().into(),
        Some(_) => return Err(invalid(avp::SERVICE_SELECTION, "the Service-Selection is not the name of an APN")),
        None => known.and_then(|card| card.apn.clone()).ok_or_else(|| missing(avp::SERVICE_SELECTION))?,
    };
    if known.is_some_and(|card| card.imsi() != Some(imsi) || card.apn.as_ref() != Some(&apn)) {
        return Err(invalid(avp::SESSION_ID, "the session is for another subscriber or another APN"));
    }
    let gateway = PdnGateway::read(message)
        .map_err(|_| invalid(avp::MIP6_AGENT_INFO, "MIP6-Agent-Info has neither an address nor a host"))?;
    Ok((key, imsi, apn, gateway))
}

/// §9.1.2.2.1: the name is the IMSI and a realm. Some gateways keep the digit that names the method in EAP.
fn subscriber_in(request: &Message) -> Option<Imsi> {
    let name = request.text(avp::USER_NAME)?;
    name.split('@').next()?.rsplit('!').next()?.parse().ok().or_else(|| subscriber_of(name))
}

fn no_access() -> Refusal {
    Reason::NotRegistered.because("the card has no access session at this server")
}
