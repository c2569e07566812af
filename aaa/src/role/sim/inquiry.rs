//! What we ask the HSS over SWx: vectors, registration and de-registration (3GPP TS 29.273 §8.1.2.1, §8.1.2.2).

use std::sync::Arc;
use std::time::Instant;

use panalab_common::diameter::app::Target;
use panalab_common::diameter::app::swx::{self, Profile};
use panalab_common::diameter::app::tgpp::Assignment;
use panalab_common::diameter::node::Host;
use panalab_common::diameter::{Application, Builder, Command, Experimental, Flags, Message, ResultCode, avp};
use panalab_common::eap::method::sim::{Finding, Topic};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;
use tracing::warn;

use super::roll::{Hold, Registration};
use crate::role::eap::Question;
use crate::role::sim::Visit;
use crate::server::Server;

impl Server {
    /// Does what the EAP server has left to be done, and says whether there was anything.
    pub fn tend_subscribers(&mut self, now: Instant) -> bool {
        let mut was_busy = !self.eap.questions.is_empty();
        std::mem::take(&mut self.eap.questions).into_iter().for_each(|question| self.inquire(now, question));
        while let Some((imsi, registration)) = self.roll.pop_departed() {
            was_busy = true;
            self.eap.settings.sim.iter().for_each(|sim| sim.aliases.forget(imsi));
            if registration.is_assigned {
                self.deregister(now, imsi, registration);
            }
        }
        was_busy
    }

    fn inquire(&mut self, now: Instant, question: Question) {
        if let Err(refusal) = question.request.scope.check_card(question.query.imsi) {
            self.eap.visits(&question.session)[0].iter_mut().for_each(|visit| visit.hold = None);
            return self.answer(now, question, Err(refusal));
        }
        // It lasts until the HSS has answered, so that an assignment is undone even if the conversation ends first.
        let (imsi, id) = (question.query.imsi, question.session.clone());
        let hold = self.roll.hold(imsi, &id);
        let (profile, hss) =
            self.roll.get(imsi).map(|known| (known.profile.clone(), known.hss.clone())).unwrap_or_default();
        let is_authorization = matches!(question.query.topic, Topic::Authorization);
        let request = match is_authorization {
            true => self.assignment(imsi, hss.as_ref(), Assignment::REGISTRATION),
            false => self.swx_request(Command::MULTIMEDIA_AUTH, imsi, None),
        };
        let [Some(visit), _] = self.eap.visits(&id) else { return self.answer(now, question, Err(ended())) };
        if visit.hold.as_ref().is_none_or(|own| own.imsi != imsi || self.roll.held(own).is_none()) {
            visit.hold = Some(self.roll.hold(imsi, &id));
        }
        // Only our SAR makes the HSS move the subscriber from another server.
        let request = match (is_authorization, profile.filter(|_| !visit.takes_over)) {
            (true, Some(profile)) => return self.judge(now, question, profile),
            (true, None) => request,
            (false, _) => swx::ask_vectors(visit.describe(request), &question.query.topic),
        };
        self.consult(now, request, hss.map(|(_, via)| via), move |server, now, answer| match answer {
            Ok((answer, via)) if answer.status() == Some(ResultCode::SUCCESS.into()) => {
                server.learn(now, question, &hold, &answer, via)
            }
            Ok((answer, _))
                if answer.status() == Some(Experimental::IDENTITY_ALREADY_REGISTERED.into()) && !is_authorization =>
            {
                server.contest(now, question, &answer);
            }
            Ok((answer, _)) if answer.status() == Some(ResultCode::AUTHENTICATION_REJECTED.into()) => {
                server.answer(now, question, Err(Reason::WrongKey.because(answer.refusal().detail)));
            }
            Ok((answer, _)) => server.answer(now, question, Err(answer.refusal())),
            Err(refusal) => server.answer(now, question, Err(refusal)),
        });
    }

    fn learn(&mut self, now: Instant, question: Question, hold: &Hold, answer: &Message, via: Option<Host>) {
        let Some(registration) = self.roll.held(hold) else { return self.answer(now, question, Err(ended())) };
        registration.is_assigned = true;
        registration.hss = answer.text(avp::ORIGIN_HOST).map(Box::from).zip(via);
        let finding = match (&question.query.topic, Profile::read(answer)) {
            (Topic::Authorization, Some(profile)) => {
                registration.profile = Some(profile.clone());
                return self.judge(now, question, profile);
            }
            (Topic::Authorization, None) => {
                Err(Reason::InvalidMessage.because("the HSS's SAA has no Non-3GPP-User-Data"))
            }
            (topic, _) => swx::read_vectors(answer, topic),
        };
        self.answer(now, question, finding);
    }

    /// Another server has the subscriber. A gateway is sent there; any other NAS would not know what to do with that.
    fn contest(&mut self, now: Instant, question: Question, answer: &Message) {
        match self.eap.visits(&question.session) {
            [Some(visit), _] if visit.is_at_gateway() => {
                visit.elsewhere = answer.text(avp::AAA_SERVER_NAME).map(Box::from)
            }
            [Some(visit), _] if !visit.takes_over => {
                visit.takes_over = true;
                // What we believed of our own registration is out of date.
                self.roll.get(question.query.imsi).into_iter().for_each(|registration| registration.profile = None);
                return self.inquire(now, question);
            }
            _ => {}
        }
        self.answer(now, question, Err(answer.refusal()));
    }

