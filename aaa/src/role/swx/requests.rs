//! The requests to the HSS: MAR for vectors, and SAR to register and de-register (3GPP TS 29.273 §8.1.2.1, §8.1.2.2).

use std::collections::VecDeque;

use panalab_common::access::Host;
use panalab_common::diameter::app::Target;
use panalab_common::diameter::app::profile::Profile;
use panalab_common::diameter::app::swx;
use panalab_common::diameter::app::tgpp::Assignment;
use panalab_common::diameter::{Application, Builder, Command, Experimental, Flags, Message, ResultCode, Status, avp};
use panalab_common::eap::method::sim::{self, Finding, Topic};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;
use tracing::warn;

use super::SwxClient;
use super::registrations::Registration;
use crate::auth::{AccessContext, RegistrationGuard};
use crate::config::MAX_VECTORS;
use crate::dispatch::{CardQuestion, Context, Event, Recipient, Reply};
use crate::front::diameter::subscriber::{describe_access, shared};
use crate::store::sessions::{Selection, StoredSession};

impl SwxClient {
    pub(super) fn ask_hss(&mut self, cx: &mut Context<'_>, question: CardQuestion) {
        let (imsi, key) = (question.query.imsi, question.key.clone());
        let Some(card) = conversation(cx, &key) else { return cx.reply(question.reply, Err(ended())) };
        if let Err(refusal) = question.scope.check_card(imsi) {
            card.registration = None;
            return cx.reply(question.reply, Err(refusal));
        }
        // This guard lasts until the HSS has answered, so that an assignment is undone even if the conversation ends first.
        let guard = self.registrations.guard(imsi, &key);
        if card.registration.as_ref().is_none_or(|own| own.imsi != imsi || self.registrations.guarded_by(own).is_none())
        {
            card.registration = Some(self.registrations.guard(imsi, &key));
        }
        let is_authorization = matches!(question.query.topic, Topic::Authorization);
        if let Some(registration) = self.registrations.get(imsi).filter(|_| !is_authorization) {
            // The HSS judges a visited network, and a move from another server, only when it is asked for vectors.
            let may_use_spare = !card.is_roaming() && !card.takes_over;
            if let Some(vector) = may_use_spare.then(|| registration.take_spare_vector(&question.query.topic)).flatten()
            {
                return cx.reply(question.reply, Ok(vector));
            }
            // The card will see a later sequence number, or has refused an earlier one (TS 33.102 §6.3.5).
            registration.spare_vectors = None;
        }
        let known = self.registrations.get(imsi).map(|known| (known.profile.clone(), known.hss.clone()));
        let ((profile, hss), takes_over) = (known.unwrap_or_default(), card.takes_over);
        // The HSS moves the subscriber from another server only on our SAR, so a known profile is not enough then.
        let request = match profile.filter(|_| !takes_over) {
            Some(profile) if is_authorization => return authorize(cx, question, profile),
            None if is_authorization => self.sar(cx, imsi, hss.as_ref(), Assignment::REGISTRATION),
            _ => {
                let request = self.request(cx, Command::MULTIMEDIA_AUTH, imsi, None);
                let request =
                    conversation(cx, &key).into_iter().fold(request, |request, card| describe_access(request, card));
                let logins = cx.engine.settings().sim.as_ref().map_or(1, |sim| sim.setup.vectors);
                swx::ask_vectors(request, &question.query.topic, logins)
            }
        };
        cx.ask(self.recipient(hss), request, move |client: &mut Self, cx, response| {
            let (answer, via) = match response {
                Ok(response) => response,
                Err(refusal) => return cx.reply(question.reply, Err(refusal)),
            };
            match answer.status() {
                Some(Status::Base(ResultCode::SUCCESS)) => client.on_success(cx, question, &guard, (&answer, via)),
                Some(Status::Base(ResultCode::AUTHENTICATION_REJECTED)) => {
                    cx.reply(question.reply, Err(Reason::WrongKey.because(answer.refusal().detail)));
                }
                status if status == Some(Experimental::IDENTITY_ALREADY_REGISTERED.into()) && !is_authorization => {
                    client.on_already_registered(cx, question, &answer);
                }
                status => {
                    if status == Some(Experimental::AUTH_SCHEME_NOT_SUPPORTED.into()) {
                        note_allowed_methods(cx, &question, &answer);
                    }
                    cx.reply(question.reply, Err(answer.refusal()));
                }
            }
        });
    }

