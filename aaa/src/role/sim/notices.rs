//! What the HSS tells us: RTR and PPR (3GPP TS 29.273 §8.1.2.2.3, §8.1.2.3).

use std::time::Instant;

use panalab_common::diameter::app::swx::Profile;
use panalab_common::diameter::app::tgpp::Deregistration;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{Application, Command, Experimental, Fault, Message, ResultCode, Status, avp};
use panalab_common::refusal::Refusal;
use panalab_common::usim::Imsi;
use tracing::info;

use super::roll::Registration;
use crate::orders::Demand;
use crate::server::Server;
use crate::store::sessions::Choice;

impl Server {
    pub fn serve_notice(&mut self, now: Instant, request: Request) {
        let routes = &self.diameter.node.settings().routes;
        let route = self.hss_realm().and_then(|realm| Route::find(routes, realm, Application::SWX));
        let known = subscriber(&request.message).and_then(|imsi| self.roll.get(imsi)?.hss.as_ref());
        let is_hss = known.is_some_and(|(_, via)| *via == request.via)
            || route.is_some_and(|route| route.peers.iter().any(|peer| **peer == *request.via));
        if !is_hss {
            let fault =
                Fault::new(ResultCode::AUTHORIZATION_REJECTED, format!("{} is not the subscriber's HSS", request.via));
            return self.diameter.node.refuse(request, &fault);
        }
        self.heed_hss(now, request.message.clone(), |server, _, status| match status {
            Ok(status) => {
                let answer = server.voice.answer(&request.message, status);
                server.diameter.node.reply(request, answer);
            }
            Err(refusal) => server.refuse_for_now(request, &refusal),
        });
    }

    pub fn heed_hss(
        &mut self,
        now: Instant,
        request: Message,
        then: impl FnOnce(&mut Self, Instant, Result<Status, Refusal>) + Send + 'static,
    ) {
        let user = request.text(avp::USER_NAME).unwrap_or_default().to_owned();
        self.recall(now, Choice::Named([user.clone(), user]), move |server, now, found| {
            let status = found.map(|_| server.heed(now, &request));
            then(server, now, status);
        });
    }

    fn heed(&mut self, now: Instant, request: &Message) -> Status {
        let Some(imsi) = subscriber(request).filter(|imsi| self.roll.get(*imsi).is_some()) else {
            return Experimental::USER_UNKNOWN.into();
        };
        self.eap.settings.sim.iter().for_each(|sim| sim.aliases.forget(imsi));
        if request.header.command == Command::REGISTRATION_TERMINATION {
            let code = request.get(avp::DEREGISTRATION_REASON).and_then(|reason| reason.number_in(avp::REASON_CODE));
            self.cancel(now, imsi, Deregistration(code.unwrap_or_default()));
        } else if let Some(profile) = Profile::read_replacement(request) {
            self.revise(now, imsi, &profile);
        }
        ResultCode::SUCCESS.into()
    }

    fn cancel(&mut self, now: Instant, imsi: Imsi, cause: Deregistration) {
        let (user, name) = (imsi.to_string(), self.origin.dictionary.value_name(avp::REASON_CODE, cause.0));
        self.counters.count("cancelled", "");
        info!(event = "cancelled", user, cause = name, "the HSS has cancelled {user}: {name}");
        for id in self.roll.strike(imsi).iter().flat_map(Registration::sessions) {
            self.eap.end_conversation(&id);
            self.eap.visits(&id).into_iter().flatten().for_each(|visit| visit.profile = None);
            // A gateway has turned to the new server by itself. Any other NAS would keep a session that nobody can end.
            match self.eap.session(&id).map(|session| session.application) {
                Some(Application::STA | Application::SWM) if cause == Deregistration::NEW_SERVER_ASSIGNED => {
                    self.eap.forget(&id)
                }
                _ => self.abort(now, &id),
            }
        }
    }

    pub(super) fn revise(&mut self, now: Instant, imsi: Imsi, profile: &Profile) {
        let (user, usual) = (imsi.to_string(), self.eap.settings.terms);
        self.counters.count("revised", "");
        info!(event = "revised", user, "the HSS has sent a new profile for {user}");
        let Some(registration) = self.roll.get(imsi).filter(|registration| registration.profile.is_some()) else {
            return;
        };
        registration.profile = Some(profile.clone());
        for id in registration.sessions() {
            let mut visits = self.eap.visits(&id).map(|visit| visit.filter(|visit| visit.imsi() == Some(imsi)));
            visits.iter_mut().flatten().for_each(|visit| visit.profile = Some(profile.clone()));
            let [_, Some(visit)] = visits else { continue };
            // An access point behind a RADIUS front cannot be made to authenticate.
            match visit.is_at_gateway() || visit.terms(usual).is_ok() {
                false => self.abort(now, &id),
                // Only a MAR lets the HSS judge the visited network.
                true if visit.is_roaming() => self.renew(now, &id, Demand::Authenticate),
                true => self.renew(now, &id, Demand::Authorize),
            }
        }
    }
}

fn subscriber(request: &Message) -> Option<Imsi> {
    request.text(avp::USER_NAME)?.parse().ok()
}
