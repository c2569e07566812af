//! The requests from the HSS: RTR and PPR (3GPP TS 29.273 §8.1.2.2.3, §8.1.2.3).

use panalab_common::diameter::app::profile::Profile;
use panalab_common::diameter::app::tgpp::Deregistration;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Builder, Command, Experimental, Fault, Message, ResultCode, Status, avp};
use panalab_common::refusal::Refusal;
use panalab_common::usim::Imsi;
use tracing::info;

use super::registrations::Registration;
use super::{SwxClient, forget_fast_identities};
use crate::dispatch::{Context, Event, NasOrder, Reply};
use crate::front::diameter::subscriber::shared;
use crate::store::sessions::Selection;

impl SwxClient {
    /// A request must come through the peer that the subscriber was registered through, or one on the route to the HSS.
    pub(super) fn check_hss(&mut self, cx: &Context<'_>, Request { message, via, .. }: &Request) -> Result<(), Fault> {
        let is_routed =
            self.hss_realm.as_ref().is_some_and(|realm| cx.node.settings().routes_to(realm, Application::SWX, via));
        let known = imsi_in(message).and_then(|imsi| self.registrations.get(imsi)?.hss.as_ref());
        if is_routed || known.is_some_and(|(_, peer)| peer == via) {
            return Ok(());
        }
        Err(Fault::new(ResultCode::AUTHORIZATION_REJECTED, format!("{via} is not the subscriber's HSS")))
    }

    pub(super) fn handle_hss_request(
        &self,
        cx: &mut Context<'_>,
        request: Message,
        reply: Reply<Result<Builder, Refusal>>,
    ) {
        let user = request.text(avp::USER_NAME).unwrap_or_default().to_owned();
        cx.claim_sessions(Selection::Named([user.clone(), user]), move |client: &mut Self, cx, claimed| {
            let answer = claimed.map(|_| cx.names.cluster_origin.answer(&request, client.apply(cx, &request)));
            cx.reply(reply, answer);
        });
    }

    pub(super) fn replace_profile(&mut self, cx: &mut Context<'_>, imsi: Imsi, profile: &Profile) {
        let (user, defaults) = (imsi.to_string(), cx.engine.settings().lifetimes);
        cx.counters.count("revised", "");
        info!(event = "revised", user, "the HSS has sent a new profile for {user}");
        let Some(registration) = self.registrations.get(imsi).filter(|registration| registration.profile.is_some())
        else {
            return;
        };
        // The new profile may forbid the method of the spare vectors.
        (registration.profile, registration.spare_vectors) = (Some(profile.clone()), None);
        for key in registration.keys() {
            let cards = cx.engine.shard_mut(&key).access_contexts(&key);
            let mut cards = cards.map(|card| card.filter(|card| card.imsi() == Some(imsi)));
            cards.iter_mut().flatten().for_each(|card| card.profile = Some(shared(profile.clone())));
            let [_, Some(card)] = cards else { continue };
            let order = if !card.kind.is_gateway() && card.lifetimes(defaults).is_err() {
                // An access point behind a RADIUS front cannot be made to authenticate, so a RAR would not end its session.
                NasOrder::Abort
            } else if card.is_roaming() {
                // The HSS judges the visited network only in a MAR, which needs an authentication.
                NasOrder::Reauthenticate
            } else {
                NasOrder::Reauthorize
            };
            cx.emit(Event::Order(key, order));
        }
    }

    fn apply(&mut self, cx: &mut Context<'_>, request: &Message) -> Status {
        let Some(imsi) = imsi_in(request).filter(|imsi| self.registrations.get(*imsi).is_some()) else {
            return Experimental::USER_UNKNOWN.into();
        };
        forget_fast_identities(cx, imsi);
        if request.header.command == Command::REGISTRATION_TERMINATION {
            let code = request.get(avp::DEREGISTRATION_REASON).and_then(|reason| reason.number_in(avp::REASON_CODE));
            self.cancel(cx, imsi, Deregistration(code.unwrap_or_default()));
        } else if let Some(profile) = Profile::read_replacement(request).or_else(|| self.traced_profile(imsi, request))
        {
            self.replace_profile(cx, imsi, &profile);
        }
        ResultCode::SUCCESS.into()
    }

    fn traced_profile(&mut self, imsi: Imsi, request: &Message) -> Option<Profile> {
        self.registrations.get(imsi)?.profile.as_ref()?.with_trace_of(request)
    }

    fn cancel(&mut self, cx: &mut Context<'_>, imsi: Imsi, cause: Deregistration) {
        let (user, name) = (imsi.to_string(), cx.names.origin.dictionary.value_name(avp::REASON_CODE, cause.0));
        cx.counters.count("cancelled", "");
        info!(event = "cancelled", user, cause = name, "the HSS has cancelled {user}: {name}");
        for key in self.registrations.remove(imsi).iter().flat_map(Registration::keys) {
            let shard = cx.engine.shard_mut(&key);
            shard.end_conversation(&key);
            let [_, Some(card)] = shard.access_contexts(&key) else { continue };
            card.profile = None;
            // A gateway has already moved to the new server. Any other NAS needs an ASR, or it would keep a session
            // that no server can end.
            if card.kind.is_gateway() && cause == Deregistration::NEW_SERVER_ASSIGNED {
                cx.engine.end_session(cx.now, &key);
            } else {
                cx.emit(Event::Order(key, NasOrder::Abort));
            }
        }
    }
}

fn imsi_in(request: &Message) -> Option<Imsi> {
    request.text(avp::USER_NAME)?.parse().ok()
}