    /// Registers a subscriber whose session has come from another node, so that the HSS's requests come to us.
    pub(super) fn register_again(&self, cx: &mut Context<'_>, imsi: Imsi) {
        let request = self.sar(cx, imsi, None, Assignment::REGISTRATION);
        cx.ask(self.recipient(None), request, move |client: &mut Self, cx, response| {
            let Some(((answer, via), registration)) = response.ok().zip(client.registrations.get(imsi)) else { return };
            registration.hss = answer.text(avp::ORIGIN_HOST).map(Box::from).zip(via);
            if let Some(profile) =
                Profile::read_replacement(&answer).filter(|new| registration.profile.as_ref() != Some(new))
            {
                client.replace_profile(cx, imsi, &profile);
            }
        });
    }

    /// Tells the HSS that a subscriber has left, unless another node of the cluster has a session of that subscriber.
    pub(super) fn deregister(&self, cx: &mut Context<'_>, imsi: Imsi, registration: Registration) {
        let reply = Reply::to(move |client: &mut Self, cx, found: Result<Vec<StoredSession>, Refusal>| {
            if found.is_ok_and(|found| found.is_empty()) && client.registrations.get(imsi).is_none() {
                client.send_deregistration(cx, imsi, registration);
            }
        });
        cx.emit(Event::FindStoredSessions(Selection::Named([imsi.to_string(), imsi.to_string()]), reply));
    }

    /// The request is repeated for as long as the HSS cannot be reached and the subscriber stays away.
    fn send_deregistration(&self, cx: &mut Context<'_>, imsi: Imsi, mut registration: Registration) {
        let kind = if registration.profile.is_some() {
            Assignment::USER_DEREGISTRATION
        } else {
            Assignment::AUTHENTICATION_FAILURE
        };
        let request = self.sar(cx, imsi, registration.hss.as_ref(), kind);
        cx.ask(self.recipient(registration.hss.clone()), request, move |_: &mut Self, cx, response| {
            let refusal = match response {
                Ok((answer, _)) if answer.header.flags.has(Flags::ERROR) => answer.refusal(),
                Ok(_) => return,
                Err(refusal) => refusal,
            };
            // Only the first failure is logged.
            if std::mem::take(&mut registration.is_assigned) {
                let (user, reason) = (imsi.to_string(), refusal.reason.code());
                cx.counters.count("not-deregistered", reason);
                warn!(
                    event = "not-deregistered",
                    user, reason, "the HSS has yet to be told that {user} has left: {refusal}"
                );
            }
            cx.retry(move |client: &mut Self, cx, ()| client.deregister(cx, imsi, registration));
        });
    }

    fn on_success(
        &mut self,
        cx: &mut Context<'_>,
        question: CardQuestion,
        guard: &RegistrationGuard,
        (answer, via): (&Message, Option<Host>),
    ) {
        let Some(registration) = self.registrations.guarded_by(guard) else {
            return cx.reply(question.reply, Err(ended()));
        };
        registration.is_assigned = true;
        registration.hss = answer.text(avp::ORIGIN_HOST).map(Box::from).zip(via);
        let finding = match (&question.query.topic, Profile::read(answer)) {
            (Topic::Authorization, Some(profile)) => {
                registration.profile = Some(profile.clone());
                return authorize(cx, question, profile);
            }
            (Topic::Authorization, None) => {
                Err(Reason::InvalidMessage.because("the HSS's SAA has no Non-3GPP-User-Data"))
            }
            (topic, _) => {
                let mut vectors =
                    VecDeque::from_iter(swx::read_vectors(answer, topic).into_iter().take(MAX_VECTORS as usize));
                let first = vectors.pop_front();
                registration.spare_vectors = (!vectors.is_empty()).then(|| Box::new((topic.clone(), vectors)));
                first.ok_or_else(|| {
                    Reason::InvalidMessage.because("the HSS's vector lacks a part, or a part has a wrong length")
                })
            }
        };
        cx.reply(question.reply, finding);
    }

