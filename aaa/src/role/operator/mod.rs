//! Handles the control commands `aaa sessions`, `aaa reauth`, `aaa coa` and `aaa disconnect`.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Instant;

use panalab_common::access::{Attribute, AttributeList, Attributes, LoginMethod, mac_address, session_id};
use panalab_common::eap::method::sim::subscriber_of;
use panalab_common::nai;
use panalab_common::ops::control::{Command, Responder};
use panalab_common::radius::orders::Order;
use panalab_common::refusal::Refusal;
use serde_json::{Value, json};

use crate::auth::{Engine, NO_METHOD, Session};
use crate::dispatch::{Context, Event, NasOrder, Reply, Role};
use crate::store::clock;
use crate::store::sessions::{Selection, StoredSession};

#[derive(Default)]
pub struct SessionCommands;

impl Role for SessionCommands {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Command(Command::Sessions { who }, responder) => {
                list(cx, who.map(|who| known_as(cx, &who)), responder)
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

fn list(cx: &mut Context<'_>, who: Option<String>, responder: Responder) {
    if cx.names.cluster_member.is_none() {
        return matching(cx.engine, who.as_deref())
            .for_each(|(key, session)| responder.row(describe(cx.now, key, session)));
    }
    let reply = Reply::to(move |_: &mut SessionCommands, _, found: Result<Vec<StoredSession>, Refusal>| match found {
        Ok(found) => found.iter().for_each(|session| responder.row(describe_stored(session))),
        Err(refusal) => responder.error(refusal.to_string()),
    });
    cx.emit(Event::FindStoredSessions(who.as_deref().map_or(Selection::All, named), reply));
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

fn describe(now: Instant, id: &str, session: &Session) -> Value {
    let saved = session.station.as_ref().map(|station| station.save()).unwrap_or_default();
    let (station, address) = station_and_address(&saved);
    json!({
        "user": *session.user,
        "method": (session.method != NO_METHOD).then(|| session.method.keyword()),
        "nas": session.nas.host,
        "age": now.saturating_duration_since(session.since).as_secs(),
        "expires_in": session.expires.map(|at| at.saturating_duration_since(now).as_secs()),
        "session_id": session_id(id),
        "station": station,
        "address": address,
    })
}

fn named(who: &str) -> Selection {
    Selection::Named([
        who.to_owned(),
        subscriber_of(who).map_or_else(|| nai::canonical(who).into_owned(), |imsi| imsi.to_string()),
    ])
}

fn describe_stored(session: &StoredSession) -> Value {
    let (station, address) = station_and_address(session.station.as_deref().unwrap_or_default());
    json!({
        "user": session.user,
        "method": Some(LoginMethod::from_number(session.method)).filter(|method| *method != NO_METHOD).map(LoginMethod::keyword),
        "nas": session.nas[0],
        "age": (clock() - session.since).max(0) / 1000,
        "expires_in": session.expires.map(|at| (at - clock()).max(0) / 1000),
        "session_id": session_id(&session.id),
        "node": session.node.split(' ').next(),
        "station": station,
        "address": address,
    })
}

/// The Calling-Station-Id and the Framed-IP-Address among a session's attributes.
fn station_and_address(attributes: &[u8]) -> (Option<&str>, Option<Ipv4Addr>) {
    let attributes = Attributes(attributes);
    (
        attributes.text(Attribute::CALLING_STATION_ID),
        attributes.number(Attribute::FRAMED_IP_ADDRESS).map(Ipv4Addr::from),
    )
}