    fn judge(&mut self, now: Instant, question: Question, profile: Profile) {
        let usual = self.eap.settings.terms;
        let [visit, _] = self.eap.visits(&question.session);
        let finding = visit.ok_or_else(ended).and_then(|visit| {
            visit.profile = Some(profile);
            visit.terms(usual).map(|_| Finding::Authorized)
        });
        self.answer(now, question, finding);
    }

    fn answer(&mut self, now: Instant, question: Question, finding: Result<Finding, Refusal>) {
        self.eap.supply(now, &mut self.diameter.node, question, finding);
    }

    /// A session that has come from another node. Registering it again shows the HSS the way to us.
    pub fn resume_visit(&mut self, now: Instant, id: &Arc<str>, user: &str, saved: &Message) -> Option<Box<Visit>> {
        let (imsi, mut visit) = (user.parse().ok()?, Visit::new(saved, &self.eap.settings.sim.as_ref()?.setup));
        (visit.hold, visit.profile) = (Some(self.roll.hold(imsi, id)), Profile::read(saved));
        let registration = self.roll.get(imsi)?;
        if registration.profile.is_none() {
            (registration.profile, registration.is_assigned) = (visit.profile.clone(), true);
            let request = self.assignment(imsi, None, Assignment::REGISTRATION);
            self.consult(now, request, None, move |server, now, answer| {
                let Some(((answer, via), registration)) = answer.ok().zip(server.roll.get(imsi)) else { return };
                registration.hss = answer.text(avp::ORIGIN_HOST).map(Box::from).zip(via);
                if let Some(profile) =
                    Profile::read_replacement(&answer).filter(|new| registration.profile.as_ref() != Some(new))
                {
                    server.revise(now, imsi, &profile);
                }
            });
        }
        Some(Box::new(visit))
    }

    /// It is tried again for as long as the HSS cannot be reached and the subscriber stays away.
    fn deregister(&mut self, now: Instant, imsi: Imsi, registration: Registration) {
        self.is_anywhere(now, imsi.to_string(), move |server, now, is_anywhere| {
            if is_anywhere || server.roll.get(imsi).is_some() {
                return;
            }
            let Registration { profile, hss, .. } = &registration;
            let kind =
                if profile.is_some() { Assignment::USER_DEREGISTRATION } else { Assignment::AUTHENTICATION_FAILURE };
            let (request, via) =
                (server.assignment(imsi, hss.as_ref(), kind), hss.as_ref().map(|(_, via)| via.clone()));
            server.consult(now, request, via, move |server, _, answer| {
                let is_unheard =
                    |(answer, _): (Message, _)| answer.header.flags.has(Flags::ERROR).then(|| answer.refusal());
                let Some(refusal) = answer.map_or_else(Some, is_unheard) else { return };
                let (user, reason, mut registration) = (imsi.to_string(), refusal.reason.code(), registration);
                if std::mem::take(&mut registration.is_assigned) {
                    server.counters.count("not-deregistered", reason);
                    warn!(
                        event = "not-deregistered",
                        user, reason, "the HSS has yet to be told that {user} has left: {refusal}"
                    );
                }
                server.later(move |server, now| server.deregister(now, imsi, registration));
            });
        });
    }

    /// It must reach the HSS that has our name, if an agent stands before several.
    fn assignment(&self, imsi: Imsi, hss: Option<&(Box<str>, Host)>, kind: Assignment) -> Builder {
        let host = hss.filter(|(host, via)| !host.eq_ignore_ascii_case(via)).map(|(host, _)| &**host);
        self.swx_request(Command::SERVER_ASSIGNMENT, imsi, host).number(avp::SERVER_ASSIGNMENT_TYPE, kind.0)
    }

    fn swx_request(&self, command: Command, imsi: Imsi, host: Option<&str>) -> Builder {
        let realm = self.hss_realm().unwrap_or(&self.origin.realm);
        self.voice.request(
            command,
            &self.voice.session(rand::random()),
            Target { application: Application::SWX, realm, host, user: &imsi.to_string() },
        )
    }

    /// None if the HSS is in this process.
    pub(super) fn hss_realm(&self) -> Option<&str> {
        self.eap.settings.sim.as_ref()?.setup.hss_realm.as_deref()
    }

    fn consult(
        &mut self,
        now: Instant,
        request: Builder,
        via: Option<Host>,
        then: impl FnOnce(&mut Self, Instant, Result<(Message, Option<Host>), Refusal>) + Send + 'static,
    ) {
        match self.hss_realm() {
            Some(_) => self.send(now, request, via.as_ref(), |server, now, answer| {
                then(server, now, answer.map(|answer| (answer.message, Some(answer.via))));
            }),
            None => self.consult_store(now, request.finish(), (None, Default::default()), |server, now, answer| {
                then(server, now, answer.map(|answer| (answer.finish(), None)));
            }),
        }
    }
}

fn ended() -> Refusal {
    Reason::NotRegistered.because("the conversation or the registration has ended in the meantime")
}