    /// Another server has the subscriber. A gateway is redirected there. Any other NAS would not follow a redirect, so
    /// we ask the HSS again, and this time to move the subscriber.
    fn on_already_registered(&mut self, cx: &mut Context<'_>, question: CardQuestion, answer: &Message) {
        match conversation(cx, &question.key) {
            Some(card) if card.kind.is_gateway() => {
                card.other_server = answer.text(avp::AAA_SERVER_NAME).map(Box::from)
            }
            Some(card) if !card.takes_over => {
                card.takes_over = true;
                // Our own record of the registration is out of date.
                self.registrations
                    .get(question.query.imsi)
                    .into_iter()
                    .for_each(|registration| registration.profile = None);
                return self.ask_hss(cx, question);
            }
            _ => {}
        }
        cx.reply(question.reply, Err(answer.refusal()));
    }

    /// If an agent stands before several HSSes, the SAR must reach the HSS that has noted this server.
    pub(super) fn sar(
        &self,
        cx: &Context<'_>,
        imsi: Imsi,
        hss: Option<&(Box<str>, Host)>,
        kind: Assignment,
    ) -> Builder {
        let host = hss.filter(|(host, via)| !host.eq_ignore_ascii_case(via)).map(|(host, _)| &**host);
        self.request(cx, Command::SERVER_ASSIGNMENT, imsi, host).number(avp::SERVER_ASSIGNMENT_TYPE, kind.0)
    }

    fn request(&self, cx: &Context<'_>, command: Command, imsi: Imsi, host: Option<&str>) -> Builder {
        let origin = &cx.names.cluster_origin;
        let realm = self.hss_realm.as_deref().unwrap_or(&origin.realm);
        let target = Target { application: Application::SWX, realm, host, user: &imsi.to_string() };
        origin.request(command, &origin.session(rand::random()), target)
    }

    pub(super) fn recipient(&self, hss: Option<(Box<str>, Host)>) -> Recipient {
        if self.hss_realm.is_some() { Recipient::Remote(hss.map(|(_, via)| via)) } else { Recipient::Local }
    }
}

/// The 3GPP context of the conversation with this key.
fn conversation<'c>(cx: &'c mut Context<'_>, key: &str) -> Option<&'c mut AccessContext> {
    let [of_conversation, _] = cx.engine.shard_mut(key).access_contexts(key);
    of_conversation
}

/// Keeps the methods that are left after the HSS has refused one. Only our own HSS says which those are.
fn note_allowed_methods(cx: &mut Context<'_>, question: &CardQuestion, answer: &Message) {
    let mut methods = swx::read_allowed_methods(answer);
    if methods.is_empty() {
        methods.extend(sim::METHODS.into_iter().filter(|method| Some(*method) != question.query.topic.method()));
    }
    if let Some(card) = conversation(cx, &question.key) {
        card.identity.get_or_insert_default().methods = Some(methods);
    }
}

/// Tells the engine whether the profile allows the conversation's access.
fn authorize(cx: &mut Context<'_>, question: CardQuestion, profile: Profile) {
    let defaults = cx.engine.settings().lifetimes;
    let finding = conversation(cx, &question.key).ok_or_else(ended).and_then(|card| {
        card.profile = Some(shared(profile));
        card.lifetimes(defaults).map(|_| Finding::Authorized)
    });
    cx.reply(question.reply, finding);
}

fn ended() -> Refusal {
    Reason::NotRegistered.because("the conversation or the registration has ended in the meantime")
}
