//! The 3GPP AAA server's side of SWx (TS 29.273 §8). It answers the engine's questions about SIM cards, keeps the HSS
//! informed of who is here, and authorizes the PDN connections of those cards on S6b (§9).

mod notifications;
mod pdn_connections;
mod registrations;
mod requests;

use panalab_common::diameter::app::profile::Profile;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Application, Command, Message};
use panalab_common::ops::metrics::Snapshot;
use panalab_common::usim::Imsi;
use registrations::RegistrationTable;

use crate::auth::Engine;
use crate::config::AaaSetup;
use crate::dispatch::{Adoption, Context, Event, Reply, Role};
use crate::front::diameter::subscriber::{restore_context, save_context};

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
        is_notification(&request.message) || request.message.header.application == Application::S6B
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        if request.message.header.application == Application::S6B {
            return match request.message.header.command {
                Command::AA => self.take_connection_request(cx, request),
                _ => pdn_connections::check_user_and_pass_on(cx, request),
            };
        } else if let Err(fault) = self.check_hss(cx, &request) {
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
                grant.card_state = card.map(|card| save_context(&cx.names.origin, card));
                return Some(event);
            }
            Event::EndStored { ref ended, lives_elsewhere: false } => {
                self.follow_end(cx, ended);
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
        let mut card = restore_context(stored.card_state.as_deref()?, &cx.engine.settings().sim.as_ref()?.setup)?;
        let (imsi, profile) =
            (stored.user.parse().ok()?, card.profile.as_ref().map(|profile| Profile(profile.encoded())));
        card.registration = Some(self.registrations.guard(imsi, key));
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
