//! Handles the control commands `aaa sessions`, `aaa reauth`, `aaa coa` and `aaa disconnect`.

mod listing;

use std::sync::Arc;

use panalab_common::access::{Attribute, AttributeList, mac_address, session_id};
use panalab_common::eap::method::sim::subscriber_of;
use panalab_common::nai;
use panalab_common::ops::control::{Command, Responder};
use panalab_common::radius::orders::Order;

use crate::auth::{Engine, Session};
use crate::dispatch::{Context, Event, NasOrder, Role};
use crate::store::sessions::Selection;

#[derive(Default)]
pub struct SessionCommands;

impl Role for SessionCommands {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Command(Command::Sessions { who }, responder) => {
                listing::list(cx, who.map(|who| known_as(cx, &who)), responder)
            }
            Event::Command(Command::Reauth { who }, responder) => {
                order(cx, &who, Order::Reauthenticate(AttributeList::default()), responder)
            }
            Event::Command(Command::Disconnect { who }, responder) => {
                order(cx, &who, Order::Disconnect(AttributeList::default()), responder)
            }
            Event::Command(Command::Coa { who, attributes }, responder) => {
                let attributes = responder.attributes(&attributes, &cx.engine.settings().rules.dictionary)?;
                order(cx, &who, Order::Change(attributes), responder)
            }
            other => return Some(other),
        }
        None
    }
}

fn order(cx: &mut Context<'_>, who: &str, order: Order, responder: Responder) {
    let who = known_as(cx, who);
    cx.claim_sessions(named(&who), move |_: &mut SessionCommands, cx, claimed| {
        let keys = Vec::from_iter(matching(cx.engine, Some(&who)).map(|(key, _)| key.clone()));
        match claimed {
            Err(refusal) => responder.error(format!("the sessions of other nodes are out of reach: {refusal}")),
            Ok(_) if keys.is_empty() => responder.error(format!("{who} has no session; `aaa sessions` lists them")),
            Ok(_) => {}
        }
        keys.into_iter()
            .for_each(|key| cx.emit(Event::Order(key, NasOrder::Operator(order.clone(), responder.clone()))));
    });
}

/// The configured name of the user that `who` matches, ignoring letter case and Unicode form. Otherwise `who` itself,
/// which may be a Session-Id, an IMSI or a MAC address.
fn known_as(cx: &Context<'_>, who: &str) -> String {
    let found = cx.engine.settings().users.find_similar(who).ok().flatten();
    found.map_or(who, |(name, _)| name).to_owned()
}

fn matching<'a>(engine: &'a Engine, who: Option<&'a str>) -> impl Iterator<Item = (&'a Arc<str>, &'a Session)> {
    let (name, imsi) = (who.map(nai::canonical), who.and_then(subscriber_of));
    let address = who.and_then(|who| mac_address(who.as_bytes()));
    engine.sessions().filter(move |(key, session)| {
        let station = || session.station.as_ref()?.get(Attribute::CALLING_STATION_ID);
        who == Some(session_id(key))
            || name.as_deref().is_none_or(|name| *name == *session.user)
            || address.is_some() && address == station().or(Some(session.user.as_bytes())).and_then(mac_address)
            || imsi.is_some() && imsi == session.card.as_ref().and_then(|card| card.imsi())
    })
}

fn named(who: &str) -> Selection {
    Selection::Named([
        who.to_owned(),
        subscriber_of(who).map_or_else(|| nai::canonical(who).into_owned(), |imsi| imsi.to_string()),
    ])
}
