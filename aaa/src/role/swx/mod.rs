//! The 3GPP AAA server's side of SWx (TS 29.273 §8). It answers the engine's questions about SIM cards, and keeps the
//! HSS informed of who is here.

mod notifications;
mod registrations;
mod requests;

use std::sync::Arc;

use panalab_common::access::AccessKind;
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::swx::Profile;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Builder, Command, Flags, Header, Message, avp};
use panalab_common::ops::metrics::Snapshot;
use panalab_common::usim::Imsi;
use registrations::RegistrationTable;

use crate::auth::{AccessContext, Engine, SubscriberProfile};
use crate::config::AaaSetup;
use crate::dispatch::{Adoption, Context, Event, Reply, Role};
use crate::front::diameter::translation::RequestAvps;

#[derive(Default)]
pub struct SwxClient {
    registrations: RegistrationTable,
    /// Absent if the HSS is in this process.
    hss_realm: Option<String>,
}

impl Role for SwxClient {
    fn configure(&mut self, _: &mut Context<'_>, setup: &AaaSetup) {
        self.hss_realm = setup.sim.as_ref().and_then(|sim| sim.hss_realm.clone());
    }

    fn takes(&self, _: &Engine, request: &Request) -> bool {
        is_notification(&request.message)
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        if let Err(fault) = self.check_hss(cx, &request) {
            return cx.node.refuse(request, &fault);
        }
        let message = request.message.clone();
        self.handle_hss_request(
            cx,
            message,
            Reply::to(|_: &mut Self, cx, answer| cx.answer_or_fail_over(request, answer)),
        );
    }

    fn handle(&mut self, cx: &mut Context<'_>, mut event: Event) -> Option<Event> {
        match event {
            Event::AskHss(question) => self.ask_hss(cx, *question),
            Event::LocalRequest(request, reply) if is_notification(&request) => {
                self.handle_hss_request(cx, request, reply)
            }
            Event::Grant(ref mut grant) if cx.names.cluster_member.is_some() => {
                let card = cx.engine.session(&grant.key).and_then(|session| session.card.as_ref());
                grant.card_state = card.map(|card| save(&cx.names.origin, card));
                return Some(event);
            }
            Event::Adopted(ref adoption) => {
                self.restore(cx, adoption);
                return Some(event);
            }
            other => return Some(other),
        }
        None
    }

    fn flush(&mut self, cx: &mut Context<'_>) {
        while let Some((imsi, registration)) = self.registrations.pop_unguarded() {
            forget_fast_identities(cx, imsi);
            if registration.is_assigned {
                self.deregister(cx, imsi, registration);
            }
        }
    }

    fn measure(&self, snapshot: &mut Snapshot) {
        snapshot.gauges.push((
            "active_cards",
            "SIM cards that have a session or a conversation",
            self.registrations.count(),
        ));
    }
}

impl SwxClient {
    /// Gives a session that has come from another node its 3GPP context.
    fn restore(&mut self, cx: &mut Context<'_>, Adoption { key, stored, .. }: &Adoption) -> Option<()> {
        let (saved, imsi) = (Message::parse(stored.card_state.clone()?.into())?, stored.user.parse().ok()?);
        let kind = AccessKind::of(saved.header.application)?;
        let attributes = RequestAvps::of(&saved).card_attributes();
        let mut card = AccessContext::new(kind, &attributes, &cx.engine.settings().sim.as_ref()?.setup);
        let profile = Profile::read(&saved);
        (card.registration, card.profile) = (Some(self.registrations.guard(imsi, key)), profile.clone().map(shared));
        cx.engine.table_of(key).get_mut(key)?.card = Some(Box::new(card));
        let registration = self.registrations.get(imsi)?;
        if registration.profile.is_none() {
            (registration.profile, registration.is_assigned) = (profile, true);
            self.register_again(cx, imsi);
        }
        Some(())
    }
}

fn is_notification(request: &Message) -> bool {
    request.header.application == Application::SWX
        && matches!(request.header.command, Command::REGISTRATION_TERMINATION | Command::PUSH_PROFILE)
}

fn forget_fast_identities(cx: &Context<'_>, imsi: Imsi) {
    cx.engine.settings().sim.iter().for_each(|sim| sim.aliases.forget(imsi));
}

fn shared(profile: Profile) -> Arc<dyn SubscriberProfile> {
    Arc::new(profile)
}

/// Adds the AVPs that tell the HSS about the access network.
fn describe_access(request: Builder, card: &AccessContext) -> Builder {
    request
        .number(avp::RAT_TYPE, card.rat_type)
        .each(avp::VISITED_NETWORK_IDENTIFIER, card.visited_network.as_deref())
        .numbers(avp::AAA_FAILURE_INDICATION, card.takes_over.then_some(1))
}

/// The store keeps a session's 3GPP context as a DER that also holds the profile.
fn save(origin: &Origin, card: &AccessContext) -> Vec<u8> {
    let (flags, command, application) = (Flags::REQUEST, Command::DIAMETER_EAP, card.kind.application());
    let header = Header { flags, command, application, hop_by_hop: 0, end_to_end: 0 };
    describe_access(Builder::new(&origin.dictionary, header), card)
        .bytes(avp::DESTINATION_REALM, &*card.realm)
        .each(avp::SERVICE_SELECTION, card.apn.as_deref())
        .each(avp::ANID, card.network_name.as_deref())
        .each(avp::NON_3GPP_USER_DATA, card.profile.as_ref().map(|profile| profile.encoded()))
        .finish()
        .bytes()
        .to_vec()
}
